"""The traced variables: a curve's parameters, tied coefficients and priors of any kind."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support.fitting import ONE, fit, pm_sample
from support.monte_carlo import (
    SIGMAS,
    assert_converged,
    assert_gibbs_follows_the_density,
    assert_moments,
    assert_on_grid,
    assert_same_posterior,
    mcse_of_sd,
    series,
)
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import mcse
from pymc_lrgs.graph.conjugacy import read_model

FLAT = lrgs.Uniform()


def assert_moments_on_grid(draws, log_posterior):
    """Compare each variable's moments with a sum over a grid about them."""
    axes = [chains.mean() + chains.std() * np.linspace(-7, 7, 41) for chains in draws]
    grid = np.meshgrid(*axes)
    mass = special.softmax(log_posterior(*(values[..., None] for values in grid)))
    for chains, values in zip(draws, grid, strict=True):
        mean = (mass * values).sum()
        sd = np.sqrt((mass * (values - mean) ** 2).sum())
        assert_moments(chains, mean, sd)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_curve_agrees_with_quadrature_in_any_units_and_from_afar(unit):
    rng = np.random.default_rng(0)
    true = rng.uniform(-2, 3, 30)
    x = rng.normal(true, 0.2)
    y = rng.normal(3 * np.tanh(true / 0.8), 0.25)

    def saturating(x):
        height = pm.Normal("height", 0, 20 * unit)
        width = pm.LogNormal("width", 3, 2)
        return height / unit * pm.math.tanh(x / width)

    options = {"relation": lrgs.Curve(saturating), "priors": lrgs.Priors(scatter=0.15)}
    posterior = fit(lrgs.model(x, y, x_err=0.2, y_err=0.2, population=FLAT, **options)).posterior
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def log_posterior(height, width):
        mean = height[..., None] * np.tanh((x[:, None] + 0.2 * nodes) / width[..., None])
        likelihood = np.log(stats.norm.pdf(y[:, None], mean, 0.25) @ weights + 1e-300).sum(-1)
        priors = stats.norm.logpdf(height, 0, 20) + stats.lognorm.logpdf(width, 2, 0, np.e**3)
        return likelihood + priors[..., 0]

    assert_moments_on_grid(
        [posterior["height"].values / unit, posterior["width"].values], log_posterior
    )


@pytest.mark.parametrize("centre", [4.0, 93.0])
def test_every_chain_finds_a_narrow_line_near_the_edge_of_its_prior(centre):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 300)
    y = rng.normal(1 + 3 * np.exp(-((x - centre) ** 2) / 4), 0.4)

    def emission(x):
        distance = (x - pm.Uniform("centre", 0, 100)) / pm.LogNormal("width", 0, 1)
        return pm.Normal("level", 0, 5) + pm.HalfNormal("height", 5) * pt.exp(-(distance**2))

    model = lrgs.model(x, y, y_err=0.3, relation=lrgs.Curve(emission), population=FLAT)
    assert (abs(fit(model, 100, chains=4).posterior["centre"] - centre) < 1).all()


def test_a_curve_with_flat_priors_climbs_from_far_away_or_says_that_it_cannot():
    rng = np.random.default_rng(0)
    x = rng.uniform(8, 11.5, 60)
    y = rng.normal(-2.5 - 0.3 * (x - 10.7) - 10 ** (x - 10.7), 0.12)

    def schechter(x):
        beyond = x - pm.Flat("knee")
        return pm.Flat("level") + pm.Flat("faint") * beyond - 10**beyond

    options = {"y_err": 0.1, "population": FLAT}
    knee = fit(lrgs.model(x, y, relation=lrgs.Curve(schechter), **options), 200).posterior["knee"]
    assert (abs(knee - 10.7) < 0.1).all()
    hopeless = lrgs.Curve(lambda x: pm.Uniform("level", 0, 1) + 10**x)
    with pytest.raises(ValueError, match=r"far from the data.*initval"):
        fit(lrgs.model(x, y, relation=hopeless, **options))


def test_a_prior_that_starts_on_its_bound_is_sampled():
    priors = lrgs.Priors(slope=pm.Truncated.dist(pm.Cauchy.dist(0, 1), lower=0))
    slope = fit(lrgs.model(**simulate(), priors=priors, population=ONE), 100).posterior["slope"]
    assert (slope > 0).all()
    assert slope.std() > 0


def test_priors_that_are_not_normal_agree_with_quadrature():
    rng = np.random.default_rng(0)
    x = rng.normal(2, 1, 20)
    y = rng.normal(1 + x, 0.5)
    priors = lrgs.Priors(
        intercept=pm.StudentT.dist(3, mu=0, sigma=1),
        slope=pm.Laplace.dist(1.2, 0.3),
        scatter=pm.LogNormal.dist(-1, 0.5),
    )
    idata = fit(lrgs.model(x, y, y_err=0.2, priors=priors, population=FLAT), 4000)

    def log_posterior(intercept, slope, scatter):
        priors = stats.t.logpdf(intercept, 3) + stats.laplace.logpdf(slope, 1.2, 0.3)
        priors += stats.lognorm.logpdf(scatter, 0.5, 0, np.exp(-1))
        likelihood = stats.norm.logpdf(y, intercept + slope * x, np.hypot(scatter, 0.2))
        return likelihood.sum(-1) + priors[..., 0]

    assert_on_grid(idata, log_posterior)


def tied(role, extra=False):
    """Give two regressions far from x = 0 that share one coefficient, and its exact posterior."""
    rng = np.random.default_rng(0)
    x = rng.normal([[10], [12]], 1, (2, 30))
    y = rng.normal(1 + x, 0.5)
    other = {"intercept": "slope", "slope": "intercept"}[role]
    with pm.Model() as model:
        common = pm.Normal("common", pm.Data("centre", 0.0), 5)
        priors = lrgs.Priors(**{role: common, other: pm.Normal.dist(0, 5)}, scatter=0.5)
        for k, name in enumerate("ab"):
            lrgs.model(x[k], y[k], priors=priors, population=ONE, name=name)
        if extra:
            pm.Normal("elsewhere", common, 0.1, observed=1.2)

    # This is a linear model with normal priors, in the common coefficient and the two others.
    columns = {"intercept": np.ones(60), "slope": x.ravel()}
    in_a = np.arange(60) < 30
    only_a = np.where(in_a, columns[other], 0.0)
    only_b = np.where(in_a, 0.0, columns[other])
    design = np.column_stack([columns[role], only_a, only_b]) / 0.5
    precision = design.T @ design + np.eye(3) / 5**2
    information = design.T @ y.ravel() / 0.5
    if extra:
        precision[0, 0] += 1 / 0.1**2
        information[0] += 1.2 / 0.1**2
    cov = np.linalg.inv(precision)
    mean = cov @ information
    names = ["common", f"a::{other}", f"b::{other}"]
    return model, {name: (mean[k], np.sqrt(cov[k, k])) for k, name in enumerate(names)}


@pytest.mark.parametrize(
    ("role", "extra"), [("slope", False), ("intercept", False), ("slope", True)]
)
def test_a_tied_coefficient_has_its_exact_posterior(role, extra):
    model, expected = tied(role, extra)
    idata = fit(model, 1000)
    for (name, _), draws in series(idata, expected).items():
        assert_moments(draws, *expected[name])
    assert_converged(idata, 800, expected)
    np.testing.assert_array_equal(
        idata.posterior[f"b::{role}"].squeeze(), idata.posterior["common"]
    )


@pytest.mark.slow
def test_the_step_samples_them_all_and_follows_new_data():
    model, expected = tied("intercept")
    step = cloudpickle.loads(cloudpickle.dumps(lrgs.LRGSGibbs(model=model)))
    assert len(step.vars) == len(model.value_vars)
    step = lrgs.LRGSGibbs(model=model)
    assert_moments(pm_sample(model, step=step).posterior["common"].values, *expected["common"])
    pm.set_data({"centre": 100.0}, model=model)
    mean, sd = expected["common"]
    draws = pm_sample(model, step=step, cores=2).posterior["common"].values
    assert_moments(draws, mean + 100 * sd**2 / 25, sd)


@pytest.mark.slow
def test_options_for_nuts_give_it_the_variables_without_a_conjugate_draw():
    priors = lrgs.Priors(slope=pm.Laplace.dist(1, 1))
    model = lrgs.model(**simulate(n=10), priors=priors, population=ONE)
    assert "diverging" not in pm_sample(model, 5, tune=5, chains=1).sample_stats
    assert "diverging" in pm_sample(model, 5, tune=5, chains=1, target_accept=0.9).sample_stats


def plane(x):
    return pm.Normal("a", 0, 30) + x @ pm.Normal("b", 0, 30, shape=x.type.shape[1])


def assert_is_the_line(line, curve, names):
    """Compare a curve that is in fact a line with the line's own updates, which share no sum."""
    of_line = fit(line, 4000)
    of_curve = fit(curve, 4000)
    if "a" in of_curve.posterior:
        of_curve.posterior["intercept"] = of_curve.posterior["a"].expand_dims("response", axis=-1)
        of_curve.posterior["slope"] = of_curve.posterior["b"].expand_dims("response", axis=-2)
    assert_same_posterior(of_line, of_curve, ("intercept", "slope", "scatter", *names))
    return of_line, of_curve


@pytest.mark.parametrize(
    "change",
    [
        {},
        pytest.param({"relation": lrgs.Curve(plane), "population": FLAT}, marks=pytest.mark.slow),
        pytest.param({"incomplete": True}, marks=pytest.mark.slow),
        pytest.param({"log": "x0"}, marks=pytest.mark.slow),
    ],
    ids=["correlated errors", "a function", "gaps, limits and exact values", "log"],
)
def test_several_uncertain_covariates_give_the_line_s_posterior(change):
    data = simulate(n=40, p=2) | {"population": ONE}
    change = dict(change)
    relation = change.pop("relation", lrgs.Polynomial(1))
    if change.pop("incomplete", False) or "log" in change:
        del data["cov"]
        data |= {"x_err": np.full((40, 2), 0.4), "y_err": 0.2}
    if "log" in change:
        data["x"][:, 0] = 10 ** (data["x"][:, 0] / 3)
        data["x_err"][:, 0] = 0.2 * data["x"][:, 0]
    elif "x_err" in data:
        data["x"][:3, 0] = np.nan
        data["x_err"][3:9, 1] = 0.0
        data["x_upper_limit"] = np.outer(np.isin(range(40), [7, 8, 9, 10]), [False, True])
        data["upper_limit"] = np.arange(40) > 36
    data |= change
    line, curve = assert_is_the_line(lrgs.model(**data), lrgs.model(**data, relation=relation), [])
    expected = lrgs.true_values(line, random_seed=0)["x_true"].values[:, :, :11]
    if "log" in change:
        expected[..., 0] = np.log10(expected[..., 0])
    for i, j in np.ndindex(11, 2):
        a = expected[..., i, j]
        b = curve.posterior["x_true"].values[..., i, j]
        if a.std() < 1e-12:
            np.testing.assert_allclose(b, a)
        else:
            assert abs(a.mean() - b.mean()) < SIGMAS * np.hypot(mcse(a), mcse(b))
            assert abs(a.std() - b.std()) < SIGMAS * np.hypot(mcse_of_sd(a), mcse_of_sd(b))


@pytest.mark.slow
@pytest.mark.parametrize(
    "relation", [lrgs.Polynomial(1), lrgs.Curve(plane)], ids=["built in", "a function"]
)
@pytest.mark.parametrize("kind", ["dense", "by group", "groups"])
def test_shared_errors_and_groups_give_the_line_s_posterior(relation, kind):
    data = simulate(n=40) | {"population": ONE}
    by = np.arange(40) % 4
    data["y"] = data["y"] + 0.5 * by[:, None]
    names = ["intercept_spread"] if kind == "groups" else ["shared_error", "population_mean"]
    data |= {
        "dense": {"shared": [lrgs.SharedError("x", 0.2), lrgs.SharedError("y", 0.4 * by)]},
        "by group": {"shared": [lrgs.SharedError("y", pm.LogNormal.dist(-0.5, 0.3), by=by)]},
        "groups": {"groups": by + 4 * (np.arange(40) // 14)},
    }[kind]
    assert_is_the_line(lrgs.model(**data), lrgs.model(**data, relation=relation), names)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
def test_a_true_curve_s_draws_follow_the_graph_s_density(p):
    shared = [lrgs.SharedError("x" if p == 1 else "y", 0.2)]
    relation = lrgs.Polynomial(2, scatter_trend=True)
    model = lrgs.model(**simulate(n=14, p=p), relation=relation, shared=shared, population=ONE)
    assert_gibbs_follows_the_density(model, draws=600)


LAPLACE = pm.Laplace.dist(1, 0.5)
BY = np.arange(24) % 6
BESIDE = {
    "one of several entries": {
        "p": 2,
        "m": 2,
        "priors": lrgs.Priors(
            slope={"x1": LAPLACE}, intercept=[LAPLACE, None], scatter=[0.5, None]
        ),
    },
    "selection and outliers": {"selection": lrgs.Threshold(-0.5, width=0.5), "outliers": True},
    "groups and shared errors": {"groups": BY, "shared": [lrgs.SharedError("y", 0.2)]},
    "limits and gaps": {"upper_limit": BY == 0, "population": lrgs.GaussianMixture(2)},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", BESIDE)
def test_beside_other_features_the_draws_follow_the_graph_s_density(name):
    options = {"priors": lrgs.Priors(slope=LAPLACE), "population": ONE} | BESIDE[name]
    data = simulate(n=24, p=options.pop("p", 1), m=options.pop("m", 1))
    model = lrgs.model(**data, **options)
    assert not read_model(model).refused
    assert_gibbs_follows_the_density(model, draws=600)
    stepped = pm_sample(model, 10, tune=0, chains=1).posterior
    driven = fit(model, 10, chains=1).posterior
    assert set(driven) == set(stepped)
    assert all(driven[name].shape == stepped[name].shape for name in driven)


@pytest.mark.slow
def test_a_potential_on_the_line_and_the_scatter_counts():
    with lrgs.model(**simulate(n=12), population=ONE) as model:
        pm.Potential("more", -5 * model["slope"].sum() ** 2 - 20 * model["scatter"].sum())
    assert not read_model(model).refused
    assert_gibbs_follows_the_density(model, draws=600)


def test_a_function_that_is_nowhere_defined_is_an_error():
    relation = lrgs.Curve(lambda x: pm.Normal("a") * pt.log(-abs(x) - pm.HalfFlat("c")))
    model = lrgs.model(**simulate(n=10), population=ONE, relation=relation)
    with pytest.raises(ValueError, match="must be defined"):
        fit(model)
    with pytest.raises(ValueError, match="not defined"):
        fit(pm.do(model, {"a": 1.0, "c": 1.0}))
