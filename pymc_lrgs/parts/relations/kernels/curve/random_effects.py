"""Connect a curve to the groups' effects on its responses, whose moves are in ``parts.effects``.

Those moves are written for a line. They get the curve's coefficients as the line's, the curve's
gradient as its slopes, and each point's likelihood summed over its nodes.

A function of the user's has no coefficients, so its least-squares line stands in. That line only
guides how the effects move along with the curve, and is no part of the target.
"""

from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import Integers, Matrix, Writes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.records.line import Line, new_components
from pymc_lrgs.mcmc.records.points import EffectRows, entry
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Approximation
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.kernels.assembly import curve_layouts, reserve_effect_rows
from pymc_lrgs.parts.effects.kernels.context import EffectContext
from pymc_lrgs.parts.effects.kernels.layout import effect_rows
from pymc_lrgs.parts.effects.kernels.updates import GroupUpdates
from pymc_lrgs.parts.effects.kernels.values import effect_values
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid
from pymc_lrgs.parts.relations.kernels.curve.parameters import Curve
from pymc_lrgs.parts.relations.kernels.curve.quadrature import ByPoint, weigh_each_point
from pymc_lrgs.parts.relations.kernels.curve.weights import weigh_responses

# The least-squares line may be rough, so both of these are conventions.
_MOST_FITTED_NODES = 64
_FARTHEST_FITTED_X = 5  # in standard units, so that no node in a far tail sets the slope


class LeastSquares(Record):
    """The line through the grid's ``added_mean`` at some nodes, whose design matrix is X."""

    nodes: Integers
    pseudoinverse: Matrix  # (1 + p, node): (X'X)^-1 X'
    coefficients: Matrix  # (m, 1 + p or more): the result


@kernel
def fit_line(fit: Writes[LeastSquares], grid: Grid) -> None:
    """Set each response's coefficients to (X'X)^-1 X' times its means at the nodes."""
    for r in range(len(fit.coefficients)):
        for a in range(len(fit.pseudoinverse)):
            fit.coefficients[r, a] = 0.0
            for k in range(len(fit.nodes)):
                mean = entry(grid.added_mean, fit.nodes[k], r)
                fit.coefficients[r, a] += fit.pseudoinverse[a, k] * mean


def _least_squares(grid: Grid, p: int, coefficients: np.ndarray) -> LeastSquares:
    """Take points from all through the table, and of each the node that its measured x favours."""
    nodes = []
    for i in np.unique(np.linspace(0, grid.n_real - 1, _MOST_FITTED_NODES).astype(int)):
        first, last = grid.first_block[i : i + 2]
        nodes.append(WIDTH * first + grid.log_node_weight[first:last].argmax())
    block, lane = np.divmod(nodes, WIDTH)
    x = grid.basis[block, :p, lane].clip(-_FARTHEST_FITTED_X, _FARTHEST_FITTED_X)
    design = np.column_stack([np.ones(len(x)), x])
    return LeastSquares(
        nodes=np.array(nodes),
        pseudoinverse=np.linalg.pinv(design).copy(),
        coefficients=coefficients,
    )


def make_room_for_effects(state: ChainState) -> EffectRows:
    """Make room for the effects on the true covariates, and give what the responses will need."""
    effect_values(state)
    reserve_effect_rows(state)
    layouts = curve_layouts(state.regression, on_relation=True)
    return effect_rows(layouts, state.regression.spec.table)


class CurveEffects:
    """The effects' share of a curve's updates. If there are none, every answer is "nothing"."""

    def __init__(self, state: ChainState, grid: Grid, curve: Curve) -> None:
        problem = state.regression
        self.values: Values = {}
        self.follow_inputs: list[Action] = []  # what must follow a change in the nodes' means
        self.count = 0  # of groupings
        self._groups: GroupUpdates | None = None
        layouts = curve_layouts(problem, on_relation=True)
        if not layouts:
            return
        line = curve.as_line
        if not problem.relation.built_in:
            coefficients = np.zeros(line.coefficients.shape)
            line = Line(
                p=line.p,
                m=line.m,
                coefficients=coefficients,
                scatter=line.scatter,
                offset=line.offset,
            )
            fit = _least_squares(grid, problem.spec.table.p, coefficients)
            self.follow_inputs.append(fit_line.bind(fit, grid))
        context = _context(state, grid, curve, line)
        self._groups = GroupUpdates(state, problem, layouts, context, effect_values(state))
        self.values = self._groups.values
        self.count = len(self._groups.groupings)

    def spreads(self) -> Coordinates:
        """Give the first grouping's spreads, which join the curve's elliptical move."""
        return self._groups.groupings[0].coordinates() if self._groups else Coordinates()

    def moves(self) -> list[Action]:
        """Give the moves of the effects alone, with the nodes summed over."""
        return self._groups.labels() if self._groups else []

    def move_with_curve(self) -> tuple[list[Action], list[Action]]:
        """Give what begins the curve's move, and what precedes each of its likelihoods.

        These make the first grouping's effects move along, and add their prior and Jacobian.
        """
        if not self._groups:
            return [], []
        return self._groups.non_centred_steps(self._groups.groupings[0], points_move=False)

    def approximations(self) -> list[Approximation]:
        return [self._groups] if self._groups else []

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        if self._groups:
            self._groups.loaded(given)

    def before_record(self) -> list[Action]:
        return self._groups.before_record() if self._groups else []


def _context(state: ChainState, grid: Grid, curve: Curve, line: Line) -> EffectContext:
    """Describe the responses about the curve, with ``line`` standing in for it."""
    problem = state.regression
    points = PointSet(curve.record.rows, problem.likelihood.rows.point)
    by_point = ByPoint(log_likelihood=points.by_point)
    points.weigh = weigh_each_point.bind(by_point, grid, curve.record)
    return EffectContext(
        line=line,
        mean_line=line,
        components=new_components(1, problem.spec.table.p),  # the responses have no population
        linearise=lambda x: (curve.design_at(x), curve.gradient_at(x)),
        measurements=lambda: problem.spec.table,
        scaling=problem.scaling,
        observed=points,
        reweigh=[weigh_responses.bind(grid, curve.record, 0, len(grid.multiplicity))],
    )
