"""The likelihood about a curve f: a weighted sum over nodes, at each of which y is normal.

For one row, with the nodes at true covariates x_k and the weights h_k,

    sum over k of  h_k p(x_k) p(measured x | x_k) N(measured y | f(x_k) + G w_k, Sigma(x_k) + M).

Here p(x) is the population and Sigma the scatter. G w_k and M are the mean and covariance of y's
errors e_y (measured minus true), given that x's errors e_x are measured x - x_k:

    w_k = K^-1 (measured x - x_k), where K K' = Cov(e_x);   G = Cov(e_y, w);   M = Cov(e_y) - G G'.

If the scatter is a mixture, the sum is over its components too, and each adds its offset to f.
A node at which a function of the user's is undefined, or NaN, has no weight.
A row's nodes are stored in *blocks* of equal length, which are not the kernels' blocks of points.

Random effects enter as `Additions`. With c the covariates' centre:

    covariates        p(x_k) becomes p(x_k - covariates);
    height, slope     f(x_k) becomes f(x_k) + height + slope (x_k - c);
    scatter           multiplies the standard deviations in Sigma;
    shift, log_gain   what is measured is (true value + shift) * gain, with gain = exp(log_gain).

To the base class, each block of nodes is a row that holds the responses alone, and the block's
nodes are its components. If ``x_true`` is among the parameters, it is each point's only node.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.likelihood.additions import Additions, product_of_factors
from pymc_lrgs.likelihood.algebra import NEVER, Parameters, backend, reshaped
from pymc_lrgs.likelihood.gaussian import Conditioned, variables_first
from pymc_lrgs.likelihood.marginal.base import Marginal, Measurements
from pymc_lrgs.likelihood.marginal.terms import Terms
from pymc_lrgs.likelihood.population import (
    has_true_covariates,
    log_density_at,
    population_of,
    with_widths,
)
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.covariate_errors import CovariateErrors
from pymc_lrgs.parts.relations.forms.nodes import Nodes

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec

# It takes covariates (draw, point, p) and the parameters, and gives (draw, point, m).
OfCovariates = Callable[[Array, Parameters], Array]


def _from_nodes(a: Array) -> Array:
    """Rearrange (draw, block, node, variable) as (variable, draw, node, 1, block).

    That is the order in which densities are computed. The 1 stands for the scatter components.
    """
    return variables_first(a[:, :, :, None], 1)


class CurveMarginal(Marginal):
    """The sum above. Under a flat population the factor p(x_k) is left out.

    ``nodes.x`` holds the grid, ``nodes.log_step`` is log h_k plus the row's log weight, and
    ``nodes.row`` is each block's row. ``mean`` is f, and ``scatter_factor`` gives the factor on the
    scatter's standard deviations at x, or None. ``nodes_per_row`` counts the nodes in one block,
    since a block is the base class's row. ``by_point`` sums an array over each point's terms.
    """

    def __init__(
        self,
        spec: Spec,
        rows: Rows,
        nodes: Nodes,
        mean: OfCovariates,
        scatter_factor: OfCovariates,
    ) -> None:
        self.nodes = nodes
        self.nodes_per_row = nodes.parity.shape[1]
        self.covariate_errors = CovariateErrors(rows.table)
        self._mean = mean
        self._may_be_undefined = not spec.relation.built_in
        self._scatter_factor = scatter_factor
        blocks = replace(
            rows,
            table=self.covariate_errors.responses.of_points(nodes.row),
            point=rows.point[nodes.row],
            log_weight=np.zeros(len(nodes.row)),  # the nodes' weights hold the rows'
        )
        super().__init__(spec, blocks)

    def _covariate_shift(self, additions: Additions) -> Array:
        """Give the (draw, block, 1, p) shift of the covariates, or 0."""
        if not additions.shifts_covariates:
            return 0.0
        return additions.shift[:, :, None, : self.scaling.p]

    def _covariate_gain(self, additions: Additions) -> Array:
        """Give the (draw, block, 1, p) gain of the covariates, or None for 1."""
        if not additions.scales_covariates:
            return None
        log_gain = additions.log_gain[:, :, None, : self.scaling.p]
        return backend(log_gain).exp(log_gain)

    def _covariates(self, parameters: Parameters, additions: Additions) -> tuple[Array, Array]:
        """Give the true covariates x, and (x + shift) * gain, both as (draw, block, node, p).

        The grid holds fixed values of (x + shift) * gain, so that it stays centred on the measured
        covariate whatever the shift and gain are. The true x is solved for.
        """
        shift = self._covariate_shift(additions)
        gain = self._covariate_gain(additions)
        if has_true_covariates(parameters):
            x = self.rows.by_row(parameters["x_true"])[:, :, None]
            return x, product_of_factors(x + shift, gain)
        as_measured = self.nodes.x[None]
        shifted = as_measured if gain is None else as_measured / gain
        return shifted - shift, as_measured

    @staticmethod
    def _less_effects(x: Array, additions: Additions) -> Array:
        return x if additions.covariates is None else x - additions.covariates[:, :, None]

    def population_values(self, parameters: Parameters) -> Array:
        """Give x_k - ``additions.covariates``, at which the population's density is taken."""
        additions = self.additions(parameters)
        x, _ = self._covariates(parameters, additions)
        return self._less_effects(x, additions)

    def _at_nodes(self, function: OfCovariates, x: Array, parameters: Parameters) -> Array:
        """Apply a function of covariates, which takes the nodes in one long list."""
        n_blocks, n_nodes, p = self.nodes.x.shape
        values = function(reshaped(x, n_blocks * n_nodes, p), parameters)
        return None if values is None else reshaped(values, n_blocks, n_nodes, self.table.m)

    def _curve_at_nodes(self, x: Array, parameters: Parameters) -> tuple[Array, Array]:
        """Give f(x_k), and a (draw, block, node) log weight that is NEVER where f is undefined."""
        curve = self._at_nodes(self._mean, x, parameters)
        if not self._may_be_undefined:
            return curve, 0.0
        xp = backend(curve)
        is_undefined = xp.isnan(curve)
        log_defined = xp.where(is_undefined.any(axis=-1), NEVER, 0.0)
        return xp.where(is_undefined, self.scaling.y_center, curve), log_defined

    def _standard_mean(self, curve: Array, x: Array, additions: Additions) -> Array:
        """Give f(x_k) with what is added to it, in standard units."""
        scaling = self.scaling
        mean = curve - scaling.y_center
        if additions.height is not None:
            mean = mean + additions.height[:, :, None]
        if additions.slope is not None:
            centred_x = (x - scaling.x_center)[..., None, :]
            mean = mean + (additions.slope[:, :, None] * centred_x).sum(axis=-1)
        return _from_nodes(mean / scaling.y_scale)

    def terms(self, parameters: Parameters, measured: Measurements, additions: Additions) -> Terms:
        """Give the weight and the normal distribution of y for each term of the sum.

        ``measured`` holds the responses and M in standard units, with their shifts and gains
        already removed. The base class evaluates each normal density from the residual and the
        covariances, and sums. ``x_mean`` and ``y_mean`` serve for drawing true values.
        """
        scaling = self.scaling
        on_grid = not has_true_covariates(parameters)
        x, as_measured = self._covariates(parameters, additions)

        # log p(measured x | x_k), and G w_k. The latter is divided by y's gain, as ``measured`` is.
        log_x, mean_error = self.covariate_errors.at(self.nodes.row, as_measured)
        if additions.log_gain is not None:
            mean_error = mean_error * self.inverse_gain(additions)[:, :, None]
        if on_grid and additions.scales_covariates:
            # The Jacobian: a step h in (x + shift) * gain is a step h / gain in x.
            gain = self._covariate_gain(additions)
            log_x = log_x - backend(gain).log(gain).sum(axis=-1)

        # Sigma(x_k).
        factor = self._at_nodes(self._scatter_factor, x, parameters)
        if additions.scatter is not None:
            factor = product_of_factors(additions.scatter[:, :, None], factor)
        scatter = self.densities.scatter(parameters, factor).standardised(scaling.y_scale)

        # h_k, and p(x_k) in the units of the fit.
        curve, log_defined = self._curve_at_nodes(x, parameters)
        log_node_weight = variables_first((log_x + self.nodes.log_step + log_defined)[..., None], 0)
        log_weight = scatter.log_weight + log_node_weight
        population = population_of(parameters, scaling) if on_grid else None
        if population is not None:
            population = with_widths(population, additions.width)
            from_population = _from_nodes(scaling.standard_x(self._less_effects(x, additions)))
            log_density = log_density_at(from_population, population, scaling.p)
            log_weight = log_weight + log_density - np.log(scaling.x_scale).sum()

        mean = self._standard_mean(curve, x, additions)
        mean_error = _from_nodes(mean_error / scaling.y_scale)
        return Terms(
            log_weight=log_weight,
            residual=measured.values - mean_error - mean - scatter.offset,
            error_cov=measured.cov,
            x_mean=_from_nodes(scaling.standard_x(x)),
            y_mean=mean + scatter.offset,
            scatter_cov=scatter.cov,
        )

    def log_likelihood(self, parameters: Parameters) -> Array:
        """Give each point's log likelihood, which is -inf if f is undefined at all of its nodes."""
        log_likelihood = super().log_likelihood(parameters)
        if not self._may_be_undefined:
            return log_likelihood
        return backend(log_likelihood).where(log_likelihood < NEVER / 2, -np.inf, log_likelihood)

    def _typical_variance(self, probability: np.ndarray, given: Conditioned) -> np.ndarray:
        """Give a typical variance of the measurement behind each point's limit.

        ``probability`` is each term's fraction of its point's likelihood. ``given.margin`` is the
        term's expected distance of the measurement beyond the limit. By the law of total variance,
        add the variance of that between the nodes to the base class's variance within a node.
        """
        mean = self.rows.by_row(self.by_point(probability * given.margin))[:, None, None]
        between_nodes = self.by_point(probability * (given.margin - mean) ** 2)
        return super()._typical_variance(probability, given) + between_nodes

    def sums_for_error(self, parameters: Parameters) -> tuple[Array, Array] | None:
        """Give each point's alternating sum of its nodes' shares, and the share at the ends."""
        if self.nodes_per_row == 1:
            return None
        shares = self.probabilities(parameters)
        alternating = self.by_point(shares * self.nodes.parity.T[:, None])
        at_the_ends = self.by_point(shares * self.nodes.edge.T[:, None])
        return alternating, at_the_ends
