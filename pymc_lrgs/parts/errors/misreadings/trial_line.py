"""Fit a line by maximum likelihood, with one normal population and uncorrelated scatters.

This is a trial fit, which measures how much a suspected misreading of the table would matter.

The unknowns are one vector v, in standard units. Those units are set by `least_squares`, and may
differ from the model's. In order, v holds:

- the "results": m heights (the responses at the centre of x), m p slopes and m log scatters;
- the population's means, and then its log standard deviations ("widths"), in the covariates that
  are fitted. Both are 0 in the others, and the correlations are fixed at the measured ones;
- the parts' nuisance parameters, which are fitted but not reported. A `Nuisance` holds one part's.
  Its ``parameters`` converts them to fit units, and ``applied_to`` makes a model take them.

With l_i the log likelihood of point i, and P the diagonal precision of the nuisances' prior (zero
elsewhere), the fit maximises

    L(v) = sum_i l_i(v) - v' P v / 2.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.likelihood import Likelihood
from pymc_lrgs.likelihood.relation import LinearRelation
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.errors.misreadings.trial_part import Nuisance
from pymc_lrgs.spec import Spec

# These govern only the numerical search.
_MOST_STEPS = 25  # bounds the time that a fit can take
_STEP_LENGTHS = np.array([2, 1, 0.5, 0.2, 0.05, 0.01])  # of the line search, tried all at once
_LEAST_GAIN = 1e-3  # in the whole table's L. That is a step of under 0.05 sigma
_DIFFERENCE_STEP = 1e-6  # of the scores: far above rounding error, and far below any sigma
_CURVATURE_STEP = 0.5  # in sigma: a curvature is measured over the distance that matters
# Added to the information's diagonal, which is singular if the points say nothing of an unknown.
_RIDGE = 0.1
_SHRINKAGE = 0.001  # keeps the correlation matrix of collinear covariates invertible
_LEAST_SCATTER = 1e-6  # gives points that lie on a line a finite log scatter


class LeastSquares(NamedTuple):
    """The line from which a trial fit starts, in standard units."""

    scaling: Standardization
    x: np.ndarray  # (n, p), with 0 for a missing value
    x_correlation: np.ndarray  # (p, p)
    slope: np.ndarray  # (m, p)
    log_scatter: np.ndarray  # (m,)


def least_squares(table: Table, typical: np.ndarray) -> LeastSquares:
    """Fit the points that the (n,) mask ``typical`` marks. Their means and sds set the units.

    The responses are centred too, so the line needs no intercept and its heights start at 0.
    """
    values = np.ma.masked_invalid(table.values)
    centre = values[typical].mean(axis=0).filled(0)
    scale = values[typical].std(axis=0).filled(0)
    scaling = Standardization(centre, np.where(scale == 0, 1.0, scale), table.p)
    x, y = np.hsplit(scaling.standard(values).filled(0), [table.p])

    correlation = (1 - _SHRINKAGE) * x[typical].T @ x[typical] / typical.sum()
    correlation += _SHRINKAGE * np.eye(table.p)
    slope = np.linalg.lstsq(x[typical], y[typical], rcond=1e-6)[0]
    scatter = (y - x @ slope)[typical].std(axis=0).clip(_LEAST_SCATTER)
    return LeastSquares(scaling, x, correlation, slope.T, np.log(scatter))


class Estimate(NamedTuple):
    """The result of one fit."""

    vector: np.ndarray  # v at the maximum
    sigma: np.ndarray  # the standard errors of the results
    influence: np.ndarray  # (n, coordinate): what each point adds to the estimate, to first order


class TrialLine:
    """The layout of v, and the search for the maximum of L.

    ``fitted_covariates`` lists the covariates whose population is fitted. ``share`` is the fraction
    of the whole table's points that are in the fit.
    """

    def __init__(
        self,
        start: LeastSquares,
        fitted_covariates: list[int],
        nuisances: list[Nuisance],
        share: float,
    ) -> None:
        m, p = start.slope.shape
        self._scaling = start.scaling
        self._x_correlation = start.x_correlation
        self._to_covariates = np.eye(p)[fitted_covariates]  # (fitted, p)
        self._nuisances = nuisances
        self._least_gain = _LEAST_GAIN * share

        sizes = [m, m * p, m, len(fitted_covariates), len(fitted_covariates)]
        sizes += [len(nuisance.prior_precision) for nuisance in nuisances]
        ends = np.cumsum([0, *sizes])
        slices = [slice(first, last) for first, last in pairwise(ends)]
        self._heights, self._slopes, self.log_scatters, self._means, self._log_widths = slices[:5]
        self._nuisance_slices = slices[5:]
        self.results = slice(0, self.log_scatters.stop)

        self.start = np.zeros(ends[-1])
        self.start[self._slopes] = start.slope.ravel()
        self.start[self.log_scatters] = start.log_scatter
        self._prior_precision = np.zeros(ends[-1])
        for nuisance, where in zip(nuisances, self._nuisance_slices, strict=True):
            self._prior_precision[where] = nuisance.prior_precision

    def _parameters(self, vectors: np.ndarray) -> Parameters:
        """Turn (vector, coordinate) values of v into the likelihood's parameters, in fit units."""
        units = self._scaling
        slope = vectors[:, self._slopes].reshape(len(vectors), *units.slope_scale.shape)
        slope = slope * units.slope_scale
        height = units.y_center + units.y_scale * vectors[:, self._heights]
        scatter = units.y_scale * np.exp(vectors[:, self.log_scatters])
        parameters = {
            "intercept": height - slope @ units.x_center,
            "slope": slope,
            "scatter_cov": outer(scatter) * np.eye(len(units.y_scale)),
        }
        if units.p:
            mean = units.x_center + units.x_scale * (vectors[:, self._means] @ self._to_covariates)
            width = units.x_scale * np.exp(vectors[:, self._log_widths] @ self._to_covariates)
            parameters["population_mean"] = mean[:, None]
            parameters["population_cov"] = (outer(width) * self._x_correlation)[:, None]
        for nuisance, where in zip(self._nuisances, self._nuisance_slices, strict=True):
            parameters.update(nuisance.parameters(vectors[:, where]))
        return parameters

    def fit(self, spec: Spec, vector: np.ndarray) -> Estimate:
        """Climb from this vector by the method of Berndt, Hall, Hall and Hausman (1974).

        The points' scores g_i = dl_i / dv are found by forward differences. Then

            cov = (sum_i g_i g_i' + P + ridge * identity)^-1,
            step = cov (sum_i g_i - P v),
            influence of point i = cov g_i.

        The best of several multiples of the step is taken, if it raises L.
        """
        for nuisance in self._nuisances:
            spec = nuisance.applied_to(spec)
        likelihood = Likelihood(replace(spec, relation=LinearRelation(self._scaling)))

        def logp(vectors: np.ndarray) -> np.ndarray:
            return likelihood.logp(self._parameters(vectors))  # (vector, n)

        precision = self._prior_precision
        nudges = _DIFFERENCE_STEP * np.eye(len(vector) + 1, len(vector), -1)  # the first is zero
        for _ in range(_MOST_STEPS):
            nearby = logp(vector + nudges)
            here = nearby[0]
            scores = np.nan_to_num((nearby[1:] - here) / _DIFFERENCE_STEP, posinf=0, neginf=0)
            cov = np.linalg.pinv(scores @ scores.T + np.diag(precision + _RIDGE), hermitian=True)
            step = cov @ (scores.sum(axis=1) - precision * vector)

            # A full step moves no coordinate by more than one standard unit.
            tried = vector + _STEP_LENGTHS[:, None] * step / max(1, abs(step).max())
            gains = (logp(tried) - here).sum(axis=1) - (tried**2 - vector**2) @ precision / 2
            gains = np.nan_to_num(gains, nan=-np.inf)
            if gains.max() > 0:
                vector = tried[gains.argmax()]
            if gains.max() < self._least_gain:
                break
        return Estimate(vector, self._sigma_of_results(logp, vector, cov), scores.T @ cov)

    def _sigma_of_results(
        self, logp: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, cov: np.ndarray
    ) -> np.ndarray:
        """Give the results' standard errors: sigma = sqrt(diag(cov)), corrected by L's curvature.

        The scores overstate the information if the residuals have heavy tails. Let h be
        ``_CURVATURE_STEP``. The step d_k = h cov[k] / sigma_k moves result k by h sigma_k, and the
        other unknowns to their best values given that. The curvature along d_k is

            c_k = (2 L(v) - L(v + d_k) - L(v - d_k) + ridge |d_k|^2) / h^2,

        which is 1 if ``cov`` is right. The corrected error is sigma_k / sqrt(c_k), if c_k > 0.
        """
        sigma = np.sqrt(np.diag(cov))[self.results]
        steps = _CURVATURE_STEP * cov[self.results] / sigma[:, None]
        tried = vector + np.vstack([np.zeros_like(vector), steps, -steps])
        objective = logp(tried).sum(axis=1) - tried**2 @ self._prior_precision / 2
        forward, backward = objective[1:].reshape(2, -1)
        falls = 2 * objective[0] - (forward + backward)
        curvature = (falls + _RIDGE * (steps**2).sum(axis=1)) / _CURVATURE_STEP**2
        return sigma / np.sqrt(np.where(curvature > 0, curvature, 1))
