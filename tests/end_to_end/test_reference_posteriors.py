"""Posteriors against references made by other programs, and against closed forms."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit, pm_sample
from support.marks import slow_except
from support.monte_carlo import assert_converged, assert_moments, assert_same_posterior, series
from support.tables import REFERENCE, SIMULATED, problem, simulate

import pymc_lrgs as lrgs


@pytest.mark.parametrize("collapse", [True, False])
@pytest.mark.parametrize("name", slow_except(REFERENCE, "toy", "correlated"))
def test_reference_posterior(name, collapse):
    reference = REFERENCE[name]
    prior = reference["scatter_prior"]
    priors = lrgs.Priors.lrgs(
        scatter=lrgs.InverseWishart(prior["scale_times_identity"], prior["dof"])
    )
    model = lrgs.model(**problem(name), population=ONE, priors=priors)
    idata = pm_sample(model, 3000, collapse=collapse)
    for (variable, i), draws in series(idata).items():
        mean, sd = (np.ravel(reference[variable][moment])[i] for moment in ("mean", "sd"))
        assert_moments(draws, mean, sd, reference["min_ess"])


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATED)
def test_defaults_mix_well(name, caplog):
    with lrgs.model(**problem(name)), caplog.at_level(logging.INFO, "pymc"):
        idata = pm.sample(step=lrgs.LRGSGibbs(), random_seed=1, cores=1, progressbar=False)
    assert_converged(idata, least_ess=idata.posterior["slope"][..., 0, 0].size / 2)
    assert "rhat" not in caplog.text and "effective sample" not in caplog.text
    assert not az.summary(idata).isna().any(axis=None)


@pytest.mark.parametrize(
    ("x_factor", "x_shift", "y_factor"), [(1, 0, 1e44), (1e-12, 0, 1), (1, 1e6, 1)]
)
def test_units_change_nothing_else(x_factor, x_shift, y_factor):
    data = simulate(p=2, m=2)
    factors = np.repeat([x_factor, y_factor], 2)
    cov = data["cov"] * np.outer(factors, factors)
    changed = fit(lrgs.model(data["x"] * x_factor + x_shift, data["y"] * y_factor, cov=cov), seed=2)
    post = changed.posterior
    post["intercept"] = (post["intercept"] + x_shift * post["slope"].sum("covariate")) / y_factor
    post["slope"] = post["slope"] * x_factor / y_factor
    post["scatter"] = post["scatter"] / y_factor
    assert_same_posterior(changed, fit(lrgs.model(**data)))


def binned():
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=150)
    return x, 1 + 2 * x + rng.normal(size=150)


def test_repeated_exact_covariates_give_least_squares():
    x, y = binned()
    line = stats.linregress(x, y)
    # The prior is nearly flat in the scatter, which gives a t with n - 3 degrees of freedom.
    slope = fit(lrgs.model(x, y), 5000).posterior["slope"].values[..., 0, 0]
    assert_moments(slope, line.slope, line.stderr * np.sqrt(148 / 145))


def test_an_unfloored_mixture_that_collapses_says_so():
    with pytest.raises(RuntimeError, match="collapsed to zero width"):
        fit(lrgs.model(*binned(), priors=lrgs.Priors.linmix()))


def test_the_papers_scatter_prior_warns_and_its_collapse_is_named():
    with pytest.warns(UserWarning, match="improper"):
        model = lrgs.model(**problem("correlated"), population=ONE, priors=lrgs.Priors.lrgs())
    with pytest.raises(RuntimeError, match="collapsed to a singular matrix"):
        fit(model, 50_000)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "intercept"), [(2, True), (2, False), (0, True)])
@pytest.mark.filterwarnings("ignore:With two or more responses")
def test_exact_data_give_multivariate_regression(p, intercept):
    data = simulate(n=25, p=2, m=2)
    n = 25
    m = 2
    x = data["x"][:, :p] + 3
    y = data["y"]
    model = lrgs.model(x if p else None, y, intercept=intercept, priors=lrgs.Priors.lrgs())
    post = fit(model, 6000).posterior
    design = np.hstack([np.ones((n, int(intercept))), x])
    best = np.linalg.lstsq(design, y)[0]
    scatter = stats.invwishart(n - 1 - design.shape[1], (y - design @ best).T @ (y - design @ best))
    sd = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), np.diag(scatter.mean())))
    assert ("intercept" in post, "slope" in post) == (intercept, p > 0)
    for r in range(m):
        drawn = [post["intercept"].values[..., r]] if intercept else []
        drawn += [post["slope"].values[..., r, j] for j in range(p)]
        for j, draws in enumerate(drawn):
            assert_moments(draws, best[j, r], sd[j, r])
        for t in range(m):
            draws = post["scatter_cov"].values[..., r, t]
            assert_moments(draws, scatter.mean()[r, t], np.sqrt(scatter.var()[r, t]))


def test_scatter_a_ten_millionth_of_the_range_loses_no_digits():
    rng = np.random.default_rng(0)
    epoch = np.arange(80.0)
    time = 2455000 + 35 * epoch + 1e-4 * rng.normal(size=80)
    line = stats.linregress(epoch, time - 2455000 - 35 * epoch)
    slope = fit(lrgs.model(epoch, time, y_err=2e-5)).posterior["slope"].values[..., 0, 0]
    assert_moments(slope - 35, line.slope, line.stderr * np.sqrt(78 / 75))
