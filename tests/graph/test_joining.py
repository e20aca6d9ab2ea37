"""Several regressions in one PyMC model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from support.fitting import ONE, fit, pm_sample
from support.monte_carlo import assert_moments, assert_same_posterior
from support.tables import simulate

import pymc_lrgs as lrgs


def subsample(seed, slope=1.0, n=30):
    rng = np.random.default_rng(seed)
    x = rng.normal(10 + seed, 1, n)
    return {"x": x, "y": rng.normal(seed + slope * x, 0.5), "y_err": 0.2, "population": ONE}


def slope_likelihood(data, slopes):
    """With a flat intercept and a flat scatter integrated out."""
    x, y = (data[name] - data[name].mean() for name in "xy")
    squares = ((y - slopes[:, None] * x) ** 2).sum(1)[:, None]
    variance = np.linspace(0.001, 3, 1500) ** 2 + 0.04
    return special.logsumexp(-squares / variance / 2 - (len(x) - 1) / 2 * np.log(variance), axis=1)


def assert_on_line(draws, places, log_density):
    mass = special.softmax(log_density)
    assert_moments(draws, mass @ places, np.sqrt(mass @ (places - mass @ places) ** 2))


@pytest.mark.slow
def test_independent_regressions_are_what_each_is_alone(tmp_path):
    tables = {"a": simulate(0), "b": simulate(1, n=45, p=2, m=2)}
    with pm.Model() as model:
        for name, data in tables.items():
            lrgs.model(**data, population=ONE, name=name)
        with pytest.raises(ValueError, match="name: the model already has"):
            lrgs.model(**data, name="a")
        assert lrgs.model(**data).parent is None
    fit(model).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    assert idata.posterior["b::slope"].dims == ("chain", "draw", "b::response", "b::covariate")
    for name, data in tables.items():
        alone = fit(lrgs.model(**data, population=ONE), seed=2)
        for variable in ("intercept", "slope", "scatter"):
            idata.posterior[variable] = idata.posterior[f"{name}::{variable}"]
        assert_same_posterior(alone, idata, ("intercept", "slope", "scatter"))
        assert lrgs.summary(idata, name=name).index.equals(lrgs.summary(alone).index)
        assert lrgs.true_values(idata, name=name).sizes["point"] == len(data["x"])
        assert lrgs.diagnose(idata, name=name)["passed"].all()
        assert np.ravel(lrgs.plot_fit(idata, name=name))[0].has_data()
    with pytest.raises(ValueError, match=r"name: .*'a', 'b'"):
        lrgs.summary(idata)


def test_a_tie_needs_the_model_that_it_is_to():
    with pm.Model():
        slope = pm.Normal("slope")
        for prior in (slope, 2 * slope, pm.Normal.dist(slope, 1), pm.Laplace.dist(slope, 1)):
            with pytest.raises(ValueError, match=r"priors: slope depends on slope.*name="):
                lrgs.model(**subsample(0), priors=lrgs.Priors(slope=prior))
        inner = lrgs.model(**subsample(0), priors=lrgs.Priors(slope=slope), name="a")
    with pytest.raises(ValueError, match="of the enclosing model"):
        lrgs.sample(inner)


def test_data_in_a_prior_are_read_when_it_is_sampled():
    with pm.Model():
        priors = lrgs.Priors(slope=pm.Normal.dist(pm.Data("mu", 0.0), 0.001))
        model = lrgs.model(**subsample(0), priors=priors)
        pm.set_data({"mu": 5.0})
    assert fit(model).posterior["slope"].mean() == pytest.approx(5, abs=0.001)


@pytest.mark.slow
def test_a_shared_slope_matches_quadrature():
    tables = [subsample(0), subsample(1, 1.3)]
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 3)
        for name, data in zip("ab", tables, strict=True):
            lrgs.model(**data, priors=lrgs.Priors.lrgs(slope=slope), name=name)
    idata = pm_sample(model, tune=300)
    slopes = np.linspace(0, 2, 400)
    log_density = stats.norm.logpdf(slopes, 0, 3) + sum(slope_likelihood(t, slopes) for t in tables)
    assert_on_line(idata.posterior["slope"].values, slopes, log_density)
    row = lrgs.summary(idata, name="b").loc["slope[y, x]"]
    assert row["median"] == pytest.approx(idata.posterior["slope"].median().item())


@pytest.mark.slow
def test_slopes_from_a_common_distribution_stay_conjugate_and_match_quadrature():
    tables = [subsample(0), subsample(1, 1.3)]
    with pm.Model() as model:
        priors = lrgs.Priors.lrgs(
            slope=pm.Normal.dist(pm.Normal("mean", 0, 3), pm.HalfNormal("spread", 0.3))
        )
        for name, data in zip("ab", tables, strict=True):
            lrgs.model(**data, priors=priors, name=name)
    idata = pm_sample(model, 1500, tune=300)
    slopes = np.linspace(0.3, 2, 200)
    assert "diverging" not in idata.sample_stats
    spreads = np.linspace(0.005, 1.495, 150)
    first, second = (slope_likelihood(t, slopes) for t in tables)
    pairs = np.stack(np.meshgrid(slopes, slopes, indexing="ij"), -1)
    joint = np.array(
        [stats.multivariate_normal(cov=9 + s * s * np.eye(2)).logpdf(pairs) for s in spreads]
    )
    joint += first[:, None] + second + stats.norm.logpdf(spreads, 0, 0.3)[:, None, None]
    assert_on_line(
        idata.posterior["a::slope"].values[..., 0, 0], slopes, special.logsumexp(joint, (0, 2))
    )
    assert_on_line(idata.posterior["spread"].values, spreads, special.logsumexp(joint, (1, 2)))
