"""The measurements that lie behind upper and lower limits.

Given its point's label and other measurements, each is normal, cut off at the limit (Kelly 2007,
but with the true values integrated out). It is drawn by inversion, in log space.
"""

from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH, where
from pymc_lrgs.jit.pointers import Integers, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream, uniform_lanes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import normal_quantile_below
from pymc_lrgs.mcmc.density.gaussian import (
    condition,
    fill,
    margin_in_sigmas,
    set_aside_limit,
    stack_joint,
)
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.points import FIRST_LIMIT, FURTHER_LIMIT, Points, set_entries
from pymc_lrgs.mcmc.records.state import State, count_labels
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates


class Depths(Record):
    """How far each further limit's measurement lies beyond it."""

    places: Integers  # where those measurements are in the flattened blocks
    values: Vector


@kernel
def draw_limited_values(
    rng: Writes[Stream],
    points: Writes[Points],
    allocations: Writes[Allocations],
    state: State,
    further_too: int,
) -> None:
    """Draw behind the first limits, which the labels' draw integrated out, then the others."""
    joint, first, d = stack_joint(points.d), points.first_limited, points.d
    for label in range(count_labels(state)):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            for start in range(first, d if further_too else first + 1):
                # One pass takes every first limit. Further ones go a variable at a time.
                which, stop = (FIRST_LIMIT, d) if start == first else (FURTHER_LIMIT, start + 1)
                fill(joint, state, block, label)
                if not set_aside_limit(joint, points, block, which, start, stop):
                    continue
                condition(joint, points, block, d + 1)
                margin, sigma = margin_in_sigmas(joint, d)
                depth = sigma * (margin - normal_quantile_below(margin, uniform_lanes(rng)))
                for j in range(start, stop):
                    side = joint.side[j]
                    block[j] = where(side, block[points.limit_row + j] - side * depth, block[j])
                    set_entries(points.blocks, block[points.index_row], j, block[j])


@kernel
def measure_depths(depths: Writes[Depths], points: Points) -> None:
    """Read the depths off the points, so that they can be recorded."""
    values, apart = flat(points.blocks), points.limit_row * WIDTH
    for a in range(len(depths.places)):
        place = depths.places[a]
        depths.values[a] = max(abs(values[place] - values[place + apart]), 1e-300)


class LimitUpdates(Updates):
    order = Order.MEASUREMENTS

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        spec, n_rows = state.problem.spec, state.points.blocks.shape[1]
        point, j = np.nonzero(spec.table.further_limits)
        places = (point // WIDTH * n_rows + j) * WIDTH + point % WIDTH
        self._depths = Depths(places=places.astype(np.int64), values=np.zeros(len(j)))
        self._sides, self._free = spec.table.limits[point, j], "limit_depth" in state.problem.free
        self.values["limit_depth"] = self._depths.values

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        points, depths = self.state.points, self._depths
        values, apart = points.blocks.reshape(-1), points.limit_row * WIDTH
        values[depths.places] = values[depths.places + apart] - self._sides * depths.values

    def given_labels(self) -> list[Action]:
        s = self.state
        return [draw_limited_values.bind(s.rng, s.points, s.allocations, s.record, int(self._free))]

    def before_record(self) -> list[Action]:
        return [measure_depths.bind(self._depths, self.state.points)] if self._free else []
