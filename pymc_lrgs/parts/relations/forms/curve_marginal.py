"""The likelihood about a curve: a weighted sum over nodes, at each of which y is normal.

The rows are chunks of nodes and hold the responses alone, and the components are a chunk's nodes.
If ``x_true`` is among the parameters, it is each point's only node.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.algebra import Parameters, backend, reshaped
from pymc_lrgs.likelihood.gaussian import Conditioned, variables_first
from pymc_lrgs.likelihood.marginal.base import Marginal, Terms
from pymc_lrgs.likelihood.population import log_density_at, population_of
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.errors.rows import ErrorMixture
from pymc_lrgs.parts.relations.forms.nodes import CovariateErrors, Nodes
from pymc_lrgs.parts.scatter.density import scatter_mixture
from pymc_lrgs.spec import Spec

# It takes covariates (draw, k, p) and the parameters, and gives (draw, k, m).
OfCovariates = Callable[[Array, Parameters], Array]


class CurveMarginal(Marginal):
    """It scores x and y together, or y and the errors of x if the population is flat."""

    def __init__(
        self,
        mixture: ErrorMixture,
        scaling: Standardization,
        among: Spec | None,
        nodes: Nodes,
        mean: OfCovariates,
        scatter_factor: OfCovariates,
    ) -> None:
        self.nodes, self._mean, self._scatter_factor = nodes, mean, scatter_factor
        self.covariate_errors = CovariateErrors(mixture.rows)
        self.nodes_per_row = nodes.parity.shape[1]
        rows, point = self.covariate_errors.responses.of_points(nodes.row), mixture.point[nodes.row]
        chunks = replace(mixture, table=rows, point=point, log_weight=np.zeros(rows.n))
        super().__init__(chunks, scaling, among)

    def _covariate_shift(self, parameters: Parameters) -> Array:
        p = self.scaling.p
        if self.shared and self.shared.squared_shifts[:, :p].any():
            return self.shared_shift(parameters)[:, :, None, :p]
        return 0.0

    def _covariate_gain(self, parameters: Parameters) -> Array:
        p = self.scaling.p
        if self.shared and self.shared.shares is not None and self.shared.shares[..., :p].any():
            log_gain = self.log_gain(parameters)[:, :, None, :p]
            return backend(log_gain).exp(log_gain)
        return None

    def true_covariates(self, parameters: Parameters) -> Array:
        """Give them as (draw, chunk, node, p). A grid follows its measurement's shared errors."""
        if "x_true" in parameters:
            return self.by_row(parameters["x_true"])[:, :, None]
        gain, places = self._covariate_gain(parameters), self.nodes.places[None]
        return (places if gain is None else places / gain) - self._covariate_shift(parameters)

    def population_values(self, parameters: Parameters) -> Array:
        """Give the true covariates less any groups' means, which is what the population makes."""
        x, means = self.true_covariates(parameters), self.group_means(parameters)
        return x if means is None else x - means[:, :, None]

    def _at_nodes(self, function: OfCovariates, x: Array, parameters: Parameters) -> Array:
        """Apply a function of covariates, which takes the nodes in one long list."""
        chunks, nodes, p = self.nodes.places.shape
        found = function(reshaped(x, chunks * nodes, p), parameters)
        return found if found is None else reshaped(found, chunks, nodes, self.rows.m)

    def terms(self, parameters: Parameters) -> Terms:
        scaling, x = self.scaling, self.true_covariates(parameters)
        places, gain = self.nodes.places[None], self._covariate_gain(parameters)
        if "x_true" in parameters:
            places = x + self._covariate_shift(parameters)
            places = places if gain is None else places * gain
        log_x, expected_error = self.covariate_errors.at(self.nodes.row, places)
        if self.log_gain(parameters) is not None:
            expected_error = expected_error * self.over_gain(1.0, parameters)[:, :, None]
        if gain is not None and "x_true" not in parameters:
            # The grid's steps in the true covariates shrink as the gain grows.
            log_x = log_x - backend(gain).log(gain).sum(axis=-1)
        own, factor = (
            self.departures(parameters),
            self._at_nodes(self._scatter_factor, x, parameters),
        )
        if own.scatter is not None:
            factor = own.scatter[:, :, None] * (1.0 if factor is None else factor)
        kinds = scatter_mixture(parameters, self.rows.m, factor)
        log_share, offset, scatter = self.standard_scatter(kinds)
        mean = self._at_nodes(self._mean, x, parameters) - scaling.y_center
        if own.height is not None:
            mean = mean + own.height[:, :, None]
        if own.slope is not None:
            mean = mean + (own.slope[:, :, None] * (x - scaling.x_center)[..., None, :]).sum(
                axis=-1
            )
        x, mean, expected_error = (
            variables_first(each[:, :, :, None], 1)
            for each in (
                scaling.standard_x(x),
                mean / scaling.y_scale,
                expected_error / scaling.y_scale,
            )
        )
        log_weight = log_share + variables_first((log_x + self.nodes.log_step)[..., None], 0)
        if "x_true" not in parameters and (population := population_of(parameters, scaling)):
            within = scaling.standard_x(self.population_values(parameters))[:, :, :, None]
            log_density = log_density_at(variables_first(within, 1), population, scaling.p)
            log_weight = log_weight + log_density - np.log(scaling.x_scale).sum()
        residual = self.values(parameters) - expected_error - mean - offset
        return Terms(log_weight, residual, self.error_cov(parameters), x, mean + offset, scatter)

    def _typical_variance(self, weight: np.ndarray, given: Conditioned) -> np.ndarray:
        # At a node the covariate is exact, so its uncertainty shows only between the nodes.
        mean = self.by_row(self.by_point(weight * given.margin))[:, None, None]
        between = self.by_point(weight * (given.margin - mean) ** 2)
        return super()._typical_variance(weight, given) + between

    def quadrature_errors(self, parameters: Parameters) -> Array:
        # The rule with every other node errs by the alternating sum, and the full rule by about its
        # fourth power. To that is added the share that lies on the last nodes.
        if self.nodes_per_row == 1:
            return None
        chance = self.probabilities(parameters)
        alternating = self.by_point(chance * self.nodes.parity.T[:, None])
        return alternating**4 / 8 + self.by_point(chance * self.nodes.edge.T[:, None])
