"""Curves and changing scatter, against quadrature, the line and each other's samplers."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit, nuts, pm_sample
from support.monte_carlo import (
    SIGMAS,
    assert_converged,
    assert_gibbs_follows_the_density,
    assert_same_posterior,
    sigmas_off,
)
from support.quadrature import assert_percentiles
from support.tables import simulate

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
    """Integrate over true x ~ N(0, 1) by Gauss-Hermite quadrature, for data from `measured`.

    ``heights`` is a function of true x (point, node), with any leading axes. The result has those
    axes, and then one for the values of ``scatter``.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    # With an error of variance 0.09, true x given x is N(x / 1.09, 0.09 / 1.09).
    true = data["x"][:, None] / 1.09 + nodes * np.sqrt(0.09 / 1.09)
    squares = (data["y"][:, None] - heights(true)) ** 2
    by_scatter = [
        np.log(np.exp(-squares / variance / 2) @ weights / np.sqrt(variance)).sum(-1)
        for variance in scatter**2 + data["y_err"] ** 2
    ]
    return np.stack(by_scatter, axis=-1)


def test_a_parabola_matches_quadrature():
    data = measured(lambda t: 1 + t + 0.5 * t * t)
    model = lrgs.model(
        **data, relation=lrgs.Polynomial(2), population=ONE, priors=lrgs.Priors.lrgs()
    )
    post = fit(pm.do(model, FIXED_POPULATION), 4000).posterior

    def log_posterior(intercept, slope, quadratic, scatter):
        a, b, c = (axis[..., None, None] for axis in np.ix_(intercept, slope, quadratic))
        return log_likelihood(data, lambda t: a + b * t + c * t * t, scatter)

    names = ("intercept", "slope", "quadratic", "scatter")
    assert_percentiles({name: post[name].values for name in names}, log_posterior, 21)


def saturating(x):
    return pm.Normal("height", 2, 0.5) * pm.math.tanh(x[:, 0] / pm.LogNormal("width", 0, 0.25))


@pytest.mark.slow
def test_a_saturating_curve_matches_quadrature_and_can_be_analysed():
    data = measured(lambda t: 2 * np.tanh(t))
    priors = lrgs.Priors.lrgs()
    model = pm.do(
        lrgs.model(**data, relation=lrgs.Curve(saturating), population=ONE, priors=priors),
        FIXED_POPULATION,
    )
    idata = nuts(model, draws=4000)
    post = {name: idata.posterior[name].values for name in ("height", "width", "scatter")}

    def log_posterior(height, width, scatter):
        h, w = (axis[..., None] for axis in np.ix_(height, width.clip(1e-3)))
        prior = stats.norm.logpdf(h, 2, 0.5) + stats.lognorm.logpdf(w, 0.25)
        likelihood = log_likelihood(
            data, lambda t: h[..., None] * np.tanh(t / w[..., None]), scatter
        )
        return prior + likelihood

    assert_percentiles(post, log_posterior)
    assert set(lrgs.summary(idata).index) == {"height", "width", "scatter[y]"}
    predicted = lrgs.predict(idata, 0.7, model=model)["y_mean"].values[..., 0, 0]
    np.testing.assert_allclose(predicted, post["height"] * np.tanh(0.7 / post["width"]))
    assert lrgs.diagnose(idata, model=model)["statistic"].notna().sum() == 9
    assert np.isfinite(lrgs.true_values(idata, draws=20, model=model)["y_true"]).all()
    assert all(plot(idata, model=model).has_data() for plot in PLOTS)
    with pytest.raises(ValueError, match="model="):
        lrgs.plot_fit(idata)


def catalogue():
    """Give a table with exact values, gaps and limits, and errors on only the first covariate."""
    data = simulate(n=40, p=2, m=2)
    cov = data["cov"]
    cov[:, 1] = cov[:, :, 1] = 0  # the second covariate is exact
    cov[0, 0] = cov[0, :, 0] = 0  # and so is the first, at one point
    data["x"][1, 0] = data["y"][2, 1] = np.nan
    # Two points have limits on x, with no correlations. One of them has no error either.
    cov[[4, 5], 0, 1:] = cov[[4, 5], 1:, 0] = 0
    cov[5, 0, 0] = 0
    rows = np.arange(40)[:, None]
    return data | {
        "upper_limit": (rows == [3, 6]) | (rows == [5, 99]),
        "x_lower_limit": np.isin(rows, [4, 5]) & [True, False],
    }


@pytest.mark.slow
def test_a_polynomial_of_degree_one_is_the_line():
    data = simulate()
    names = ("intercept", "slope", "scatter", "population_mean", "true", "new")
    fits = [fit(lrgs.model(**data, relation=r, population=ONE)) for r in (None, lrgs.Polynomial(1))]
    for idata in fits:
        true = lrgs.true_values(idata, random_seed=1).isel(point=slice(3))
        idata.posterior["true"] = true["y_true"] - true["x_true"].isel(covariate=0)
        new = lrgs.predict(idata, 2.0, 0.5, random_seed=1)
        idata.posterior["new"] = new["y_true"].rename(point="at")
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
    data = measured(lambda t: t + 0.6 * t * t, 60)
    fits = {}
    for name, relation in {"line": None, "curve": lrgs.Polynomial(2)}.items():
        model = lrgs.model(**data, relation=relation, population=ONE)
        fits[name] = pm.compute_log_likelihood(fit(model, 500), model=model, progressbar=False)
    assert az.compare(fits).index[0] == "curve"
    stepped = pm_sample(model, 500, tune=300)
    assert_same_posterior(stepped, fits["curve"])
    assert set(stepped.posterior.data_vars) == set(fits["curve"].posterior.data_vars)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["function", "two noisy", "shared"])
def test_what_nuts_must_sample_agrees_with_the_line(kind):
    data = simulate(n=25, p=2 if kind == "two noisy" else 1, size=0.3) | {"population": ONE}
    priors = lrgs.Priors()
    relation = lrgs.Polynomial(1)
    names = ("intercept", "slope", "scatter", "population_mean")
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
    names = ["intercept", "slope", "slope_above", "break_point", "scatter", "scatter_trend"]
    by_label = scalar_series(idata.posterior, names)
    draws = {label.split("[")[0]: values for label, values in by_label.items()}

    # Two of these points are on each side of the break. The two lines must meet at it.
    new = lrgs.predict(idata, [-3.0, -2, 2, 3], random_seed=1)
    y = new["y_mean"].values[..., 0]
    np.testing.assert_allclose(y[..., 1] - y[..., 0], draws["slope"])
    np.testing.assert_allclose(y[..., 3] - y[..., 2], draws["slope_above"])
    np.testing.assert_allclose(
        y[..., 1] + draws["slope"] * (draws["break_point"] + 2),
        y[..., 2] + draws["slope_above"] * (draws["break_point"] - 2),
    )

    table = lrgs.summary(idata, pivot=2)
    centre = idata.constant_data["prior_center"].values[0]
    scatter = draws["scatter"] * np.exp(draws["scatter_trend"] * (2 - centre))
    assert table.loc["scatter[y]", "median"] == pytest.approx(np.median(scatter))
    assert table.loc["intercept[y]", "median"] == pytest.approx(np.median(y[..., 2]))
    standard_residuals = (new["y_true"].values[..., 2, 0] - y[..., 2]) / scatter
    assert stats.kstest(standard_residuals.ravel(), "norm").pvalue > 1e-4
    assert lrgs.diagnose(idata)["passed"].iloc[1:].all()
    assert all(plot(idata).has_data() for plot in PLOTS)


@pytest.mark.slow
def test_named_coefficients_are_those_of_raw_powers_and_cannot_be_edited():
    data, _ = surveys.cubic(np.random.default_rng(0))
    model = lrgs.model(
        data["x"][:, 0], data["y"], y_err=0.1, relation=lrgs.Polynomial(3), population=ONE
    )
    idata = fit(model)
    line = fit(lrgs.model(**data, population=ONE))
    for j, name in enumerate(("slope", "quadratic", "cubic")):
        line.posterior[f"power {j}"] = line.posterior["slope"].isel(covariate=j, drop=True)
        idata.posterior[f"power {j}"] = idata.posterior[name]
    assert_same_posterior(line, idata, ("intercept", "power 0", "power 1", "power 2", "scatter"))
    with pytest.raises(ValueError, match="cubic: only reports"):
        fit(pm.do(model, {"cubic": np.zeros((1, 1))}))


def test_simulated_measurements_follow_the_curve_and_the_selection():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(1, 2, (2, 3000))
    priors = lrgs.Priors(x_center=0, x_scale=1, y_center=0, y_scale=1)
    model = lrgs.model(
        x,
        y,
        x_err=0.3,
        relation=lrgs.Polynomial(2, True),
        selection=lrgs.Threshold(1.0),
        priors=priors,
        population=ONE,
    )
    parameters = {
        "curve_coefficients": np.array([[0, 1, 0.5]]),
        "scatter_trend": np.array([[0.5]]),
        "scatter_cov": np.array([[0.25]]),
    }
    drawn = distribution_of(model["measured"]).draw(rng, parameters | FIXED_POPULATION)
    true = rng.normal(size=10**5)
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
