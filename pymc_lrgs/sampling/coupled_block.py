"""The regressions that one chain samples: one alone, or all those that traced variables tie."""

import numpy as np
import pymc as pm

from pymc_lrgs.graph.conjugacy import StepAssignment
from pymc_lrgs.graph.traced import Traced
from pymc_lrgs.mcmc.moves.joint import JointMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import Chain, split
from pymc_lrgs.sampling.linked import link
from pymc_lrgs.sampling.parameter_map import ParameterMap, SharedData


class CoupledBlock:
    """Like a `ParameterMap`, it keeps no reference to the model."""

    def __init__(
        self, maps: list[ParameterMap], traced: Traced | None = None, start: Values | None = None
    ) -> None:
        """``start`` is the model's initial point. ``traced.inputs`` has an entry for each map."""
        self.maps, self.traced = maps, traced
        self.start = self.coordinates_in(start or {})
        self._data = SharedData(traced.data if traced else [])

    def refresh(self) -> bool:
        """Read the fixed values again if ``pm.set_data`` has changed one, and say if it has."""
        changed = [each.refresh() for each in self.maps] + [self._data.has_changed()]
        self._data.note()
        return any(changed)

    @property
    def numbers_per_draw(self) -> int:
        return sum(each.numbers_per_draw for each in self.maps) + 2 * len(self.start)

    @property
    def _numbers(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(np.ravel, self._data.contents())])

    def new_chains(
        self, rng: np.random.Generator, **options: bool
    ) -> tuple[list[Chain], JointMove | None]:
        """Make a chain for each regression, and link them if they are tied."""
        chains = [Chain(each.problem, rng, **options) for each in self.maps]
        if not self.traced:
            return chains, None
        outputs = [{name: own[0] for name, own in each.items()} for each in self.traced.inputs]
        return chains, link(chains, self.traced.formula, self._numbers, outputs)

    def coordinates_in(self, point: Values) -> np.ndarray:
        """Give the traced variables' coordinates in a PyMC point, as one vector."""
        names = self.traced.coordinates if self.traced else {}
        found = np.concatenate([np.zeros(0), *(np.ravel(point[name]) for name in names)])
        # PyMC may start a truncated variable on its bound, which has no finite coordinate.
        return np.where(np.isinf(found), 0.0, found)

    def as_point(self, coordinates: np.ndarray) -> Values:
        """Do the reverse, with any leading axes."""
        layout = self.traced.coordinates if self.traced else {}
        return split(coordinates, layout, layout)

    def following(self, coordinates: np.ndarray) -> tuple[Values, list[Values]]:
        """Give the traced variables in their own units, and each regression's inputs from them."""
        if not self.traced:
            return {}, [{}]
        data = np.broadcast_to(self._numbers, (*coordinates.shape[:-1], len(self._numbers)))
        outputs = self.traced.formula(np.concatenate([coordinates, data], axis=-1))
        values, *inputs = (split(outputs, n, n) for n in (self.traced.values, *self.traced.inputs))
        return values, inputs

    def coordinates_of(self, rows: np.ndarray, leader: dict) -> np.ndarray:
        """Cut the traced variables' coordinates out of rows, given the first chain's layout."""
        first = leader["joint position"][0].start if self.traced else 0
        return rows[..., first : first + len(self.start)]


def coupled_blocks_of(model: pm.Model, reading: StepAssignment) -> list[CoupledBlock]:
    traced = reading.traced
    inputs = traced.inputs if traced else [{}] * len(reading.regressions)
    pairs = [
        (ParameterMap(model, regression, linked=bool(own)), own)
        for regression, own in zip(reading.regressions, inputs, strict=True)
    ]
    found = [CoupledBlock([mapping]) for mapping, own in pairs if not own]
    if traced:
        maps, tied = map(list, zip(*(pair for pair in pairs if pair[1]), strict=True))
        found.append(CoupledBlock(maps, traced._replace(inputs=tied), model.initial_point(0)))
    return found
