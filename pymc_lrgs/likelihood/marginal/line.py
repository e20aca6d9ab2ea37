"""The likelihood about a line, which integrates the true values out in closed form.

In a component N(mu, T) of the population, the measurements are normal with mean (mu, a + B mu) and
covariance L T L' + diag(0, Sigma) + M, where L = (I, B) and M holds the errors (Kelly 2007).

In NumPy each response is taken about the line at an anchor: the measured x where that is precise,
and else the component's mean. Any anchor gives the same density, and this one loses no digits when
the scatter and the errors are tiny.
"""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.gaussian import product, variables_first
from pymc_lrgs.likelihood.marginal.base import Marginal, Terms, Truth, after_zeros
from pymc_lrgs.likelihood.population import PopulationMixture, population_of
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.effects.group_effects import Departures
from pymc_lrgs.parts.scatter.density import scatter_mixture

VERY_WIDE = 1e10  # a variance in standard units, which stands in for a flat population


def _constant(matrix: np.ndarray) -> np.ndarray:
    return variables_first(matrix, matrix.ndim)


class LineMarginal(Marginal):
    """Under a flat population it is the density of y given x, and otherwise that of both."""

    def _population(self, parameters: Parameters) -> PopulationMixture | None:
        if "x_true" not in parameters:
            return population_of(parameters, self.scaling)
        x = self.by_row(self.scaling.standard_x(parameters["x_true"]))
        return PopulationMixture(np.zeros((1,) * 4), variables_first(x[:, :, None, None], 1), None)

    def _anchored(self, flat: bool) -> np.ndarray:
        """Mark the covariates whose measurement is the anchor, as a row of a matrix."""
        rows, p = self.rows, self.rows.p
        precise = (rows.detected & (rows.error_sd <= self.scaling.scale))[:, :p] | flat
        precise[:, list(self.scaling.once)] = False
        precise = precise[:1] if (precise == precise[0]).all() else precise
        return variables_first(1.0 * precise[:, None, None, None], 2)

    def _line(self, parameters: Parameters, own: Departures) -> tuple[Array, Array]:
        """Give each row's line: its value at the covariates' centre, and its slope."""
        scaling, (m, p) = self.scaling, self.scaling.slope_scale.shape
        slope = parameters.get("slope", np.zeros((1, m, p)))[:, None]
        y_at_center = parameters.get("intercept", np.zeros((1, m)))[:, None] - scaling.y_center
        y_at_center = y_at_center + (slope * scaling.x_center).sum(axis=-1)
        y_at_center = y_at_center if own.height is None else y_at_center + own.height
        slope = slope if own.slope is None else slope + own.slope
        parts = y_at_center / scaling.y_scale, slope / scaling.slope_scale
        return tuple(variables_first(a[:, :, None, None], a.ndim - 2) for a in parts)

    def terms(self, parameters: Parameters) -> Terms:
        p, m, population = self.rows.p, self.rows.m, self._population(parameters)
        values, errors = self.values(parameters), self.error_cov(parameters)
        log_weight, x_mean, x_cov = population or (np.zeros((1,) * 4), _constant(np.zeros(p)), None)
        if (means := self.group_means(parameters)) is not None:
            x_mean = x_mean + variables_first((means / self.scaling.x_scale)[:, :, None, None], 1)
        identity = _constant(np.eye(p + m, p))
        unscored = (np.arange(p + m) < p) & (population is None)
        if not m:
            y_mean, slope = _constant(np.zeros(0)), _constant(np.zeros((0, p)))
            own = x_mean, y_mean, None, x_cov, identity, slope
            return Terms(log_weight, values - x_mean, errors, *own, unscored)
        departures = self.departures(parameters)
        factor = None if departures.scatter is None else departures.scatter[:, :, None]
        log_share, offset, scatter = self.standard_scatter(scatter_mixture(parameters, m, factor))
        y_at_center, slope = self._line(parameters, departures)
        if not p:
            y_mean = y_at_center + offset
            return Terms(log_share, values - y_mean, errors, x_mean, y_mean, scatter)
        lower = after_zeros(slope, p, m)
        loading = identity + lower
        residual = values - after_zeros(y_at_center + offset, p, m)
        # Anchors make a graph slower to compile, and NUTS cannot use the digits that they save.
        if population is None or backend(slope, x_mean, scatter) is np:
            moved = lower * self._anchored(population is None)
            # A measured anchor brings its error into y's residual, and takes the true x out.
            residual = residual - product(moved, values[:p, None], p)[:, 0]
            errors = errors - product(moved, errors, p)
            errors = errors - product(errors, moved.swapaxes(0, 1), p)
            loading = identity + (lower - moved)
        residual = residual - product(loading, x_mean[:, None], p)[:, 0]
        y_mean = y_at_center + offset + product(slope, x_mean[:, None], p)[:, 0]
        own = x_mean, y_mean, scatter, x_cov, loading, slope
        return Terms(log_weight + log_share, residual, errors, *own, unscored)

    def draw_truth(self, rng: np.random.Generator, parameters: Parameters) -> Truth:
        if (own := self.scaling.of_population()).p and self._population(parameters) is None:
            mean, cov = own.x_center, np.diag(VERY_WIDE * own.x_scale**2)
            wide = {"population_mean": mean[None, None], "population_cov": cov[None, None]}
            parameters = {**parameters, **wide}
        return super().draw_truth(rng, parameters)
