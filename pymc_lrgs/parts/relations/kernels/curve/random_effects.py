"""Connect a curve to the groups' effects on it: intercepts, slopes, scatters and shared errors.

`GroupUpdates` moves those effects, and is written for a line. This file describes the curve to it:

    the line's coefficients   are the curve's coefficients;
    the line's slopes         are the curve's gradient at each point;
    a point's likelihood      is its sum over the nodes of the quadrature.

A function of the user's (a relation that is not ``built_in``) has no coefficients, so a
least-squares line through its values stands in. That line only guides how the effects move along
with the curve, and is no part of the target.

If a shared error by group moves the measured x, then the groups' effects on the true covariates
move here too. The population's own updates also move those, so the two pass them back and forth.

A *layout* lists the effects of one grouping. A grouping's *spreads* are the free parameters of its
effects' covariance. An `Action` is a compiled call with no arguments.

The `Grid` holds the nodes in blocks of WIDTH. Point i has the blocks in range(first_block[i],
first_block[i + 1]). The table's ``n_real`` points come first, and then any censored points, and
``multiplicity`` has an entry for every one. The first p entries of a node's ``basis`` are its
covariates x, in standard units.
"""

from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import Matrix, Writes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.steps import Choice, as_chosen, choose, discard, in_turn
from pymc_lrgs.mcmc.records.line import Line, new_components
from pymc_lrgs.mcmc.records.points import EffectFields, entry
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Approximation
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.kernels.assembly import (
    curve_layouts,
    reserve_effect_fields,
    shifts_covariates_by_group,
)
from pymc_lrgs.parts.effects.kernels.context import EffectContext
from pymc_lrgs.parts.effects.kernels.effects import read_effects
from pymc_lrgs.parts.effects.kernels.layout import effect_fields
from pymc_lrgs.parts.effects.kernels.updates import GroupUpdates
from pymc_lrgs.parts.effects.kernels.values import effect_values
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid
from pymc_lrgs.parts.relations.kernels.curve.node_means import NodeMeans
from pymc_lrgs.parts.relations.kernels.curve.parameters import Curve
from pymc_lrgs.parts.relations.kernels.curve.quadrature import ByPoint, weigh_each_point
from pymc_lrgs.parts.relations.kernels.curve.weights import weigh_responses

# The least-squares line may be rough, so both of these are conventions.
_MOST_FITTED_NODES = 64  # the line is refitted whenever the function changes, so more cost time
_FARTHEST_FITTED_X = 5  # in standard units, so that no node in a far tail sets the slope


class LeastSquares(Record):
    """The line through the function's values at some nodes, whose design matrix X has rows (1, x).

    Those values are the ``added_mean`` of a small grid that has only these nodes.
    """

    pseudoinverse: Matrix  # (1 + p, node): (X'X)^-1 X'
    coefficients: Matrix  # (m, 1 + p or more): the result


@kernel
def fit_line(fit: Writes[LeastSquares], grid: Grid) -> None:
    """Set each response's coefficients to (X'X)^-1 X' times its means at the nodes."""
    for r in range(len(fit.coefficients)):
        for a in range(len(fit.pseudoinverse)):
            fit.coefficients[r, a] = 0.0
            for k in range(len(fit.pseudoinverse[a])):
                mean = entry(grid.added_mean, k, r)
                fit.coefficients[r, a] += fit.pseudoinverse[a, k] * mean


def _line_fitters(grid: Grid, means: NodeMeans, coefficients: np.ndarray) -> list[Action]:
    """Give the actions that fit a line to the function, and write it to ``coefficients``.

    Up to _MOST_FITTED_NODES points are taken, evenly spaced by index. Each gives the node with the
    largest ``log_node_weight``, which is the most likely node given only the measured covariates.
    """
    nodes = []
    for i in np.unique(np.linspace(0, grid.n_real - 1, _MOST_FITTED_NODES).astype(int)):
        first, last = grid.first_block[i : i + 2]
        nodes.append(WIDTH * first + grid.log_node_weight[first:last].argmax())
    block, lane = np.divmod(nodes, WIDTH)
    p = len(grid.precisions[0])
    x = grid.basis[block, :p, lane].clip(-_FARTHEST_FITTED_X, _FARTHEST_FITTED_X)
    design = np.column_stack([np.ones(len(x)), x])
    fit = LeastSquares(pseudoinverse=np.linalg.pinv(design).copy(), coefficients=coefficients)
    few_nodes, evaluate = means.at_nodes(grid, block, lane)
    return [evaluate, fit_line.bind(fit, few_nodes)]


def make_room_for_effects(state: ChainState) -> EffectFields:
    """Allocate the effects' values, and room in the state's points for the effects on covariates.

    Returns how many numbers of each kind a point needs for the effects on its responses. The caller
    reserves those where it keeps the responses.
    """
    effect_values(state)
    reserve_effect_fields(state)
    layouts = curve_layouts(state.regression, on_relation=True)
    return effect_fields(layouts, state.regression.spec.table)


class CurveEffects:
    """The effects' share of a curve's updates. With no effects, every method gives empty results.

    ``values`` has views of the effects' variables, by name.
    """

    def __init__(
        self, state: ChainState, grid: Grid, curve: Curve, means: NodeMeans, follow: list[Action]
    ) -> None:
        """``follow`` brings the nodes, their means and p(x) up to date with the shifts of x."""
        problem = state.regression
        self._state = state
        self.values: Values = {}
        self.follow_inputs: list[Action] = []  # to be run after traced variables have changed
        self.count = 0  # of groupings
        self.moves_nodes = False  # whether they shift the measured covariates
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
            self.follow_inputs += _line_fitters(grid, means, coefficients)
        self.moves_nodes = shifts_covariates_by_group(problem.spec)
        context = _context(state, grid, curve, line, follow if self.moves_nodes else [])
        self._groups = GroupUpdates(state, problem, layouts, context, effect_values(state))
        self.values = self._groups.values
        self.count = len(self._groups.groupings)
        if problem.spec.effects.shared and "shared_error" not in problem.free:
            # The amplitudes may be traced, and then arrive in the model's variable.
            self.follow_inputs += [read_effects.bind(g.effects, 1) for g in self._groups.groupings]

    def spreads(self) -> Coordinates:
        """Give the spreads that join the curve's elliptical move."""
        coordinates = Coordinates()
        for grouping in self._groups.groupings if self._groups else []:
            coordinates.add(grouping.spreads_of_relation())
        return coordinates

    def _of_population(self) -> GroupUpdates | None:
        """Give the population's updates of the effects, if these move the same ones."""
        return self._state.find(GroupUpdates) if self.moves_nodes else None

    def take_over(self) -> list[Action]:
        """Give the actions that fetch any effects which the population's updates have moved."""
        beneath = self._of_population()
        if not (beneath and self._groups):
            return []
        return [
            *self._groups.before_record(),
            *beneath.before_record(),
            *self._groups.reading_steps(),
        ]

    def hand_back(self) -> list[Action]:
        """Give the actions that return those effects."""
        beneath = self._of_population()
        if not (beneath and self._groups):
            return []
        return [*self._groups.before_record(), *beneath.reading_steps()]

    def moves(self) -> list[Action]:
        """Give the moves of the effects alone, on the likelihood that is summed over the nodes.

        `GroupUpdates` lists them under ``labels``, the stage at which a line's labels are summed
        over.
        """
        return self._groups.labels() if self._groups else []

    def move_with_curve(self) -> tuple[list[Action], list[Action]]:
        """Give two lists of actions that make one grouping's effects move with the curve.

        The move is non-centred: it holds a standardised version of the effects fixed. The caller
        runs the first list once, as the move begins, to compute that version. It runs the second
        before each likelihood, to set the effects and return their log prior and log Jacobian.
        If there are several groupings, each move takes one at random, and the others keep their z.
        """
        groups = self._groups
        if not groups:
            return [], []
        if self.count == 1:
            return groups.non_centred_steps(groups.groupings[0], points_move=False)

        follow_spreads = [
            step
            for grouping in groups.groupings
            for step in (grouping.set_linear_map, grouping.set_random_part)
        ]
        by_grouping = [
            groups.non_centred_steps(grouping, points_move=True) for grouping in groups.groupings
        ]
        choice = Choice(count=self.count)
        begin = as_chosen(choice, [in_turn(begin) for begin, _ in by_grouping])
        steps = as_chosen(choice, [in_turn(steps) for _, steps in by_grouping])
        return [choose.bind(self._state.rng, choice), begin], [*follow_spreads, steps]

    def standardised(self) -> np.ndarray:
        """Give the standardised effects that `move_with_curve` holds fixed."""
        return self._groups.random_effects()[0].standardised() if self._groups else np.zeros(0)

    def approximations(self) -> list[Approximation]:
        """Give the object that guides the effects' moves, for tuning to refit."""
        return [self._groups] if self._groups else []

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Recompute what follows from the effects, after the ``given`` variables have been set."""
        if self._groups:
            self._groups.loaded(given)

    def before_record(self) -> list[Action]:
        """Give the actions that prepare the effects' variables, before a draw is recorded."""
        return self._groups.before_record() if self._groups else []


def _context(
    state: ChainState, grid: Grid, curve: Curve, line: Line, follow: list[Action]
) -> EffectContext:
    """Describe the responses about the curve, with ``line`` standing in for it.

    ``follow`` is what must precede a likelihood. It is empty unless the effects move the nodes.
    """
    problem = state.regression
    # The measured responses of each row, and each row's point. A call of ``weigh`` must fill
    # ``by_point`` with the points' log likelihoods.
    points = PointSet(curve.record.rows, problem.likelihood.rows.point)
    by_point = ByPoint(log_likelihood=points.by_point)
    # If the function is undefined at all of a point's nodes, only that point's group is to reject.
    follow = [discard.bind(step) for step in follow]
    points.weigh = in_turn([*follow, weigh_each_point.bind(by_point, grid, curve.record)])
    return EffectContext(
        line=line,
        mean_line=line,  # the same, since every covariate is measured per point
        # Unless the effects move the nodes, they do not see the population.
        components=state.components if follow else new_components(1, problem.spec.table.p),
        # At covariates x: d(mean response) / d(coefficients), and d(mean response) / dx.
        linearise=lambda x: (curve.design_at(x), curve.gradient_at(x)),
        measurements=lambda: problem.spec.table,
        scaling=problem.scaling,
        observed=points,
        # Brings the nodes' stored weights up to date, once the effects have changed.
        reweigh=[*follow, weigh_responses.bind(grid, curve.record, 0, len(grid.multiplicity))],
    )
