"""The search for starts: chains begin in the modes that hold the posterior's mass."""

import numpy as np
import pymc as pm
import pytest
from scipy import special
from support.fitting import ONE, fit, pm_sample
from support.monte_carlo import assert_moments, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.sampling import starts

Y_ERR = 0.05
VALLEY = 0.7  # a slope that parts the two modes


def two_slopes(width, n_groups=100, size=10):
    """Simulate groups of this width in x, with a slope of 0 within them and 1 between them."""
    rng = np.random.default_rng(1)
    groups = np.arange(n_groups * size) // size
    means = rng.normal(0, 3, n_groups)
    x = rng.normal(means[groups], width)
    y = rng.normal(rng.normal(means, 0.1)[groups], 0.3)
    return {"x": x, "y": y, "y_err": Y_ERR, "groups": groups, "population": ONE}


def slope_by_quadrature(data):
    """Give a grid of slopes and their log posterior, summed over the scatter and the spread."""
    n_groups = data["groups"].max() + 1
    x = data["x"].reshape(n_groups, -1)
    y = data["y"].reshape(n_groups, -1)
    size = x.shape[1]
    slopes = np.linspace(-0.3, 1.2, 501)
    slope, scatter, spread = np.ix_(slopes, np.geomspace(0.25, 0.5, 40), np.geomspace(1e-3, 6, 120))

    def log_normal(u, v, variance, dof):
        rss = (v**2).sum() - 2 * slope * (u * v).sum() + slope**2 * (u**2).sum()
        return -rss / variance / 2 - dof / 2 * np.log(variance)

    def log_half_t(sd):  # in log sd
        return np.log(sd) - 1.5 * np.log1p((sd / y.std() / 2) ** 2 / 2)

    variance = scatter**2 + Y_ERR**2
    within = [each - each.mean(axis=1, keepdims=True) for each in (x, y)]
    between = [each.mean(axis=1) - each.mean() for each in (x, y)]
    logp = log_normal(*within, variance, x.size - n_groups)
    logp = logp + log_normal(*between, spread**2 + variance / size, n_groups - 1)
    return slopes, special.logsumexp(logp + log_half_t(scatter) + log_half_t(spread), axis=(1, 2))


def by_chain(idata, name="slope"):
    return idata.posterior[name].median("draw").values.ravel()


@pytest.fixture
def weighed(monkeypatch):
    """The modes that the search weighs."""
    modes = []
    weigh = starts.weigh_mode
    monkeypatch.setattr(starts, "weigh_mode", lambda run: modes.append(weigh(run)) or modes[-1])
    return modes


@pytest.mark.parametrize("width", [0.24, 0.3], ids=["between wins", "within wins"])
def test_pooled_groups_start_in_the_mode_that_holds_the_mass(width, weighed):
    data = two_slopes(width)
    slopes, logp = slope_by_quadrature(data)
    mass = special.softmax(logp)
    mean = mass @ slopes
    sd = np.sqrt(mass @ (slopes - mean) ** 2)
    model = lrgs.model(**data)
    assert_moments(fit(model, 300).posterior["slope"].values[..., 0, 0], mean, sd)
    # NUTS starts at the model's initial point.
    assert (distribution_of(model["slope"]).start > VALLEY) == (mean > VALLEY)

    within, between = sorted(weighed, key=lambda mode: mode.mean[1])
    log_odds = special.logsumexp(logp[slopes > VALLEY]) - special.logsumexp(logp[slopes < VALLEY])
    # It must be good to well within the 4 by which a mode is judged to be negligible.
    assert between.log_mass - within.log_mass == pytest.approx(log_odds, abs=2)


@pytest.mark.parametrize("sampler", [fit, pytest.param(pm_sample, marks=pytest.mark.slow)])
def test_chains_start_in_both_of_two_modes_that_hold_mass(sampler, weighed):
    data = two_slopes(0.279)
    slopes, logp = slope_by_quadrature(data)
    assert 0.1 < special.softmax(logp)[slopes > VALLEY].sum() < 0.9
    idata = sampler(lrgs.model(**data), 100, tune=200)
    assert sorted(by_chain(idata) > VALLEY) == [False, True]
    assert len(weighed) == 2  # once for all chains
    assert "separate modes" in lrgs.diagnose(idata).loc["convergence", "advice"]


def test_groups_with_one_slope_need_no_search(weighed):
    data = two_slopes(0.5, n_groups=20)
    data["y"] = np.random.default_rng(0).normal(data["x"] + data["groups"] % 3, 0.3)
    fit(lrgs.model(**data), 1, chains=1)
    assert not weighed


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.2, 0.36], ids=["between wins", "within wins"])
@pytest.mark.parametrize("kind", ["noisy x", "outliers", "curve", "traced slope"])
def test_the_groups_mode_is_found_beside_other_features(kind, width):
    rng = np.random.default_rng(0)
    data = two_slopes(width, n_groups=60)
    slopes, logp = slope_by_quadrature(data)
    data |= {
        "noisy x": {"x": rng.normal(data["x"], 0.1), "x_err": 0.1},
        "outliers": {"y": rng.normal(data["y"], 30 * (rng.random(600) < 0.05)), "outliers": True},
        "curve": {"relation": lrgs.Polynomial(2)},
        "traced slope": {"priors": lrgs.Priors(slope=pm.Laplace.dist(0, 3))},
    }[kind]
    found = by_chain(fit(lrgs.model(**data), 50, tune=200))
    assert ((found > VALLEY) == (slopes[logp.argmax()] > VALLEY)).all()


@pytest.mark.slow
def test_no_chain_takes_whole_groups_for_outliers():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(20), 50)
    x = rng.normal(size=1000)
    y = rng.normal(rng.normal(0, 3, 20)[groups] + x, np.where(rng.random(1000) < 0.1, 0.6, 0.1))
    model = lrgs.model(x, y, y_err=0.03, outliers=True, groups=groups, population=ONE)
    idata = fit(model, 50, tune=200, chains=6)
    for chain in range(6):
        assert sigmas_off(idata.sel(chain=[chain]), "outlier_fraction", 0.1) < 4
    assert by_chain(idata, "outlier_fraction").max() < 0.2


@pytest.mark.slow
def test_chains_start_at_both_of_two_equal_breaks():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 60)
    y = rng.normal(np.minimum(x, 1), Y_ERR)
    options = {"y_err": Y_ERR, "relation": lrgs.BrokenLine(), "population": ONE}
    idata = fit(lrgs.model(np.r_[x, -x], np.r_[y, -y], **options), 50)
    assert sorted(np.sign(by_chain(idata, "break_point"))) == [-1, 1]


@pytest.mark.slow
def test_every_chain_finds_a_short_period():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 30, 80)
    period = rng.uniform(1, 8)
    y = rng.normal(np.sin(2 * np.pi * x / period + 1), 0.4)

    def wave(x):
        angle = 2 * np.pi * x / pm.Uniform("period", 0.8, 10)
        return pm.Normal("a", 0, 2) * pm.math.sin(angle) + pm.Normal("b", 0, 2) * pm.math.cos(angle)

    model = lrgs.model(x, y, y_err=0.3, relation=lrgs.Curve(wave), population=lrgs.Uniform())
    found = by_chain(fit(model, 50, seed=0, chains=4), "period")
    assert (abs(30 / found - 30 / period) < 0.25).all()  # a quarter of a cycle over the data
