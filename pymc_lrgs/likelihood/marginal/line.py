"""The likelihood about a line y = a + B x, which integrates the true values out in closed form.

In a component N(mu, T) of the population, the measurements are normal with

    mean (mu, a + B mu),        covariance L T L' + diag(0, Sigma) + M,

where L = (I; B), Sigma is the scatter's covariance and M is the errors' (Kelly 2007).
If the relation has interactions with exact covariates, each row has a B of its own.

A change of variables leaves that density as it is: from the measured y, subtract B times some of
the measured covariates. Their true values then drop out of y's residual, and their errors come in.
Done for the precise covariates, this loses no digits when the scatter and the errors are tiny. Done
for all, it gives the density of y given x under a flat population. In symbols, let D be diagonal,
with 1 for each covariate that is subtracted and 0 for the others. The measurements are multiplied
by I - S, whose determinant is 1:

    S = [[0, 0], [B D, 0]],    L -> (I; B - B D),    M -> (I - S) M (I - S)'.

`Terms` has one normal density for each row, component and scatter component. Its covariance is
error_cov + diag(0, scatter_cov) + loading x_cov loading', and ``residual`` is the measurements less
their mean. A measurement that is ``unscored`` has no density of its own.

`Additions` holds what random effects do to each point, in fit units. ``covariates`` is added to mu,
``height`` to the line's value at the centre of x, and ``slope`` to B. ``scatter`` multiplies the
scatter's standard deviations, and ``width`` those of T.

The terms' arrays have the axes of variables first, and then (draw, component, scatter component,
row). `from_rows` and `variables_first` make that layout, given the number of axes of variables.
The last argument of `product` and `times_vector` is the length of the axis that is summed over.
"""

import numpy as np

from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.gaussian import (
    from_rows,
    log_of_one,
    product,
    times_vector,
    variables_first,
)
from pymc_lrgs.likelihood.marginal.base import Marginal, Measurements
from pymc_lrgs.likelihood.marginal.terms import Terms, after_zeros
from pymc_lrgs.likelihood.marginal.truth import Truth
from pymc_lrgs.likelihood.population import (
    PopulationMixture,
    has_flat_population,
    has_own_components,
    has_true_covariates,
    population_of,
    with_widths,
)
from pymc_lrgs.matrices import Array

VERY_WIDE = 1e10  # a variance in standard units, which stands in for a flat population


def _constant(array: np.ndarray) -> np.ndarray:
    """Lay out a vector or matrix that is the same in every term."""
    return variables_first(array, array.ndim)


class LineMarginal(Marginal):
    """Under a flat population it is the density of y given x, and otherwise that of both."""

    def _population(self, parameters: Parameters, additions: Additions) -> PopulationMixture:
        """Give each row's mixture. True covariates that are known make one of no width."""
        scaling = self.scaling
        if has_true_covariates(parameters):
            x = self.rows.by_row(scaling.standard_x(parameters["x_true"]))
            population = PopulationMixture(log_of_one(), from_rows(x, 1), cov=None)
        else:
            # Under a flat population the mean drops out of the density, so any will do.
            flat = PopulationMixture(log_of_one(), _constant(np.zeros(self.table.p)), cov=None)
            population = population_of(parameters, scaling) or flat
        if has_own_components(parameters):
            population = self._with_own_factors(population, parameters)
        population = with_widths(population, additions.width)
        if additions.covariates is None:
            return population
        added = from_rows(additions.covariates / scaling.x_scale, 1)
        return population._replace(mean=population.mean + added)

    def _with_own_factors(
        self, population: PopulationMixture, parameters: Parameters
    ) -> PopulationMixture:
        """Multiply the weight of each point's own component by that point's factor."""
        component_of_point = from_rows(self.rows.by_row(parameters["own_component"]), 0)
        log_factor = from_rows(self.rows.by_row(parameters["own_log_factor"]), 0)
        components = np.arange(population.log_weight.shape[1])[:, None, None]
        is_member = component_of_point == components
        log_weight = population.log_weight + np.where(is_member, log_factor, 0.0)
        return population._replace(log_weight=log_weight)

    def _line(self, parameters: Parameters, additions: Additions) -> tuple[Array, Array]:
        """Give each row's a and B in standard units, where a is the height at the centre of x."""
        scaling = self.scaling
        line = self.relation.standard_line(parameters)
        height = line.height[:, None]
        slope = line.slope[:, None]
        for t, (j, k) in enumerate(self.relation.slope_changes):
            # The slope on covariate j gains the interaction times the row's exact covariate k.
            exact = scaling.standard(self.table.values)[:, k]
            change = line.interaction[:, None, :, t] * exact[:, None]  # (draw, row, m)
            slope = slope + change[..., None] * np.eye(scaling.p)[j]
        if additions.height is not None:
            height = height + additions.height / scaling.y_scale
        if additions.slope is not None:
            slope = slope + additions.slope / scaling.slope_scale
        return from_rows(height, 1), from_rows(slope, 2)

    def _subtracted_covariates(self, flat: bool) -> np.ndarray:
        """Mark with 1 the covariates in the change of variables, as a (1, p) matrix by row.

        This is the diagonal of D. A covariate is *precise* if it is detected, and its error is at
        most one standard unit. Any choice of D gives the same density, unless the population is
        flat.
        """
        table = self.table
        precise = table.detected & (table.error_sd <= self.scaling.scale)
        subtracted = precise[:, : table.p] | flat
        # A covariate that is measured once for many points is stored as missing in their rows.
        subtracted[:, list(self.scaling.once)] = False
        if (subtracted == subtracted[0]).all():
            subtracted = subtracted[:1]  # one row serves for all, which is faster
        return variables_first(subtracted[:, None, None, None].astype(float), 2)

    def terms(self, parameters: Parameters, measured: Measurements, additions: Additions) -> Terms:
        p = self.table.p
        m = self.table.m
        flat = has_flat_population(parameters)
        population = self._population(parameters, additions)
        identity = _constant(np.eye(p + m, p))  # (I; 0)
        unscored = (np.arange(p + m) < p) & flat
        if not m:
            return Terms(
                log_weight=population.log_weight,
                residual=measured.values - population.mean,
                error_cov=measured.cov,
                x_mean=population.mean,
                y_mean=_constant(np.zeros(0)),
                x_cov=population.cov,
                loading=identity,
                slope=_constant(np.zeros((0, p))),
                unscored=unscored,
            )

        factor = None if additions.scatter is None else additions.scatter[:, :, None]
        scatter = self.densities.scatter(parameters, factor).standardised(self.scaling.y_scale)
        height, slope = self._line(parameters, additions)
        height = height + scatter.offset
        if not p:
            return Terms(
                log_weight=scatter.log_weight,
                residual=measured.values - height,
                error_cov=measured.cov,
                x_mean=population.mean,
                y_mean=height,
                scatter_cov=scatter.cov,
            )

        padded_slope = after_zeros(slope, p, m)  # (0; B)
        loading = identity + padded_slope
        residual = measured.values - after_zeros(height, p, m)
        error_cov = measured.cov
        # The change makes a graph larger, and NUTS cannot use the digits that it saves.
        if flat or backend(slope, population.mean, scatter.cov) is np:
            # The new variables are (I - S) times the old, so M becomes (I - S) M (I - S)'.
            subtracted = padded_slope * self._subtracted_covariates(flat)  # S's first p columns
            residual = residual - times_vector(subtracted, measured.values[:p], p)
            error_cov = error_cov - product(subtracted, error_cov, p)
            error_cov = error_cov - product(error_cov, subtracted.swapaxes(0, 1), p)
            loading = identity + (padded_slope - subtracted)
        return Terms(
            log_weight=population.log_weight + scatter.log_weight,
            residual=residual - times_vector(loading, population.mean, p),
            error_cov=error_cov,
            x_mean=population.mean,
            y_mean=height + times_vector(slope, population.mean, p),
            scatter_cov=scatter.cov,
            x_cov=population.cov,
            loading=loading,
            slope=slope,
            unscored=unscored,
        )

    def draw_truth(self, rng: np.random.Generator, parameters: Parameters) -> Truth:
        """Draw the true values given the measurements. A very wide normal replaces a flat prior."""
        units = self.scaling.of_population()
        if units.p and has_flat_population(parameters):
            wide = {
                "population_mean": units.x_center[None, None],
                "population_cov": np.diag(VERY_WIDE * units.x_scale**2)[None, None],
            }
            parameters = {**parameters, **wide}
        return super().draw_truth(rng, parameters)
