"""Draw the measurements that lie behind upper and lower limits.

The depth of such a measurement y is how far it lies beyond its limit,

    depth = side (limit - y) > 0,    with side = 1 for an upper limit and -1 for a lower one.

Given the point's label and its other measurements, and with the true values integrated out, its
full conditional is a truncated normal. `draw_behind_limits` draws from that.

This is the data augmentation of Kelly (2007), except that he conditions on the true values.

The measurement behind a point's first limit is integrated out of the labels' draw. It must be drawn
straight after the labels, so that the two draws make one joint draw.

The depth of any further limit is a variable of the model, ``limit_depth``.
``depths_are_free`` says whether this sampler updates that variable.
"""

from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import Integers, Vector, Writes, flat
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.gaussian import fill, stack_joint
from pymc_lrgs.mcmc.density.limits import draw_behind_limits
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.points import FIRST_LIMIT, FURTHER_LIMIT, Points, set_entries
from pymc_lrgs.mcmc.records.state import State, count_labels
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates

_LEAST_DEPTH = 1e-300  # a depth that has rounded to zero must still have a logarithm


class Depths(Record):
    """The depths of the further limits, in standard units."""

    value_index: Integers  # (further limit,): where its y is in the points' flattened blocks
    values: Vector  # (further limit,)


@kernel
def draw_limited_values(
    rng: Writes[Stream],
    points: Writes[Points],
    allocations: Writes[Allocations],
    state: State,
    depths_are_free: int,
) -> None:
    """Draw behind the first limits and then, if ``depths_are_free``, behind the further ones.

    `fill` sets up the joint normal of a point's d measurements. No variable before
    ``first_limited`` has a limit.
    """
    d = points.d
    joint = stack_joint(d)
    first_limited = points.first_limited
    end_of_passes = d if depths_are_free else first_limited + 1
    for label in range(count_labels(state)):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            # A pass covers the variables in range(start, stop), and one limit of a point at most.
            for start in range(first_limited, end_of_passes):
                if start == first_limited:
                    # A limit on this variable is always a point's first. So this pass is not
                    # needed for further limits, and draws the first limits of all variables.
                    status = FIRST_LIMIT
                    stop = d
                else:
                    status = FURTHER_LIMIT
                    stop = start + 1
                fill(joint, state, block, label)
                if not draw_behind_limits(rng, joint, block, points, status, start, stop):
                    continue
                # The block is sorted by label, so write to the unsorted points too.
                for j in range(start, stop):
                    set_entries(points.blocks, block[points.index_field], j, block[j])


@kernel
def measure_depths(depths: Writes[Depths], points: Points) -> None:
    """Set each depth to |y - limit|, so that it can be recorded."""
    entries = flat(points.blocks)
    value_to_limit = points.limit_field * WIDTH
    for a in range(len(depths.value_index)):
        index = depths.value_index[a]
        depth = abs(entries[index] - entries[index + value_to_limit])
        depths.values[a] = max(depth, _LEAST_DEPTH)


class LimitUpdates(Updates):
    """Keeps a value behind each limit, so that the conjugate draws see only detections."""

    order = Order.MEASUREMENTS

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        table = state.problem.spec.table
        point, variable = np.nonzero(table.further_limits)
        block, lane = np.divmod(point, WIDTH)
        value_index = np.ravel_multi_index((block, variable, lane), state.points.blocks.shape)
        self._depths = Depths(value_index=value_index.astype(np.int64), values=np.zeros(len(point)))
        self._sides = table.limits[point, variable]
        self._depths_are_free = "limit_depth" in state.problem.free
        self.values["limit_depth"] = self._depths.values

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Set y = limit - side depth behind each further limit.

        The chain calls this after it has set ``limit_depth`` from outside.
        """
        points = self.state.points
        entries = points.blocks.reshape(-1)
        index = self._depths.value_index
        limits = entries[index + points.limit_field * WIDTH]
        entries[index] = limits - self._sides * self._depths.values

    def given_labels(self) -> list[Action]:
        """Give the draw behind the limits, which the sweep makes straight after the labels'."""
        state = self.state
        draw = draw_limited_values.bind(
            state.rng, state.points, state.allocations, state.record, int(self._depths_are_free)
        )
        return [draw]

    def before_record(self) -> list[Action]:
        """Give the action that sets ``limit_depth`` from y, if that variable is sampled."""
        if not self._depths_are_free:
            return []
        return [measure_depths.bind(self._depths, self.state.points)]
