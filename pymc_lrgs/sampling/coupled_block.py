"""Divide a model's regressions into coupled blocks, each of which is sampled by one sweep.

Traced variables are the user's variables that have no conjugate draw, but that the sampler moves
itself (graph/traced.py). All regressions that depend on any of them form one coupled block, and
every other regression is a block alone. Here ``coordinates`` is u, the vector of the traced
variables in PyMC's unconstrained space. It is empty for a block that has none.

A regression's *inputs* are quantities that it reads and does not sample, such as a tied slope.
``traced.formula`` maps (u, the model's changeable data) to a vector of outputs. A *layout* gives
each name's slice and shape in such a vector: ``traced.coordinates`` in u, and ``traced.values``
(the constrained variables) and ``traced.inputs`` in the outputs. Here a *point* is PyMC's: a dict
of unconstrained values.
"""

import numpy as np
import pymc as pm

from pymc_lrgs.graph.conjugacy import StepAssignment
from pymc_lrgs.graph.hierarchy import Hierarchy, find_hierarchy
from pymc_lrgs.graph.traced import Traced
from pymc_lrgs.mcmc.moves.joint import JointMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.sampling.chain import Chain, Layout, split
from pymc_lrgs.sampling.joint_sweep import JOINT_POSITION, join_sweeps
from pymc_lrgs.sampling.parameter_map import ParameterMap, SharedData


def _end_to_end(arrays: list[np.ndarray]) -> np.ndarray:
    """Flatten any number of arrays, even none, into one vector."""
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])


class CoupledBlock:
    """Regressions and their traced variables. It keeps no reference to the model."""

    def __init__(
        self,
        parameter_maps: list[ParameterMap],
        traced: Traced | None = None,
        initial_point: Values | None = None,
        hierarchy: Hierarchy | None = None,
    ) -> None:
        """``parameter_maps`` and ``traced.inputs`` both have an entry for each regression."""
        self.parameter_maps = parameter_maps
        self.traced = traced
        self._hierarchy = hierarchy  # among the traced variables
        self._coordinate_layout: Layout = traced.coordinates if traced else {}
        self._data = SharedData(traced.data if traced else [])
        self.initial_coordinates = self.coordinates_in(initial_point or {})
        self.n_refreshes = 0  # the times that ``pm.set_data`` has changed what it reads

    def refresh(self) -> bool:
        """Read the fixed values again if ``pm.set_data`` has changed one, and say if it has."""
        changed = self._data.has_changed()
        for parameter_map in self.parameter_maps:
            changed |= parameter_map.refresh()
        self._data.mark_as_seen()
        if changed:
            self.n_refreshes += 1
        return changed

    @property
    def numbers_per_draw(self) -> int:
        """Count the numbers stored for a draw. Each variable is stored unconstrained too."""
        counts = [parameter_map.numbers_per_draw for parameter_map in self.parameter_maps]
        return sum(counts) + 2 * len(self.initial_coordinates)

    def new_chains(
        self, rng: np.random.Generator, collapse: bool, by_point: bool = False
    ) -> tuple[list[Chain], JointMove | None]:
        """Make a chain for each regression, and their joint move if there are traced variables.

        ``collapse`` allows the moves that integrate out the true values, and ``by_point`` records
        arrays for each point of the table.
        """
        chains = [
            Chain(parameter_map.problem, rng, collapse=collapse, by_point=by_point)
            for parameter_map in self.parameter_maps
        ]
        if not self.traced:
            return chains, None
        data = _end_to_end(self._data.contents())
        joint = join_sweeps(chains, self.traced.formula, data, self.traced.inputs, self._hierarchy)
        return chains, joint

    def coordinates_in(self, point: Values) -> np.ndarray:
        """Gather u from a PyMC point."""
        coordinates = _end_to_end([point[name] for name in self._coordinate_layout])
        # PyMC may start a truncated variable on its bound, which has no finite coordinate.
        return np.where(np.isinf(coordinates), 0.0, coordinates)

    def as_point(self, coordinates: np.ndarray) -> Values:
        """Cut u, which may have any leading axes, into the entries of a PyMC point."""
        # `split` takes a layout, and the names to cut out. A layout as the names means all of them.
        return split(coordinates, self._coordinate_layout, self._coordinate_layout)

    def coordinates_of(self, draws: np.ndarray, first_layout: Layout) -> np.ndarray:
        """Cut u out of (..., column) draws, given the layout of the block's first chain."""
        # u begins the joint move's position. With nothing traced, the slice is empty.
        start = 0
        if self.traced:
            columns, _ = first_layout[JOINT_POSITION]
            start = columns.start
        return draws[..., start : start + len(self.initial_coordinates)]

    def evaluate_traced(self, coordinates: np.ndarray) -> tuple[Values, list[Values]]:
        """Give the traced variables at u, constrained, and each regression's inputs from them."""
        if not self.traced:
            return {}, [{}]
        data = _end_to_end(self._data.contents())
        data = np.broadcast_to(data, (*coordinates.shape[:-1], len(data)))
        outputs = self.traced.formula(np.concatenate([coordinates, data], axis=-1))
        variables = split(outputs, self.traced.values, self.traced.values)
        inputs = [split(outputs, layout, layout) for layout in self.traced.inputs]
        return variables, inputs


def coupled_blocks_of(model: pm.Model, assignment: StepAssignment) -> list[CoupledBlock]:
    """Give a block for each regression that stands alone, and last the one of all the others."""
    traced = assignment.traced
    blocks = []
    coupled_maps = []
    coupled_inputs = []
    for r, regression in enumerate(assignment.regressions):
        inputs = traced.inputs[r] if traced else {}
        parameter_map = ParameterMap(model, regression, has_traced_inputs=bool(inputs))
        if inputs:
            coupled_maps.append(parameter_map)
            coupled_inputs.append(inputs)
        else:
            blocks.append(CoupledBlock([parameter_map]))
    if traced:
        traced = traced._replace(inputs=coupled_inputs)
        hierarchy = find_hierarchy(model, traced)
        blocks.append(CoupledBlock(coupled_maps, traced, model.initial_point(0), hierarchy))
    return blocks
