"""Comparisons of draws. Every tolerance is a multiple of a Monte Carlo error."""

from unittest.mock import patch

import numpy as np
from scipy import special, stats

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import bulk_ess, mcse, r_hat
from pymc_lrgs.parts.populations.kernels.mixture import MixtureUpdates
from support.graphs import run
from validation.reported import REPORTED

# A few thousand comparisons are made in all, and each passes this with probability 1 - 7e-6.
SIGMAS = 4.5


def series(idata, names=REPORTED):
    """Each scalar's (chain, draw) array, by name and flat index."""
    found = {name: idata.posterior[name].values for name in names if name in idata.posterior}
    return {
        (name, i): one
        for name, array in found.items()
        for i, one in enumerate(np.moveaxis(array.reshape(*array.shape[:2], -1), -1, 0))
    }


def mcse_of_sd(draws):
    return mcse(((draws - draws.mean()) / draws.std()) ** 2) * draws.std() / 2


def assert_moments(draws, mean, sd, reference_ess=np.inf, rounding=0.0):
    """The reference has the same shape, so its errors are ours rescaled to its sample size."""
    inflation = np.sqrt(1 + bulk_ess(draws) / reference_ess)
    assert abs(draws.mean() - mean) < SIGMAS * inflation * mcse(draws) + rounding
    assert abs(draws.std() - sd) < SIGMAS * inflation * mcse_of_sd(draws) + rounding


def assert_same_posterior(first, second, names=REPORTED):
    ours = series(first, names)
    theirs = series(second, names)
    assert ours
    for key, a in ours.items():
        b = theirs[key]
        assert min(bulk_ess(a), bulk_ess(b)) > 100, key
        assert abs(a.mean() - b.mean()) < SIGMAS * np.hypot(mcse(a), mcse(b)), key
        assert abs(a.std() - b.std()) < SIGMAS * np.hypot(mcse_of_sd(a), mcse_of_sd(b)), key


def assert_converged(idata, least_ess=400, names=REPORTED):
    for key, draws in series(idata, names).items():
        assert r_hat(draws) < 1.01, key
        assert bulk_ess(draws) >= least_ess, key


def largest_change(before, after):
    """Give, in sigma, the most that any (replicate, statistic) column's distribution changes."""
    # Ranks tame the priors' heavy tails. Their squares test the spread.
    ranks = stats.rankdata(np.vstack([before, after]), axis=0).reshape(2, *before.shape)
    ranks = ranks / len(before) - 1
    change = np.hstack([ranks[1] - ranks[0], ranks[1] ** 2 - ranks[0] ** 2])
    moves = change.std(0) > 0
    assert moves.mean() > 0.9
    return np.abs(change.mean(0)[moves] / change.std(0)[moves]).max() * np.sqrt(len(change))


def sigmas_off(idata, name, truth):
    draws = idata.posterior[name].values
    return np.abs((draws.mean((0, 1)) - truth) / draws.std((0, 1))).max()


def assert_on_grid(idata, log_posterior, **fixed):
    """Against quadrature of ``log_posterior(intercept, slope, scatter)``."""
    names = ("intercept", "slope", "scatter")
    draws = {name: series(idata, [name])[name, 0] for name in names if name not in fixed}
    axes = {name: np.array([value]) for name, value in fixed.items()}
    for name, values in draws.items():
        low, high = values.mean() + 7 * values.std() * np.array([-1, 1])
        edges = np.linspace(max(low, 0) if name == "scatter" else low, high, 33)
        axes[name] = (edges[1:] + edges[:-1]) / 2
    grid = dict(zip(names, np.meshgrid(*(axes[name] for name in names)), strict=True))
    mass = special.softmax(log_posterior(*(values[..., None] for values in grid.values())))
    for name, values in draws.items():
        mean = (mass * grid[name]).sum()
        assert_moments(values, mean, np.sqrt((mass * (grid[name] - mean) ** 2).sum()))


def assert_gibbs_follows_the_density(model, seed=0, draws=400, compiled=False):
    """Stein's identities: the score has mean zero, and covariance -1 with its own coordinate.

    They need draws of the whole density, so a mixture's components are left unsorted. The score
    is evaluated as written, which is quickest, or else ``compiled`` as it is for NUTS.
    """
    step = lrgs.LRGSGibbs(model=model, rng=seed)
    point = model.initial_point()
    points = []
    with patch.object(MixtureUpdates, "before_record", return_value=[]):
        for i in range(200 + draws):
            step.tune = i < 200
            points.append(point := step.step(point)[0])
    slopes = model.dlogp([model.values_to_rvs[variable] for variable in step.vars])

    def as_written(point):
        return run([slopes], {v: point[v.name] for v in model.value_vars})[0]

    score_at = model.compile_fn(slopes, inputs=model.value_vars) if compiled else as_written
    score = np.array([score_at(each) for each in points[200:]])
    place = np.array(
        [np.hstack([each[v.name].ravel() for v in step.vars]) for each in points[200:]]
    )
    for series in np.hstack([score, 1 + score * (place - place.mean(axis=0))]).T:
        assert abs(series.mean()) < SIGMAS * mcse(series[None])
