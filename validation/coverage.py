"""Bias and coverage under every default, at a fixed truth."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

import pymc_lrgs as lrgs

N_POINTS = 100
TRUTH = {"slope": 0.5, "scatter": 0.75}
_QUANTILES = stats.norm.cdf([-1.96, -1, 0, 1, 1.96])


def quantiles(error_ratio: float, seed: np.random.SeedSequence) -> np.ndarray:
    """(method, parameter, quantile) for one simulated data set."""
    rng = np.random.default_rng(seed)
    # Skewed, so that the population is not one of the model's own.
    x_true = (rng.gamma(8, size=N_POINTS) - 8) / np.sqrt(8)
    y_true = rng.normal(1 + TRUTH["slope"] * x_true, TRUTH["scatter"])
    spreads = np.array([[1], [np.hypot(*TRUTH.values())]])
    x_err, y_err = error_ratio * spreads * rng.uniform(0.7, 1.3, (2, N_POINTS))
    x, y = rng.normal(x_true, x_err), rng.normal(y_true, y_err)

    model = lrgs.model(x, y, x_err=x_err, y_err=y_err)
    posterior = lrgs.sample(model, 400, 200, 1, 1, rng, progressbar=False).posterior
    line, dof = stats.linregress(x, y), N_POINTS - 2
    squares = ((y - line.intercept - line.slope * x) ** 2).sum()
    least_squares = [
        stats.t.ppf(_QUANTILES, dof, line.slope, line.stderr),
        np.sqrt(squares / stats.chi2.isf(_QUANTILES, dof)),
    ]
    return np.array([[np.quantile(posterior[name], _QUANTILES) for name in TRUTH], least_squares])


def scores(found: np.ndarray, truth: float) -> list[str]:
    """From (data set, quantile): the median bias, and the coverage at 68% and 95%."""
    covered = [((found[:, a] < truth) & (truth < found[:, b])).mean() for a, b in ((1, 3), (0, 4))]
    return [f"{np.median(found[:, 2]) - truth:+.3f}", *(f"{share:.0%}" for share in covered)]


def survey_scores(setting: tuple[Callable, dict], seed: np.random.SeedSequence) -> np.ndarray:
    """For each true value: its median's error, its spread, and whether it covers.

    ``setting`` is a function from ``surveys``, and any changes to the defaults of ``model``.
    """
    (survey, changes), rng = setting, np.random.default_rng(seed)
    data, truth = survey(rng)
    if "given" in changes:
        data["selection"] = replace(data["selection"], given=changes["given"])
    model = lrgs.model(**data, population=changes.get("population", lrgs.GaussianMixture()))
    idata = lrgs.sample(model, 400, 200, 1, 1, rng, progressbar=False)
    draws = np.hstack([idata.posterior[name].values.reshape(400, -1) for name in truth])
    low, median, high = np.quantile(draws - np.hstack([*truth.values()]), [0.025, 0.5, 0.975], 0)
    covers = (low < 0) & (high > 0)
    # No interval reaches a true spread of zero. It counts if the summary gives an upper limit.
    if not truth.get("intercept_spread", np.ones(1)).all():
        flag = lrgs.summary(idata).loc["intercept_spread[y]", "flag"]
        covers[list(truth).index("intercept_spread")] = "upper limit" in flag
    return np.array([median, draws.std(axis=0), covers])
