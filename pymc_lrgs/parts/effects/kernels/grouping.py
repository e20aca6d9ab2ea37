"""Make the records of one grouping, and bind the kernels that need no other grouping.

A group's likelihood depends on its parameters phi = beta + c + Lambda z, where z ~ N(0, I) are its
whitened effects. The *fixed part* beta is common to all groups, and c + Lambda z is the *random
part*. The *spreads* are the parameters that set c and Lambda, such as ``group_cov``.

Given the data and the other parameters, z is roughly normal, with a mean mu and a precision C C'.
The *partially non-centred* effects are w = C' (z - mu), which are then roughly N(0, I).

Each entry of phi is a `GroupParameter`. Those that vary between groups come first:

    kind            what it is                                        beta
    height          a response's mean at x = 0 in standard units      intercept + slopes . offset
    slope           that response's slope on term ``number``          the line's slope
    log_scatter     the log of that response's scatter                log(Sigma_rr) / 2
    covariate_mean  the mean of true covariate ``number``             the population's mean
    once            a covariate's one true value in the whole group   0
    log_width       the log of a true covariate's width               the log of the population's
    x_slope         the group's addition to its slope on an exact one 0
    amplitude       the amplitude of the group's shared error         0

If there are x slopes, the population's width is its standard deviation at fixed exact covariates.
Its own slopes on those then give the common entries ``within_slope`` and ``between_slope``.

The line is y = intercept + slopes . (x + offset), in standard units, and its *terms* are the
entries of x. The offset is a constant: 0 if the intercept is taken at the data's centre, and
center / scale if it is taken at zero in fit units. The points' line has no slope on a covariate
that is measured once. The ``mean_line`` has the slopes on all the covariates.

The rows of c and Lambda are as follows. `set_linear_map` fills them in.

    kind                  c                   Lambda
    height, slope         0                   D chol(group_cov); D is `_coefficient_design`
    log_scatter, pooled   -spread^2 / 2       spread, an entry of ``scatter_spread``
    log_scatter, free     a constant          a constant
    covariate_mean        0                   the first rows of chol(group_mean_cov)
    once                  group_once_mean     the last rows of chol(group_mean_cov)
    log_width             -its variance       chol(group_width_cov)
    x_slope               0                   an entry of ``group_x_slope_spread``
    amplitude             0                   the shared error's size * its largest shift

A height also gains slope * (v + offset) for each covariate that is measured once, where v is that
covariate's entry of phi.

A shared error moves a point by an amplitude times a known *shift*. ``error_shifts`` (n, error, d)
holds each error's shifts in standard units, divided by the largest in absolute value. Lambda has
that largest shift as a factor, so the division cancels.

A *field* of a block is one stored quantity, with a number for each of the block's points.
"""

import math

import numpy as np

from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import lane_array, out_of_blocks
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.covariance import CovarianceFactor, covariance_prior
from pymc_lrgs.mcmc.moves.scalars import Scalars, positive_scalars
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.parts.effects.kernels.centred import BetweenGroups, draw_between_groups
from pymc_lrgs.parts.effects.kernels.conditional import new_conditional, set_w_from_z, set_z_from_w
from pymc_lrgs.parts.effects.kernels.context import EffectContext
from pymc_lrgs.parts.effects.kernels.effects import Effects, set_random_part
from pymc_lrgs.parts.effects.kernels.group_likelihood import (
    GroupedTerms,
    add_by_group,
    clear_likelihoods,
)
from pymc_lrgs.parts.effects.kernels.layout import Layout
from pymc_lrgs.parts.effects.kernels.linear_map import FixedPart, Spreads, set_linear_map
from pymc_lrgs.parts.effects.kernels.point_fields import (
    Destination,
    add_random_part,
    blocks_of,
    new_destinations,
)
from pymc_lrgs.parts.effects.kernels.values import EffectValues
from pymc_lrgs.parts.effects.priors import MEAN_SLOPE_WIDTH
from pymc_lrgs.priors import NORMAL_WIDTH

# A component with no points has a weight of about 1 / n, and has this many times that once in 3,000
# draws. Such a component may lie anywhere, so it is left out of the population's moments.
_FEWEST_MEMBERS = 8


class GroupingState:
    """One grouping's share of a chain."""

    def __init__(
        self, problem: Problem, layout: Layout, context: EffectContext, values: EffectValues
    ) -> None:
        self.problem = problem
        self.layout = layout
        self._context = context
        self.codes = layout.grouping.codes  # (n,): each point's group
        self.n_groups = layout.grouping.count
        n_terms = context.line.p + context.line.n_products
        self.parameters = layout.group_parameters(n_terms)  # the entries of phi
        self.error_shifts, self._largest_shifts = layout.error_shifts(problem.scaling)
        # Where in z the effects on the scatters are.
        self.scatter_effects = len(layout.coefficients) + np.arange(len(layout.scatters))

        self.effects = self._new_effects(values)
        self.conditional = new_conditional(self.effects)
        self._spreads = self._new_spreads(values)
        self.set_linear_map: Action = set_linear_map.bind(
            self.effects, self._spreads, self._new_fixed_part()
        )
        self.set_random_part: Action = set_random_part.bind(self.effects)

    def _new_effects(self, values: EffectValues) -> Effects:
        """Make the record of z, beta, c and Lambda, all zero."""
        layout = self.layout
        n_blocks = math.ceil(self.n_groups / WIDTH)
        n_effects = layout.recorded_index.shape[1]
        n_varying = len(layout.varying)
        n_amplitudes = len(layout.errors)
        n_of_group = n_effects - n_amplitudes - layout.n_predictors
        is_sampled = np.zeros(n_effects)
        is_sampled[:n_of_group] = "group_effect" in self.problem.free
        is_sampled[n_of_group : n_of_group + n_amplitudes] = "shared_error" in self.problem.free
        return Effects(
            n_effects=n_effects,
            n_group_parameters=len(self.parameters),
            n_varying=n_varying,
            z=lane_array(n_blocks, n_effects),
            is_sampled=is_sampled,
            free_scatters=np.zeros(0, int) if layout.grouping.pooled else self.scatter_effects,
            fixed_part=np.zeros(len(self.parameters)),
            component_weights=np.zeros(len(self._context.components.weights)),
            random_mean=np.zeros(n_varying),
            cov_factor=np.zeros((n_varying, n_effects)),
            random_part=lane_array(n_blocks, n_varying),
            log_likelihood=lane_array(n_blocks),
            recorded=values.recorded,
            recorded_index=layout.recorded_index.ravel(),
        )

    def _coefficient_design(self) -> np.ndarray:
        """Give what a unit of each varying coefficient adds to the m heights, and to the slopes.

        The rows are the m heights and then the varying slopes. The columns are
        ``layout.coefficients``, each a (response, term). Here alone, term 0 is the height, and
        term 1 + j is the slope on covariate j.

        If only slopes vary, the groups' lines meet at x = 0 in fit units, which is
        x = -center / scale in standard units. A unit of slope then adds center / scale to the
        height.
        """
        layout = self.layout
        scaling = self.problem.scaling
        design = np.zeros((layout.n_heights_and_slopes, len(layout.coefficients)))
        slope_row = layout.m
        for k, (response, term) in enumerate(layout.coefficients):
            if term == 0:
                design[response, k] = 1.0
                continue
            design[slope_row, k] = 1.0
            slope_row += 1
            if not layout.grouping.intercept_varies:
                design[response, k] = scaling.x_center[term - 1] / scaling.x_scale[term - 1]
        return design

    def _new_spreads(self, values: EffectValues) -> Spreads:
        """Gather views of the parameters that set c and Lambda. Any that it lacks are empty."""
        layout = self.layout
        views = values.views
        shared = self.problem.spec.effects.shared
        n_covariates = len(layout.means) + len(layout.once)
        no_cov = np.zeros((0, 0))
        rows, columns = layout.grouping.mean_slope_places.T
        first_predictor = self.effects.n_effects - layout.n_predictors
        # All the modes of one error have the same size.
        size_of = [shared.size_of[error.modes.max()] for error in layout.errors] if shared else []
        return Spreads(
            coefficient_cov=views["group_cov"] if layout.coefficients else no_cov,
            coefficient_design=self._coefficient_design(),
            scatter_spread=views["scatter_spread"][: len(layout.scatters)],
            pooled=layout.grouping.pooled,
            covariate_cov=views["group_mean_cov"][layout.cov_index] if n_covariates else no_cov,
            n_covariates=n_covariates,
            once_mean=views["group_once_mean"][: len(layout.once)],
            once_columns=1 + np.array(layout.once, np.int64),
            mean_slopes=views["group_mean_slope"] if layout.n_predictors else np.zeros(0),
            mean_slope_rows=rows.copy(),
            mean_slope_effects=first_predictor + columns,
            width_cov=views["group_width_cov"] if layout.widths else no_cov,
            x_slope_spread=views["group_x_slope_spread"],
            n_regressors=len(layout.regressors),
            mean_line=self._context.mean_line.coefficients,
            line_offset=self._context.mean_line.offset,
            sizes=values.sizes,
            # An index of -1 means "not fitted". It becomes the last index, whose size is 1.
            size_of=np.array(size_of, np.int64) % len(values.sizes),
            size_unit=1 / self._largest_shifts,
        )

    def _new_fixed_part(self) -> FixedPart:
        """Make the design matrices that give beta, as in the table at the top of this file."""
        line = self._context.line
        components = self._context.components
        n_parameters = len(self.parameters)
        coefficient_design = np.zeros((n_parameters, *line.coefficients.shape))
        mean_design = np.zeros((n_parameters, components.p))
        regressors = self.layout.regressors
        regression_design = np.zeros((n_parameters, components.p, 1 + 2 * len(regressors)))
        is_log_scatter = np.zeros((n_parameters, line.m))
        for a, (kind, response, number, regressor) in enumerate(self.parameters):
            if kind == "height":
                coefficient_design[a, response, : 1 + line.p] = np.r_[1.0, line.offset]
            elif kind == "slope":
                coefficient_design[a, response, 1 + number] = 1.0
            elif kind == "covariate_mean":
                mean_design[a, number] = 1.0
            elif kind == "log_scatter":
                is_log_scatter[a, response] = 1.0
            elif kind == "log_width":
                regression_design[a, number, 0] = 1.0
            elif kind == "within_slope":
                regression_design[a, number, 1 + 2 * regressor] = 1.0
            elif kind == "between_slope":
                regression_design[a, number, 2 + 2 * regressor] = 1.0
        return FixedPart(
            coefficients=line.coefficients,
            coefficient_design=coefficient_design.reshape(n_parameters, -1),
            population=components,
            least_weight=_FEWEST_MEMBERS / len(self.codes),
            mean_design=mean_design,
            with_widths=np.flatnonzero(regression_design.any(axis=(0, 2))),
            regressors=np.array(regressors, np.int64),
            regression_design=regression_design,
            scatter_cov=line.scatter,
            is_log_scatter=is_log_scatter,
        )

    @property
    def is_sampled(self) -> bool:
        """Whether the user has left any of its effects to be sampled."""
        return bool(self.effects.is_sampled.any())

    def random_part(self) -> np.ndarray:
        """Give c + Lambda z, as (group, varying)."""
        return out_of_blocks(self.effects.random_part, self.n_groups)

    def _covariance_coordinates(self, covs: dict[str, np.ndarray]) -> Coordinates:
        coordinates = Coordinates()
        for name, cov in covs.items():
            if len(cov) and name in self.problem.free:
                prior = covariance_prior(self.problem, name, len(cov))
                coordinates.add_covariance(CovarianceFactor(cov=cov, prior=prior))
        return coordinates

    def _normal_coordinates(self, name: str, values: np.ndarray, width: float) -> Scalars:
        return Scalars(
            values=values,
            free=np.arange(len(values) if name in self.problem.free else 0),
            log_prior=np.zeros((0, 2)),  # none is positive, so all have the normal prior
            precision=width**-2,
        )

    def spreads_of_relation(self) -> Coordinates:
        """Give the sampled parameters of c and Lambda that act on the responses or measurements."""
        problem = self.problem
        spreads = self._spreads
        coordinates = self._covariance_coordinates({"group_cov": spreads.coefficient_cov})
        spread = spreads.scatter_spread
        coordinates.add_scalars(
            positive_scalars(problem, "scatter_spread", spread, range(len(spread)))
        )
        size_indices = spreads.size_of.tolist()
        coordinates.add_scalars(
            positive_scalars(problem, "shared_size", spreads.sizes, size_indices)
        )
        return coordinates

    def spreads_of_covariates(self) -> Coordinates:
        """Give the other sampled parameters of c and Lambda, which act on the true covariates."""
        spreads = self._spreads
        coordinates = self._covariance_coordinates(
            {"group_mean_cov": spreads.covariate_cov, "group_width_cov": spreads.width_cov}
        )
        spread = spreads.x_slope_spread
        wanted = range(len(spread) if spreads.n_regressors else 0)
        coordinates.add_scalars(
            positive_scalars(self.problem, "group_x_slope_spread", spread, wanted)
        )
        for name, values, width in (
            ("group_once_mean", spreads.once_mean, NORMAL_WIDTH),
            ("group_mean_slope", spreads.mean_slopes, MEAN_SLOPE_WIDTH),
        ):
            coordinates.add_scalars(self._normal_coordinates(name, values, width))
        return coordinates

    def centred_draws(self, rng: Stream) -> list[Action]:
        """Give the draws of ``group_cov`` and ``group_mean_cov`` at fixed values of the groups."""
        problem = self.problem
        layout = self.layout
        spreads = self._spreads
        if "group_effect" not in problem.free:
            return []
        first_of_means = len(layout.coefficients) + len(layout.scatters)
        actions: list[Action] = []
        for name, cov, first_effect, size in (
            ("group_cov", spreads.coefficient_cov, 0, len(layout.coefficients)),
            ("group_mean_cov", spreads.covariate_cov, first_of_means, spreads.n_covariates),
        ):
            # A matrix that is padded to another grouping's size has rows with no effects.
            if name in problem.free and 0 < size == len(cov):
                between = BetweenGroups(
                    size=size,
                    cov=cov,
                    prior=covariance_prior(problem, name, size),
                    first_effect=first_effect,
                    values=np.zeros((self.n_groups, size)),
                )
                actions.append(draw_between_groups.bind(rng, between, self.effects))
        return [*actions, self.set_linear_map] if actions else []

    def w_from_z(self) -> Action:
        """Give the action that sets the partially non-centred effects w."""
        return set_w_from_z.bind(self.conditional, self.effects)

    def z_from_w(self) -> Action:
        """Give the action that sets z and the random part, and returns the log prior of w.

        That prior includes the Jacobian: it is the sum over groups of log p(z) - log det C.
        """
        return set_z_from_w.bind(self.effects, self.conditional)

    def add_to(self, point_set: PointSet) -> Action:
        """Give the action that adds the groups' random parts to the fields of these points."""
        layout = self.layout
        if point_set is self._context.once:
            codes = point_set.point  # each of these points is a group
            destinations = [
                Destination(a, point_set.points.origin_field + parameter.number)
                for a, parameter in enumerate(layout.varying)
                if parameter.kind == "once"
            ]
        else:
            codes = self.codes[point_set.point]
            destinations = layout.destinations(point_set.points, point_set.point, self.error_shifts)
        record = new_destinations(destinations, codes, len(layout.varying))
        return add_random_part.bind(blocks_of(point_set), record, self.effects)

    def sum_likelihoods(self, observed: PointSet) -> list[Action]:
        """Give the actions that set each group's log likelihood, from its points' present fields.

        A group's terms are those of its observed points, of its censored points (which give any
        normaliser), and of its covariates that are measured once.
        """
        context = self._context
        sets_and_codes = [(point_set, self.codes) for point_set in (observed, *context.censored)]
        if context.once is not None and self.layout.once:
            sets_and_codes.append((context.once, np.arange(self.n_groups)))
        actions: list[Action] = [clear_likelihoods.bind(self.effects)]
        for point_set, codes in sets_and_codes:
            terms = GroupedTerms(log_densities=point_set.by_point, codes=codes)
            actions += [point_set.weigh, add_by_group.bind(self.effects, terms)]
        return actions
