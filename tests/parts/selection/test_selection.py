"""Selection: against quadrature, and on samples selected the way that surveys select them."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import SIGMAS, assert_converged, assert_on_grid, sigmas_off

import pymc_lrgs as lrgs
from validation import coverage, surveys


def test_a_soft_selection_matches_quadrature():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=300)
    limit = rng.uniform(1.5, 2.5, 300)
    x = rng.normal(truth, 0.5)
    y = rng.normal(2 + truth, np.hypot(0.6, 0.3))
    kept = rng.normal(y, 0.2) > limit
    x = x[kept]
    y = y[kept]
    limit = limit[kept]
    options = {"population": ONE, "priors": lrgs.Priors.lrgs()}
    model = lrgs.model(x, y, x_err=0.5, y_err=0.3, selection=lrgs.Threshold(limit, 0.2), **options)
    known = {"population_mean": np.zeros((1, 1)), "population_cov": np.ones((1, 1, 1))}

    def log_posterior(a, b, s):
        given_x = stats.norm.logpdf(y, a + b * 0.8 * x, np.sqrt(s**2 + 0.09 + 0.2 * b**2))
        return (given_x - stats.norm.logsf(limit, a, np.sqrt(b**2 + s**2 + 0.09 + 0.04))).sum(-1)

    assert_on_grid(fit(pm.do(model, known), 4000), log_posterior)


def test_selection_corrects_malmquist_bias():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=1600)
    x = rng.normal(truth, 0.2)
    y = rng.normal(2 + truth, np.hypot(0.6, 0.2))
    data = {"x": x[y > 2], "y": y[y > 2], "x_err": 0.2, "y_err": 0.2, "population": ONE}
    assert sigmas_off(fit(lrgs.model(**data)), "slope", 1) > 5
    corrected = fit(lrgs.model(**data, selection=lrgs.Threshold(2.0, given=[])))
    assert_converged(corrected)
    assert sigmas_off(corrected, "slope", 1) < 3


@pytest.mark.parametrize("side", ["above", "below"])
def test_a_flux_limit_at_exact_distances_is_truncated_regression(side):
    rng = np.random.default_rng(0)
    sign = 1 if side == "above" else -1
    z = rng.uniform(0.1, 1, 600)
    y = rng.normal(0, np.hypot(0.5, 0.05), 600)
    limit = 2 * np.log10(z) + 0.6
    z, y, limit = (each[y > limit] for each in (z, y, limit))
    # One limit lies 60 sigma above the line, where the chance of selection underflows.
    limit[0], y[0] = 30.0, 30.01
    cut = lrgs.Threshold(sign * limit, side=side)
    idata = fit(lrgs.model(z, sign * y, y_err=0.05, selection=cut, priors=lrgs.Priors.lrgs()), 4000)

    def log_posterior(a, b, s):
        line = stats.norm(sign * (a + b * z), np.hypot(s, 0.05))
        return (line.logpdf(y) - line.logsf(limit)).sum(-1)

    assert_on_grid(idata, log_posterior)
    assert sigmas_off(idata, "slope", 0) < 3


@pytest.mark.slow
def test_a_noisy_given_covariate_matches_quadrature():
    rng = np.random.default_rng(0)
    weight = [0.4, 0.6]
    mean = [-1.0, 1.0]
    variance = [0.3, 0.6]
    x = rng.normal(size=250)
    y = rng.normal(2 + x, 0.8)
    x, y = x[y > 1.5 + x / 2], y[y > 1.5 + x / 2]
    options = {"population": lrgs.GaussianMixture(2), "priors": lrgs.Priors.lrgs()}
    cut = lrgs.Threshold(1.5 + x / 2, given="x")
    model = lrgs.model(x, y, cov=[[0.25, 0.05], [0.05, 0.09]], selection=cut, **options)
    known = {"population_weight": np.array(weight), "population_mean": np.reshape(mean, (2, 1))}
    known["population_cov"] = np.reshape(variance, (2, 1, 1))

    def log_posterior(a, b, s):
        density = chance = 0
        for w, mu, t in zip(weight, mean, variance, strict=True):
            gain = (b * t + 0.05) / (t + 0.25)
            share = w * stats.norm.pdf(x, mu, np.sqrt(t + 0.25))
            spread = np.sqrt(b * b * t + s * s + 0.09 - gain**2 * (t + 0.25))
            line = stats.norm(a + b * mu + gain * (x - mu), spread)
            density = density + share * line.pdf(y)
            chance = chance + share * line.sf(1.5 + x / 2)
        return np.log(density / chance).sum(-1)

    assert_on_grid(fit(pm.do(model, known, prune_vars=True), 4000), log_posterior)


@pytest.mark.slow
@pytest.mark.parametrize("population", [ONE, lrgs.GaussianMixture(3)], ids=["one", "three"])
def test_a_uniform_covariate_with_a_constant_cut_is_unbiased(population):
    setting = (surveys.constant_cut, {"population": population})
    seeds = range(30)
    error, spread, _ = np.array([coverage.survey_scores(setting, s) for s in seeds]).mean(axis=0)
    assert (abs(error) < SIGMAS * spread / np.sqrt(len(seeds))).all()
