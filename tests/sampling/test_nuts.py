"""NUTS on the marginal density, against the Gibbs sampler, with which it shares no arithmetic.

NUTS is slow to sample the larger models. So they test the gradient, which is all that NUTS knows of
them, directly against the Gibbs sampler's draws.
"""

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE, fit, nuts
from support.monte_carlo import SIGMAS, assert_gibbs_follows_the_density, assert_same_posterior
from support.tables import problem, simulate

import pymc_lrgs as lrgs

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["toy", "correlated", "clusters"])
def test_the_gradient_of_each_reference_problem(name):
    assert_gibbs_follows_the_density(lrgs.model(**problem(name), population=ONE))


@pytest.mark.parametrize("name", ["faint_scatter", "noisy_x"])
def test_reference_problems(name):
    model = lrgs.model(**problem(name), population=ONE)
    idata = nuts(model)
    assert idata.sample_stats["diverging"].mean() < 0.01
    assert_same_posterior(fit(model), idata)


def test_nutpie_in_raw_units():
    data = problem("toy")
    factor = np.array([1e-12, 1e44])
    x = (data["x"] + 1e3) * factor[0]
    y = data["y"] * factor[1]
    cov = data["cov"] * np.outer(factor, factor)
    assert_gibbs_follows_the_density(lrgs.model(x, y, cov=cov))
    model = lrgs.model(x, y, cov=cov, population=ONE)
    idata = nuts(model, nuts_sampler="nutpie")
    assert_same_posterior(fit(model), idata)
    assert lrgs.summary(idata).index.tolist() == ["intercept[y]", "slope[y, x]", "scatter[y]"]


def test_gaps_limits_selection_and_outliers_together():
    data = simulate(n=60, m=2)
    data = {name: values[data["y"][:, 1] > 1.0] for name, values in data.items()}
    y = data["y"]
    first = np.array([True, False])
    y[:2] += [[4], [3]]
    y[2::7, 0] = data["x"][5] = np.nan
    upper = (y < 1.4) & first
    lower = (y > 6.0) & first
    y[upper], y[lower] = 1.4, 6.0
    assert upper.any() and lower.any()
    options = {"outliers": True, "selection": lrgs.Threshold(1.0, response=1), "population": ONE}
    model = lrgs.model(**data, upper_limit=upper, lower_limit=lower, **options)
    assert_gibbs_follows_the_density(model, draws=800)


def test_the_truncated_process_approaches_the_exact_one():
    data = simulate(n=30, size=1.0)
    exact, truncated = (
        lrgs.model(**data, population=lrgs.DirichletProcess(shape=4, rate=4, truncation=count))
        for count in (None, 10)
    )
    names = ("intercept", "slope", "scatter", "concentration")
    idata = nuts(truncated, draws=600, target_accept=0.95)
    assert_same_posterior(fit(exact), idata, names)
    assert np.isfinite(lrgs.predict(idata, 1.0, 0.5)["y_true"]).all()


def test_compare_samplers():
    with lrgs.model(**problem("toy"), population=ONE):
        options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
        table = lrgs.compare_samplers(draws=400, tune=400, nuts_sampler="pymc", **options)
        assert len(table) == 3 and (table["difference"].abs() < SIGMAS).all()
        assert (table[["gibbs_ess_per_s", "nuts_ess"]] > 100).all(axis=None)
        first = fit(pm.modelcontext(None))
        second = fit(pm.modelcontext(None), seed=2)
    second.posterior["slope"] = second.posterior["slope"] + 0.02
    assert (lrgs.compare_samplers(first, second)["difference"] < -SIGMAS).tolist() == [0, 1, 0]
