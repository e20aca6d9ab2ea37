"""Curves and changing scatter, against quadrature, the line and each other's samplers."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from quadrature import assert_percentiles
from scipy import stats
from support import (
    ONE,
    SIGMAS,
    assert_converged,
    assert_gibbs_follows_the_density,
    assert_same_posterior,
    fit,
    nuts,
    pm_sample,
    sigmas_off,
    simulate,
)

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import scalar_series
from pymc_lrgs.graph.distributions.base import distribution_of
from validation import surveys
from validation.simulate import FIXED_POPULATION

PLOTS = (lrgs.plot_fit, lrgs.plot_residuals, lrgs.plot_population)


def measured(curve, n=30, seed=0):
    rng = np.random.default_rng(seed)
    true = rng.normal(size=n)
    return {
        "x": rng.normal(true, 0.3),
        "y": rng.normal(curve(true), 0.4),
        "x_err": 0.3,
        "y_err": 0.2,
    }


def log_likelihood(data, heights, scatter):
    """``heights`` is a function of true x (point, node), with any leading axes."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    true = data["x"][:, None] / 1.09 + nodes * np.sqrt(0.09 / 1.09)
    squares = (data["y"][:, None] - heights(true)) ** 2
    variances = scatter**2 + 0.04
    each = [np.log(np.exp(-squares / v / 2) @ weights / np.sqrt(v)).sum(-1) for v in variances]
    return np.stack(each, axis=-1)


def test_a_parabola_matches_quadrature():
    data = measured(lambda t: 1 + t + 0.5 * t * t)
    model = lrgs.model(
        **data, relation=lrgs.Polynomial(2), population=ONE, priors=lrgs.Priors.lrgs()
    )
    post = fit(pm.do(model, FIXED_POPULATION), 4000).posterior

    def log_posterior(a, b, c, s):
        a, b, c = (each[..., None, None] for each in np.ix_(a, b, c))
        return log_likelihood(data, lambda t: a + b * t + c * t * t, s)

    assert_percentiles(
        {n: post[n].values for n in ("intercept", "slope", "quadratic", "scatter")},
        log_posterior,
        21,
    )


def saturating(x):
    return pm.Normal("height", 2, 0.5) * pm.math.tanh(x[:, 0] / pm.LogNormal("width", 0, 0.25))


@pytest.mark.slow
def test_a_saturating_curve_matches_quadrature_and_can_be_analysed():
    data, priors = measured(lambda t: 2 * np.tanh(t)), lrgs.Priors.lrgs()
    model = pm.do(
        lrgs.model(**data, relation=lrgs.Curve(saturating), population=ONE, priors=priors),
        FIXED_POPULATION,
    )
    idata = nuts(model, draws=4000)
    post = {name: idata.posterior[name].values for name in ("height", "width", "scatter")}

    def log_posterior(h, w, s):
        h, w = (each[..., None] for each in np.ix_(h, w.clip(1e-3)))
        prior = stats.norm.logpdf(h, 2, 0.5) + stats.lognorm.logpdf(w, 0.25)
        return prior + log_likelihood(data, lambda t: h[..., None] * np.tanh(t / w[..., None]), s)

    assert_percentiles(post, log_posterior)
    assert set(lrgs.summary(idata).index) == {"height", "width", "scatter[y]"}
    found = lrgs.predict(idata, 0.7, model=model)["y_mean"].values[..., 0, 0]
    np.testing.assert_allclose(found, post["height"] * np.tanh(0.7 / post["width"]))
    assert lrgs.diagnose(idata, model=model)["statistic"].notna().sum() == 7
    assert np.isfinite(lrgs.true_values(idata, draws=20, model=model)["y_true"]).all()
    assert all(plot(idata, model=model).has_data() for plot in PLOTS)
    with pytest.raises(ValueError, match="model="):
        lrgs.plot_fit(idata)


def catalogue():
    data = simulate(n=40, p=2, m=2)
    data["cov"][:, 1] = data["cov"][:, :, 1] = data["cov"][0, 0] = data["cov"][0, :, 0] = 0
    data["x"][1, 0] = data["y"][2, 1] = np.nan
    data["cov"][[4, 5], 0] *= [1, 0, 0, 0]
    data["cov"][[4, 5], :, 0] *= [1, 0, 0, 0]
    data["cov"][5, 0, 0] = 0
    rows = np.arange(40)[:, None]
    return data | {
        "upper_limit": (rows == [3, 6]) | (rows == [5, 99]),
        "x_lower_limit": np.isin(rows, [4, 5]) & [True, False],
    }


@pytest.mark.slow
def test_a_polynomial_of_degree_one_is_the_line():
    data, names = simulate(), ("intercept", "slope", "scatter", "population_mean", "true", "new")
    fits = [fit(lrgs.model(**data, relation=r, population=ONE)) for r in (None, lrgs.Polynomial(1))]
    for idata in fits:
        true = lrgs.true_values(idata, random_seed=1).isel(point=slice(3))
        idata.posterior["true"] = true["y_true"] - true["x_true"].isel(covariate=0)
        idata.posterior["new"] = lrgs.predict(idata, 2.0, 0.5, random_seed=1)["y_true"].rename(
            point="at"
        )
    assert_same_posterior(*fits, names)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["catalogue", "selection"])
def test_the_sampler_follows_the_density(kind):
    if kind == "catalogue":
        data = catalogue()
        data["upper_limit"][7] = True
        options = {
            "relation": lrgs.Polynomial(2, scatter_trend=True),
            "outliers": True,
            "population": ONE,
        }
    else:
        data = measured(lambda t: 1 + t - np.maximum(t, 0), 80)
        data.update(
            {name: data[name][data["y"] > 0] for name in "xy"}, x_err=lrgs.TwoSided(0.27, 0.33)
        )
        options = {"relation": lrgs.BrokenLine(), "selection": lrgs.Threshold(0), "population": ONE}
    assert_gibbs_follows_the_density(lrgs.model(**data, **options), draws=300)


@pytest.mark.slow
@pytest.mark.parametrize("errors", [(0.2, 0.3, 0.05), (0.5, 0.1, 0.1)], ids=["faint", "noisy"])
def test_hard_parabolas_converge_with_every_default(errors):
    data, truth = surveys.parabola(np.random.default_rng(0), *errors)
    idata = lrgs.sample(lrgs.model(**data), random_seed=1, progressbar=False)
    assert_converged(idata)
    assert idata.posterior["quadrature_error"].max() < 0.01
    assert max(sigmas_off(idata, name, value) for name, value in truth.items()) < 3.5


@pytest.mark.slow
def test_pm_sample_gives_the_same_and_loo_prefers_the_curve():
    data, fits = measured(lambda t: t + 0.6 * t * t, 60), {}
    for name, relation in {"line": None, "curve": lrgs.Polynomial(2)}.items():
        model = lrgs.model(**data, relation=relation, population=ONE)
        fits[name] = pm.compute_log_likelihood(fit(model, 500), model=model, progressbar=False)
    assert az.compare(fits).index[0] == "curve"
    stepped = pm_sample(model, 500, tune=300)
    assert_same_posterior(stepped, fits["curve"])
    assert set(stepped.posterior.data_vars) == set(fits["curve"].posterior.data_vars)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["function", "two noisy", "shared"])
def test_what_nuts_must_take_agrees_with_the_line(kind):
    data = simulate(n=25, p=1 + (kind == "two noisy"), size=0.3) | {"population": ONE}
    priors, relation, names = (
        lrgs.Priors(),
        lrgs.Polynomial(1),
        ("intercept", "slope", "scatter", "population_mean"),
    )
    if kind == "shared":
        data["shared"] = [lrgs.SharedError(size={"x": 0.2, "y": 0.4})]
    elif kind == "function":
        priors = lrgs.Priors(intercept=pm.Normal.dist(2, 1), slope=pm.Normal.dist(0, 2))
        relation = lrgs.Curve(lambda x: pm.Normal("intercept", 2, 1) + pm.Normal("slope", 0, 2) * x)
    model = lrgs.model(**data, relation=relation)
    assert ("x_true" in model.named_vars) == (kind == "two noisy")
    idata = pm_sample(model, 600, tune=400)
    assert_same_posterior(idata, fit(lrgs.model(**data, priors=priors)), names)
    assert lrgs.diagnose(idata, model=model)["passed"].iloc[1:].all()


def test_a_coarse_grid_is_never_silent_and_refine_mends_it():
    rng = np.random.default_rng(0)
    true = rng.normal(size=40)
    data = {"x": rng.normal(true, 0.3), "y": true + 0.2 * true**2, "x_err": 0.3, "population": ONE}
    data["priors"] = lrgs.Priors(scatter=0.005)
    with pytest.raises(ValueError, match="no error leaves room"):
        lrgs.model(**data | {"priors": lrgs.Priors(scatter=0)}, relation=lrgs.Polynomial(2))
    with pytest.warns(UserWarning, match="too coarse"):
        idata = fit(lrgs.model(**data, relation=lrgs.Polynomial(2)), 50, chains=1)
    with pytest.warns(UserWarning, match="refine=3"):
        assert lrgs.summary(idata)["flag"].str.contains("coarse grid").iloc[0]
    finer = fit(lrgs.model(**data, relation=lrgs.Polynomial(2, refine=5)), 50, chains=1)
    assert finer.posterior["quadrature_error"].median() < 0.05


def test_a_built_in_curve_needs_only_its_saved_result(tmp_path):
    data = surveys.broken(np.random.default_rng(0), 100)[0] | {"relation": lrgs.BrokenLine(True)}
    fit(lrgs.model(**data, population=ONE), 500).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    v = {
        label.split("[")[0]: draws
        for label, draws in scalar_series(
            idata.posterior,
            ["intercept", "slope", "slope_above", "break_point", "scatter", "scatter_trend"],
        ).items()
    }
    new = lrgs.predict(idata, [-3.0, -2, 2, 3], random_seed=1)
    y = new["y_mean"].values[..., 0]
    np.testing.assert_allclose(np.diff(y)[..., ::2], np.stack([v["slope"], v["slope_above"]], -1))
    np.testing.assert_allclose(
        y[..., 1] + v["slope"] * (v["break_point"] + 2),
        y[..., 2] + v["slope_above"] * (v["break_point"] - 2),
    )
    table, centre = lrgs.summary(idata, pivot=2), idata.constant_data["prior_center"].values[0]
    scatter = v["scatter"] * np.exp(v["scatter_trend"] * (2 - centre))
    assert table.loc["scatter[y]", "median"] == pytest.approx(np.median(scatter))
    assert table.loc["intercept[y]", "median"] == pytest.approx(np.median(y[..., 2]))
    assert (
        stats.kstest(
            ((new["y_true"].values[..., 2, 0] - y[..., 2]) / scatter).ravel(), "norm"
        ).pvalue
        > 1e-4
    )
    assert lrgs.diagnose(idata)["passed"].iloc[1:].all() and all(
        plot(idata).has_data() for plot in PLOTS
    )


@pytest.mark.slow
def test_named_coefficients_are_those_of_raw_powers_and_cannot_be_edited():
    data, _ = surveys.cubic(np.random.default_rng(0))
    model = lrgs.model(
        data["x"][:, 0], data["y"], y_err=0.1, relation=lrgs.Polynomial(3), population=ONE
    )
    idata, line = fit(model), fit(lrgs.model(**data, population=ONE))
    for j, name in enumerate(("slope", "quadratic", "cubic")):
        line.posterior[f"power {j}"] = line.posterior["slope"].isel(covariate=j, drop=True)
        idata.posterior[f"power {j}"] = idata.posterior[name]
    assert_same_posterior(line, idata, ("intercept", "power 0", "power 1", "power 2", "scatter"))
    with pytest.raises(ValueError, match="cubic: only reports"):
        fit(pm.do(model, {"cubic": np.zeros((1, 1))}))


def test_simulated_measurements_follow_the_curve_and_the_selection():
    rng, n = np.random.default_rng(0), 3000
    priors = lrgs.Priors(x_center=0, x_scale=1, y_center=0, y_scale=1)
    model = lrgs.model(
        *rng.uniform(1, 2, (2, n)),
        x_err=0.3,
        relation=lrgs.Polynomial(2, True),
        selection=lrgs.Threshold(1.0),
        priors=priors,
        population=ONE,
    )
    v = {
        "curve_coefficients": np.array([[0, 1, 0.5]]),
        "scatter_trend": np.array([[0.5]]),
        "scatter_cov": np.array([[0.25]]),
    }
    drawn, true = (
        distribution_of(model["measured"]).draw(rng, v | FIXED_POPULATION),
        rng.normal(size=10**5),
    )
    pool = np.array([rng.normal(true, 0.3), rng.normal(true + true**2 / 2, 0.5 * np.exp(true / 2))])
    for ours, theirs in zip(drawn.T, pool[:, pool[1] > 1], strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 2 * stats.norm.sf(SIGMAS)


@pytest.mark.slow
def test_degree_one_is_the_line_under_components_of_unequal_width():
    rng = np.random.default_rng(0)
    true = np.r_[rng.normal(-1, 0.2, 40), rng.normal(1, 1.2, 40)]
    data = {"x": rng.normal(true, 0.6), "y": rng.normal(true, 0.3), "x_err": 0.6, "y_err": 0.2}
    known = {
        "population_weight": np.array([0.5, 0.5]),
        "population_mean": np.array([[-1.0], [1.0]]),
        "population_cov": np.array([[[0.04]], [[1.44]]]),
    }
    line, curve = (
        pm.do(
            lrgs.model(**data, relation=relation, population=lrgs.GaussianMixture(2)),
            known,
            prune_vars=True,
        )
        for relation in (None, lrgs.Polynomial(1))
    )
    assert_same_posterior(fit(line), fit(curve))
