"""The updates of a curve: they draw the true covariates x, and move the curve and its scatter.

Each point has *nodes*, which are candidate values of x, and the `Grid` stores their weights. The
likelihood L is the product over points of the sum of those weights. With at most one uncertain
covariate, the nodes are a fixed quadrature. With more they are an *ensemble*: the present x, and
random draws. A sweep does this:

    1. It draws each point's x from among its nodes, in proportion to their weights.
    2. The population's updates, which are elsewhere, take those x as an exact sample.
    3. An ensemble redraws its other nodes, given x.
    4. These move in turn, each with the target prior * L: any random effects; the curve and the
       scatter's covariance Sigma, by an elliptical slice move; the scatter components' weights;
       the depths of further limits; and the scatter components' offsets and covariances.

Step 4 sums over x, and so leaves it stale. That is valid because step 1 draws x again before
anything conditions on it (a partially collapsed Gibbs sampler; van Dyk and Park 2008).

A weight has a factor from the population, which `weigh_population` recomputes, and a factor from
the responses, which `weigh_responses` and every evaluation of L recompute. Each must be recomputed
after its parameters or the nodes have changed.

A curve that the kernels cannot evaluate is not *compiled*. Another sampler then does step 4, and
the PyTensor graph supplies the responses' factor.

In this file a *block* is eight nodes of one point. The grid holds the table's points, and then any
censored points. ``grid.multiplicity`` has an entry for each: the power to which its sum of weights
is raised in L. That is 1 for a point of the table, and negative for a censored point. The censored
points thus make a *normaliser*, by which the likelihood of the table's points is divided.

``self.line`` presents the curve as a line, so that the line's elliptical move can be reused. Each
response has ``line.p + 1`` coefficients: a constant, one for each basis function, any change of
slope and place of a break, and any trend of the log scatter with x.

``state.regression`` is the whole problem. ``state.problem`` and ``state.points`` describe only the
population, whose data are the present x. An `Action` is a compiled call with no arguments. The
*inputs* of a function of the user's are its arguments other than x.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np
from scipy.linalg import block_diag

from pymc_lrgs.inputs.table import stacked
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import write_row
from pymc_lrgs.jit.records import Action
from pymc_lrgs.likelihood.algebra import NEVER
from pymc_lrgs.likelihood.relation import LinearRelation
from pymc_lrgs.mcmc.moves.steps import discard, in_turn
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Approximation, RelationMove
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.kernels.coefficient_move import START_SHIFT, CoefficientMove
from pymc_lrgs.parts.relations.kernels.curve.depths import depth_logp, move_depth, new_depths
from pymc_lrgs.parts.relations.kernels.curve.ensemble import Ensemble
from pymc_lrgs.parts.relations.kernels.curve.grid import curve_marginals, in_lanes, lay_out_grid
from pymc_lrgs.parts.relations.kernels.curve.node_means import NodeMeans
from pymc_lrgs.parts.relations.kernels.curve.normaliser import divide_population_target
from pymc_lrgs.parts.relations.kernels.curve.parameters import CURVE_VARIABLES, Curve
from pymc_lrgs.parts.relations.kernels.curve.quadrature import curve_log_likelihood, draw_covariates
from pymc_lrgs.parts.relations.kernels.curve.random_effects import (
    CurveEffects,
    make_room_for_effects,
)
from pymc_lrgs.parts.relations.kernels.curve.recorded import new_summary, summarise_nodes
from pymc_lrgs.parts.relations.kernels.curve.weights import weigh_population, weigh_responses
from pymc_lrgs.parts.relations.kernels.line.collapsed import moves_with_effects
from pymc_lrgs.parts.relations.kernels.line.conjugate import ConjugateUpdates
from pymc_lrgs.parts.relations.kernels.line.interacting import derive_coefficients
from pymc_lrgs.parts.scatter.kernels.assembly import updates_of_scatter, with_normal_scatter
from pymc_lrgs.spec import Spec

# Elliptical moves in a sweep. Any number is valid, and more trade time for mixing. A convention.
_MOVES_PER_SWEEP = 2
# At a chain's start, a break moves past up to this fraction of the points between it and the nearer
# end of its range. It is a convention. Near 1, a segment could be left with hardly any points.
_BREAK_SHIFT = 0.2

# The fewest sweeps in a draw under a cut on a response, where the curve trades off against the
# population too slowly for tuning to see. Simulated parabolas took 8 and 50 sweeps to forget a
# draw.
_SWEEPS_UNDER_CUT = 3
_SWEEPS_UNDER_CUT_WITH_MIXTURE = 14
# Rough costs of one node in one sweep, in nanoseconds. They guide tuning, and affect only speed.
_COST_OF_NODE = 30
_COST_OF_SCATTER_COMPONENT = 400  # each after the first
_COST_OF_MEAN_UPDATE = 20
_COST_OF_NORMALISER = 150  # of a censored point's node
_COST_OF_RANDOM_EFFECT = 30
_COST_OF_ENSEMBLE = 30


def _derive_quadrature_error(spec: Spec, values: Values, recorded: Values) -> Values:
    """Pass the error that the chain has recorded on to the result."""
    return {"quadrature_error": recorded["quadrature_error"]}


def _state_of_responses(state: ChainState) -> ChainState:
    """Make a second state, to hold the scatter and each row's measured responses.

    It has no covariates. Its errors are those of the responses, given the covariates' errors.
    """
    problem = state.regression
    table = stacked([marginal.covariate_errors.responses for marginal in curve_marginals(state)])
    spec = problem.spec.of_table(table, LinearRelation(problem.scaling.of_responses()))
    if not problem.is_compiled:
        spec = with_normal_scatter(spec)  # the graph has summed over the scatter components
    of_responses = Problem(spec, problem.free, problem.priors, ignores_population=True)
    return ChainState(of_responses, state.generator, collapse=True)


class CurveMove(CoefficientMove):
    """Makes steps 1, 3 and 4. The base class supplies the priors of the curve and of Sigma."""

    starts_at_mode = True  # an optimiser runs first, since the start may be far from the answer
    # Tuning watches the mixing of these, to choose the number of sweeps in a draw.
    relation_parameters = ("intercept", "slope", "scatter_cov", *CURVE_VARIABLES)
    derivations = (_derive_quadrature_error, derive_coefficients)

    def __init__(self, state: ChainState) -> None:
        problem = state.regression
        table = problem.spec.table
        assert isinstance(problem.relation, CurvedRelation)
        self._problem = problem
        self._relation = problem.relation

        # The responses, with room beside them for each point's random effects.
        effect_fields = make_room_for_effects(state)
        state.points_move = True  # step 1 rewrites the population's data
        self._responses = _state_of_responses(state)
        self._responses.reserve_fields(effect_fields)

        # The nodes.
        n_scatter_components = self._responses.line.n_scatter_components
        self._grid = lay_out_grid(state, n_scatter_components, self._responses.points)
        self._summary = new_summary(state, n_scatter_components)
        self._means = NodeMeans(state, self._grid, self._responses.points)
        self._ensemble = Ensemble(state, self._grid) if self._relation.resolution is None else None

        # The parameters of step 4, and their moves.
        n_random_slopes = effect_fields.slope // table.m
        self._curve = Curve(problem, self._responses, self._means, n_random_slopes)
        self.state = state
        # What must follow any change of the function's inputs or of the shared errors.
        self._update_nodes = list(self._means.updates)
        if self._means.moves_nodes:
            self._update_nodes += self._weigh_population()
        self._effects = CurveEffects(
            state, self._grid, self._curve, self._means, self._update_nodes
        )
        self._move_shifts_nodes = self._means.coordinates.size > 0 or self._effects.moves_nodes
        further = self._effects.spreads()
        further.add(self._means.coordinates)
        super().__init__(state, self._curve.as_line, self._curve.prior(), further)
        self.ellipse.moves_per_sweep = _MOVES_PER_SWEEP
        self.enabled = len(self.ellipse.position) > 0 or problem.has_traced_inputs
        self._depths = new_depths(table, self._curve.record)
        self._scatter = updates_of_scatter(self._responses)
        self.mode_parameters = self._scatter.mode_parameters

        # The views by name, through which the chain sets and records those parameters.
        self.values |= self._curve.views()
        self.values["limit_depth"] = self._depths.values
        self.values |= self._scatter.values | self._effects.values | self._means.values
        if self._ensemble:
            self.values["x_true"] = self._ensemble.x_true.values

        # L joins the chain's target, as does any normaliser that depends on the population.
        if problem.is_compiled:
            likelihood = curve_log_likelihood.bind(self._grid, self._curve.record)
            state.target.multiply(Factor("points about the curve", Depends.CURVE, likelihood))
        divide_population_target(state, self._grid)
        if problem.spec.selection and problem.spec.selection.ties_population(table):
            is_mixture = state.components.count > 1
            self.fewest_sweeps = _SWEEPS_UNDER_CUT_WITH_MIXTURE if is_mixture else _SWEEPS_UNDER_CUT

    # The sweep.

    def labels(self) -> list[Action]:
        """Give step 1, which the sweep runs in its first stage, before the population's labels."""
        return [draw_covariates.bind(self.state.rng, self.state.points, self._grid)]

    def given_components(self) -> list[Action]:
        """Give steps 3 and 4, which the sweep runs in its last stage, after step 2.

        The population has changed in step 2, so its factor of the weights is recomputed before step
        4.
        """
        if not self._problem.is_compiled:
            return self._weigh_population()
        rng = self.state.rng
        # log L, plus any other term of the log target that depends on the curve.
        likelihood = in_turn(self.state.target.factors_of(Depends.CURVE))
        actions = self._redraw_ensemble(likelihood)
        actions += self._effects.take_over()
        actions += self._weigh_population()
        actions += self._effects.moves()
        # ``set_effects`` makes random effects follow the curve, and adds their prior and Jacobian.
        begin_effects, set_effects = self._effects.move_with_curve()
        if self.enabled:
            begin = in_turn([self._read_position(), *begin_effects])
            shifting = self._update_nodes if self._move_shifts_nodes else []
            logp = self._log_target([*set_effects, *shifting, likelihood])
            actions.append(self._move(rng, begin, logp))
        actions += self._scatter.weight_moves(rng, likelihood)
        actions += self._depth_moves()
        actions += self._scatter.shape_moves(likelihood)
        return actions + self._effects.hand_back()

    def _redraw_ensemble(self, likelihood: Action) -> list[Action]:
        """Give step 3, and the actions that recompute the responses' means at the new nodes."""
        if not self._ensemble:
            return []
        at_new_nodes = list(self._means.updates)
        if not self.enabled:
            at_new_nodes.append(likelihood)  # no elliptical move will weigh the responses
        # A sweep stops at any nonzero result, so the results are discarded. If the function is
        # undefined at a new node, that node just gets no weight.
        return [self._ensemble.redraw, *map(discard.bind, at_new_nodes)]

    def _weigh_population(self) -> list[Action]:
        """Give the action that recomputes p(x) at every node. A flat population needs none."""
        if self.state.problem.flat:
            return []
        n_points = len(self._grid.multiplicity)
        # The last two arguments are the range of points to weigh, which is all of them.
        return [weigh_population.bind(self._grid, self.state.components, 0, n_points)]

    def _depth_moves(self) -> list[Action]:
        """Give a slice move for the depth of each further limit, if the depths are sampled."""
        if not self._responses.is_free("limit_depth"):
            return []
        moves: list[Action] = []
        for a in range(len(self._depths.values)):
            logp = depth_logp.bind(self._depths, self._grid, a)
            moves.append(move_depth.bind(self.state.rng, self._depths, logp, a))
        return moves

    def relation_moves(self) -> list[RelationMove]:
        """List the elliptical moves that tuning must fit: this one, and any of the population.

        The population moves together with each random effect on the true covariates. A line's move
        does that, so it is reused here, for a line that has no responses.
        """
        no_responses = ConjugateUpdates(self.state, self.state.problem)
        return [self, *moves_with_effects(no_responses)]

    @property
    def inputs(self) -> Values:
        """Views of the function's inputs, by name, to which traced variables are written."""
        return self._means.inputs

    def follow_inputs(self) -> list[Action]:
        """Give the actions that update the scatter and the means, after traced variables change."""
        actions = [*self._scatter.follow_inputs(), *self._effects.follow_inputs]
        # Otherwise the move's own target updates the nodes, once it has shifted them.
        return actions if self._move_shifts_nodes else actions + self._update_nodes

    # Setting the parameters from Python.

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Recompute the nodes and their weights, after the chain has been set to ``given``.

        ``given`` holds the model's variables in fit units. For a curve that is not compiled, it
        also has the graph's ``node_log_likelihood``: each node's log weight without the
        population's factor. It then has ``node_covariates`` too, if random effects move the nodes,
        and ``point_widths`` if they multiply the population's widths.

        A function that is undefined at all of a point's nodes is an error only if nothing could
        cure it: if no traced variable can change the inputs, and the nodes are not redrawn.
        """
        self._scatter.loaded(given)
        if "node_covariates" in given:
            x = self._problem.scaling.standard_x(given["node_covariates"])  # (block, node, p)
            self._grid.basis[:, : x.shape[-1]] = np.moveaxis(x, 1, -1)
        if "point_widths" in given:
            points = self.state.points
            for j, widths in enumerate(given["point_widths"].T):
                write_row(points.blocks, points.width_field + j, np.log(widths))
        self._means.load(given)
        if self._ensemble:
            self._ensemble.load()
        for update in self._effects.follow_inputs:
            update()
        self._effects.loaded(given)
        # Every update must run. Each returns zero, unless a point has no node left.
        is_defined = sum(update() for update in self._update_nodes) == 0
        if not (is_defined or self._problem.has_traced_inputs or self._ensemble):
            raise ValueError(
                "relation: the Curve's function is not defined at or near some measured x. "
                "Correct it, or the values that it is given."
            )
        if not self._problem.is_compiled:
            self._grid.log_response[:, 0] = in_lanes(given["node_log_likelihood"].T, padding=NEVER)
        self._weigh_nodes()

    def all_loaded(self) -> None:
        """Reweigh the nodes once every part is loaded, if the target has random effects."""
        if self.state.target.depends_on(Depends.EFFECTS):
            self._weigh_nodes()  # the effects on the covariates are set after `loaded`

    def _weigh_nodes(self) -> None:
        """Recompute the weights now. Whatever sets a parameter outside a sweep must call this."""
        grid = self._grid
        if self._problem.is_compiled:
            for a, depth in enumerate(self._depths.values.tolist()):
                depth_logp.bind(self._depths, grid, a)(math.log(depth))  # writes the measurement
            weigh_responses.bind(grid, self._curve.record, 0, len(grid.multiplicity))()
        for update in self._weigh_population():
            update()

    # The start of a chain.

    def log_prior_of_modes(self) -> list[Action]:
        """Give the terms of the log prior of the scatter's ``mode_parameters``."""
        return self._scatter.log_prior_of_modes()

    def standardised_effects(self) -> np.ndarray:
        """Give what the move holds fixed in place of any effects on the responses."""
        return self._effects.standardised()

    def finish_dispersing(self, names: Collection[str]) -> None:
        """Shift the starting values in ``names`` at random, so that the chains start apart.

        Response r's constant term gets normal noise with the standard deviation START_SHIFT
        sqrt(Sigma_rr).
        """
        rng = self.state.generator
        if "curve_coefficients" in names:
            noise = rng.normal(0, np.sqrt(np.diag(self.line.scatter)))
            self.values["curve_coefficients"][:, 0] += START_SHIFT * noise
        if "break_point" in names:
            self.values["break_point"][...] = self._dispersed_breaks(rng)
        self._weigh_nodes()

    def _dispersed_breaks(self, rng: np.random.Generator) -> np.ndarray:
        """Give each response's break a random step, on the scale of the data's quantiles.

        Let q be the break's quantile among the distinct measured x in its range, with the range's
        ends at 0 and 1. The new quantile is uniform within q +- _BREAK_SHIFT min(q, 1 - q). A step
        in x itself could jump past most of the points, if they are bunched.
        """
        low = self._curve.record.lowest_break
        high = self._curve.record.highest_break
        measured = self._problem.scaling.standard(self._problem.spec.table.values)[:, 0]
        within = measured[(low < measured) & (measured < high)]
        x = np.unique(np.concatenate([[low], within, [high]]))
        quantiles = np.linspace(0, 1, len(x))
        quantile = np.interp(self.values["break_point"], x, quantiles)
        longest_step = _BREAK_SHIFT * np.minimum(quantile, 1 - quantile)
        step = longest_step * rng.uniform(-1, 1, len(quantile))
        return np.interp(quantile + step, quantiles, x)

    # Tuning.

    def design_factor(self) -> np.ndarray:
        """Give an upper triangular R, from which tuning guesses the coefficients' covariance.

        Its leading submatrix has R'R = X'X / n, where X is a column of ones and the basis functions
        at the measured x. The other coefficients, of a break or a scatter trend, get the identity.
        """
        table = self._problem.spec.table
        basis = self._relation.basis_functions(table.values[:, : table.p])
        design = np.nan_to_num(np.column_stack([np.ones(table.n), *basis]))
        factor = np.linalg.qr(design / np.sqrt(table.n), mode="r")
        return block_diag(factor, np.eye(self.line.p + 1 - len(factor)))

    def retune(self) -> None:
        """During tuning, refit the distribution of an ensemble's nodes to the present curve."""
        if self._ensemble:
            self._ensemble.proposal.retune(self._curve)

    def approximations(self) -> list[Approximation]:
        """Give what guides the random effects' moves, for tuning to refit."""
        return self._effects.approximations()

    def cost(self) -> float:
        """Estimate the nanoseconds that these updates add to a sweep."""
        per_node = _COST_OF_NODE
        per_node += _COST_OF_SCATTER_COMPONENT * (self._responses.line.n_scatter_components - 1)
        per_node += _COST_OF_MEAN_UPDATE * len(self._means.updates)
        per_node += _COST_OF_RANDOM_EFFECT * self._effects.count
        if self._ensemble:
            per_node += _COST_OF_ENSEMBLE
        n_blocks = len(self._grid.basis)
        cost = n_blocks * WIDTH * per_node
        if self.state.target.depends_on(Depends.POPULATION):
            n_censored = n_blocks - self._grid.first_block[self._grid.n_real]
            cost += n_censored * WIDTH * _COST_OF_NORMALISER
        return cost

    # Results.

    def before_record(self) -> list[Action]:
        """Give the actions that precede the recording of each draw.

        With an ensemble, x is itself recorded, so step 1 is repeated first. The last action
        computes what `recorded` names.
        """
        actions = [*super().before_record(), *self._effects.before_record()]
        if self._ensemble:
            actions += [*self.labels(), self._ensemble.record]  # step 4 has left x stale
        return [*actions, summarise_nodes.bind(self._summary, self._grid)]

    def recorded(self, by_point: bool) -> tuple[Values, list[Action]]:
        """Give views of what a draw holds beside parameters, and no further actions to fill them.

        That is the quadrature's error in log L and, if ``by_point``, any reported probabilities of
        each point's scatter components.
        """
        views = {"quadrature_error": self._summary.view("error")}
        if by_point:
            views |= self._scatter.reported_probabilities(self._summary.scatter_probability)
        return views, []
