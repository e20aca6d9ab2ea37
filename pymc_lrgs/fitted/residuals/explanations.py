"""Fit a fault to the residuals, to see how much of them it explains.

One fault often fails several checks. To tell which is the cause, the residuals e are taken as the
data of a normal regression (`WorkingModel`), which is given one more freedom at a time. The fault
that lowers the deviance most, after a penalty for its parameters, is the likeliest. What it leaves
is scored again, so that the other tests can be run on that. This only ranks and words the checks
that have failed, so it may be rough.

A *fault* is a way in which the model may be wrong, such as curvature. Of the `Residuals`,

    values         is e, as (draw, n), and z = e / sqrt(V) are its normal scores;
    variance       is the predictive variance V, and weight is 1 / sqrt(posterior mean of V);
    intrinsic      is the part of V that is from the scatter, and from_errors is the rest;
    design         (n, k) spans the changes that the fit was free to make to the mean;
    x              (n, p) holds the covariates, scaled to mean 0 and variance 1.

Each posterior draw of e gets its own fit of the mean, and all the draws share the parameters of the
variance. In this file a *deviance* is the whole of -2 log likelihood, with the log variances.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import TINY
from pymc_lrgs.inputs.table import evenly

# Both are differences in deviance, and conventions. The penalty for each further parameter is that
# of BIC at 400 points. A difference of 6 is a likelihood ratio of 20.
PENALTY = 6.0
CLEARLY_BETTER = 6.0

# A rough fit is enough, and these keep it quick.
_N_DRAWS = 3
_N_ROUNDS = 3  # of fitting the mean and then the variance
_MOST_STEPS = 40
_RANK_TOLERANCE = 1e-7  # of the least-squares fit, on columns of unit length

_MEDIAN_OF_CHI_SQUARE = 0.455  # with one degree of freedom
_LEAST_START = 0.1  # of the scatter's variance, over a typical V: near zero its gradient vanishes
_MOST_LOG_TREND = 30.0  # keeps the exponential of a trend finite
_MOST_SIGMAS = 4.0  # a covariate is clipped here, so that one far point does not set a trend


class Explanation(NamedTuple):
    """A fault, fitted to a response's residuals."""

    gain: float  # the fall in deviance, less the penalty for its parameters
    residuals: Residuals  # what it leaves
    error_factor: float = 1.0  # the fitted factor on the errors, if that is the fault
    scaled_variables: tuple[str, ...] = ()  # whose errors take that factor; empty if unclear


class Range(NamedTuple):
    """Where the search for a parameter starts, and bounds that only keep it finite."""

    start: float
    lower: float
    upper: float


def minimise(deviance: Callable[[np.ndarray], float], ranges: Sequence[Range]) -> np.ndarray:
    """Find roughly where a function of these parameters is least."""
    if not ranges:
        return np.zeros(0)
    return optimize.minimize(
        deviance,
        [limits.start for limits in ranges],
        method="L-BFGS-B",
        bounds=[(limits.lower, limits.upper) for limits in ranges],
        options={"maxiter": _MOST_STEPS, "ftol": 1e-8},
    ).x


def with_few_draws(residuals: Residuals) -> Residuals:
    """Keep only the draws that a fault is fitted to."""
    kept = evenly(len(residuals.z), _N_DRAWS)
    return replace(
        residuals,
        z=residuals.z[kept],
        variance=residuals.variance[kept],
        intrinsic=residuals.intrinsic[kept],
        york_line=None,  # drop the fitted line, which York's chi-square would be made from
    )


def least_squares_residuals(
    values: np.ndarray, design: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Take the weighted least-squares fit of an (n, k) design from each of (draw, n) values."""
    weight = np.sqrt(precision)
    weighted = design * weight[:, None]
    lengths = np.linalg.norm(weighted, axis=0).clip(TINY)
    coefficients = np.linalg.lstsq(weighted / lengths, (values * weight).T, _RANK_TOLERANCE)[0]
    return values - (design / lengths @ coefficients).T


class WorkingModel:
    """The regression e_i ~ N(design_i . beta, errors_i + intrinsic_i), by maximum likelihood.

        errors_i = (from_errors_i - scaled_i) + scaled_i exp(2 log_factor)
        intrinsic_i = typical exp(log_scatter) profile_i exp(trends_i . gamma)

    ``typical`` is the median predictive variance, and ``profile`` is the fit's own intrinsic
    variance over its mean. The parameters are:

    - log_scatter, unless the scatter is fixed. Without it, the fit's own intrinsic variance takes
      the place of typical exp(log_scatter) profile_i;
    - gamma, if there are (n, k) ``trends``: covariates along which the log variance changes;
    - log_factor, if there is an (n,) ``scaled``: the part of the errors' variance to be rescaled.

    ``ranges`` lists them by name, and each method takes their values in a dict by those names.
    """

    def __init__(
        self,
        residuals: Residuals,
        trends: np.ndarray | None = None,
        scaled: np.ndarray | None = None,
    ) -> None:
        self.residuals = residuals
        self.trends = trends
        self.scaled = 0.0 if scaled is None else scaled
        self.typical = float(np.median(residuals.weight**-2))
        self.fitted_intrinsic = residuals.intrinsic.mean(axis=0)
        floor = 1e-12 * self.typical  # makes the profile flat if the scatter is zero
        self.profile = (self.fitted_intrinsic + floor) / (self.fitted_intrinsic.mean() + floor)

        self.ranges: dict[str, Range] = {}
        if not residuals.fixed_scatter:
            # Start at the variance that the errors leave unexplained.
            robust_variance = np.median(residuals.values**2) / _MEDIAN_OF_CHI_SQUARE
            excess = (robust_variance - np.median(residuals.from_errors)) / self.typical
            self.ranges["log_scatter"] = Range(np.log(max(excess, _LEAST_START)), -12.0, 60.0)
        if trends is not None:
            for k in range(trends.shape[1]):
                self.ranges[f"gamma {k}"] = Range(0.0, -6.0, 6.0)
        if scaled is not None:
            self.ranges["log_factor"] = Range(0.0, -16.0, 8.0)

    def intrinsic(self, parameters: dict[str, float]) -> np.ndarray:
        """Give the (n,) variances intrinsic_i."""
        variance = self.fitted_intrinsic
        if "log_scatter" in parameters:
            variance = self.typical * np.exp(parameters["log_scatter"]) * self.profile
        if self.trends is not None:
            gamma = np.array([parameters[f"gamma {k}"] for k in range(self.trends.shape[1])])
            log_trend = (self.trends @ gamma).clip(-_MOST_LOG_TREND, _MOST_LOG_TREND)
            variance = variance * np.exp(log_trend)
        return variance

    def variance(self, parameters: dict[str, float]) -> np.ndarray:
        """Give the (n,) variances errors_i + intrinsic_i."""
        floor = 1e-30 * self.typical  # keeps an exact point's variance positive
        unscaled = self.residuals.from_errors - self.scaled + floor
        errors = unscaled + self.scaled * np.exp(2 * parameters.get("log_factor", 0.0))
        return errors + self.intrinsic(parameters)

    # A subclass with another distribution than the normal overrides the next three.

    def log_density(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Give the log density of (draw, n) residuals about the mean, up to a constant."""
        variance = self.variance(parameters)
        return -(e**2 / variance + np.log(variance)) / 2

    def precision(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Give the (n,) weights of the next least-squares fit of the mean."""
        return 1 / self.variance(parameters)

    def scores(self, parameters: dict[str, float], e: np.ndarray) -> np.ndarray:
        """Give the normal scores of (draw, n) residuals about the mean."""
        return e / np.sqrt(self.variance(parameters))

    def deviance(self, parameters: dict[str, float], e: np.ndarray) -> float:
        """Give -2 log likelihood, averaged over the draws, plus log_factor^2.

        If the errors are all equal, only their sum with the scatter is known. The last term then
        picks the least change to them.
        """
        mean_deviance = -2 * self.log_density(parameters, e).sum() / len(e)
        return mean_deviance + parameters.get("log_factor", 0.0) ** 2

    def fit(self, design: np.ndarray) -> tuple[dict[str, float], np.ndarray]:
        """Fit beta and the variance in turn. Give the latter's parameters, and e - design beta."""
        parameters = {name: limits.start for name, limits in self.ranges.items()}
        values = self.residuals.values
        e = values
        for _ in range(_N_ROUNDS):
            e = least_squares_residuals(values, design, self.precision(parameters, e))
            parameters = self._fit_variance(parameters, e)
        return parameters, e

    def _fit_variance(self, start: dict[str, float], e: np.ndarray) -> dict[str, float]:
        def named(vector: np.ndarray) -> dict[str, float]:
            return dict(zip(self.ranges, vector, strict=True))

        ranges = [limits._replace(start=start[name]) for name, limits in self.ranges.items()]
        return named(minimise(lambda vector: self.deviance(named(vector), e), ranges))


def refit(
    residuals: Residuals,
    *,
    columns: Sequence[np.ndarray] = (),
    trends: np.ndarray | None = None,
    frees_scatter: bool = False,
    scaled: np.ndarray | None = None,
    model: type[WorkingModel] = WorkingModel,
) -> Explanation:
    """Fit the `WorkingModel` as it is, and again with a fault allowed for.

    The fault is any of: further (n,) ``columns`` in the design; ``trends`` in the log variance,
    which also free the scatter; a free scatter; a factor on the ``scaled`` part of the errors'
    variance; or a ``model`` with another distribution. The result has the residuals of the second
    fit, and

        gain = (first deviance - second deviance) - PENALTY (number of further parameters).
    """
    residuals = with_few_draws(residuals)
    null = WorkingModel(residuals)
    null_parameters, null_e = null.fit(residuals.design)

    if frees_scatter or trends is not None:
        residuals = replace(residuals, fixed_scatter=False)
    wider = model(residuals, trends, scaled)
    design = np.column_stack([residuals.design, *columns])
    parameters, e = wider.fit(design)

    n_further = len(wider.ranges) - len(null.ranges) + len(columns)
    fall = null.deviance(null_parameters, null_e) - wider.deviance(parameters, e)
    remaining = replace(
        residuals,
        z=wider.scores(parameters, e),
        variance=np.broadcast_to(wider.variance(parameters), e.shape),
        intrinsic=np.broadcast_to(wider.intrinsic(parameters), e.shape),
        design=design,
    )
    error_factor = float(np.exp(parameters.get("log_factor", 0.0)))
    return Explanation(fall - PENALTY * n_further, remaining, error_factor)


def trend_covariates(residuals: Residuals) -> np.ndarray:
    """Give the (n, p) covariates along which a trend in the log variance is fitted."""
    return residuals.x.clip(-_MOST_SIGMAS, _MOST_SIGMAS)


def best(explanations: Iterable[Explanation]) -> Explanation:
    return max(explanations, key=lambda explanation: explanation.gain)
