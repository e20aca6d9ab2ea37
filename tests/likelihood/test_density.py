"""The model's log density and forward draws, against SciPy.

Throughout, ``v`` holds the values of the model's variables by name.
"""

import json

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import integrate, special, stats
from scipy.stats import multivariate_normal as mvn
from support.fitting import ONE
from support.normal_terms import UNITS, evaluate, moments, normal_terms, random_point
from support.tables import simulate

import pymc_lrgs as lrgs


def log_densities(model, v):
    untransformed = remove_value_transforms(model)
    values = evaluate(
        untransformed,
        untransformed.logp(sum=False),
        {rv.name: v[rv.name] for rv in untransformed.free_RVs},
    )
    return {rv.name: value for rv, value in zip(untransformed.basic_RVs, values, strict=True)}


def point_density(v, z, error_cov, side):
    """Give the likelihood of one point z, which has at most one limit."""
    seen = ~np.isnan(z) & (side == 0)
    likelihood = 0.0
    for weight, mean, true_cov in normal_terms(v):
        cov = true_cov + error_cov
        density = mvn(mean[seen], cov[seen][:, seen]).pdf(z[seen]) if seen.any() else 1.0
        for j in np.flatnonzero(side):
            gain = np.linalg.solve(cov[seen][:, seen], cov[seen, j])
            given_seen = stats.norm(
                mean[j] + gain @ (z - mean)[seen], np.sqrt(cov[j, j] - gain @ cov[seen, j])
            )
            density *= given_seen.cdf(z[j]) if side[j] > 0 else given_seen.sf(z[j])
        likelihood += weight * density
    return likelihood


def test_default_priors_and_likelihood():
    data = simulate(n=12, p=2, m=2)
    model = lrgs.model(
        **data, population=lrgs.GaussianMixture(2, [2, 3]), priors=lrgs.Priors(**UNITS)
    )
    v = random_point(model)
    actual = log_densities(model, v)
    cx, sx, cy, sy = map(np.array, UNITS.values())
    z = np.hstack([data["x"], data["y"]])
    floor = 1e-4 * np.diag(sx**2)
    w = v["hyper_scale"]

    def huang_wand(a, b):
        scale = np.exp([a, b])
        conditional = stats.invwishart.pdf(v["scatter_cov"], 3, np.diag(4 / scale))
        return conditional * np.prod(scale * stats.invgamma.pdf(scale, 0.5, scale=(2 * sy) ** -2))

    grid = np.linspace(-7, 9, 41)
    expected = {
        "measured": np.log(
            [point_density(v, *row, np.zeros(4)) for row in zip(z, data["cov"], strict=True)]
        ),
        "slope": stats.norm.logpdf(v["slope"], 0, 10 * sy[:, None] / sx).sum(),
        "intercept": stats.norm.logpdf(v["intercept"] + v["slope"] @ cx, cy, 10 * sy).sum(),
        "scatter_cov": np.log(sum(huang_wand(a, b) for a in grid for b in grid) * 0.4**2),
        "hyper_mean": stats.norm.logpdf(v["hyper_mean"], cx, 10 * sx).sum(),
        "hyper_scale": stats.wishart.logpdf(w, 3, np.diag(sx**2))
        + 2 * np.log(np.linalg.det(w) / np.linalg.det(w + floor)),
        "hyper_cov": stats.invwishart.logpdf(v["hyper_cov"], 2, w),
        "population_weight": stats.dirichlet.logpdf(v["population_weight"], [2, 3]),
        "population_mean": mvn(v["hyper_mean"], v["hyper_cov"]).logpdf(v["population_mean"]).sum(),
        "population_cov": sum(
            stats.invwishart.logpdf(t, 2, w + floor) for t in v["population_cov"]
        ),
    }
    assert actual.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(actual[name], value, atol=1e-5, err_msg=name)


def test_improper_and_stated_priors():
    rng = np.random.default_rng(0)
    data = simulate(n=12, p=2, m=2)
    mean = rng.normal(size=6)
    cov = stats.wishart.rvs(8, np.eye(6), random_state=rng)
    priors = lrgs.Priors.lrgs(
        coefficients=pm.MvNormal.dist(mean, cov), scatter=lrgs.InverseWishart([[2, 1], [1, 3]], 4)
    )
    model = lrgs.model(**data, population=ONE, priors=priors)
    v = random_point(model)
    actual = log_densities(model, v)
    joint = mvn(mean, cov).logpdf(np.column_stack([v["intercept"], v["slope"]]).ravel())
    assert actual["slope"] + actual["intercept"] == pytest.approx(joint)
    scatter = stats.invwishart.logpdf(v["scatter_cov"], 4, [[2, 1], [1, 3]])
    assert actual["scatter_cov"] == pytest.approx(scatter)
    assert actual["population_mean"] == 0
    assert actual["population_cov"] == pytest.approx(
        -1.5 * np.linalg.slogdet(v["population_cov"][0])[1]
    )


def test_a_normal_prior_given_in_whole_numbers():
    priors = lrgs.Priors(slope=pm.Normal.dist(1, 100))
    model = lrgs.model(**simulate(n=12), population=ONE, priors=priors)
    v = random_point(model)
    assert log_densities(model, v)["slope"] == pytest.approx(
        stats.norm.logpdf(v["slope"].item(), 1, 100)
    )


@pytest.mark.parametrize("joint", [True, False])
def test_lkj_prior(joint):
    sd = pm.Exponential.dist(2)
    priors = lrgs.Priors(scatter=sd, scatter_corr=pm.LKJCorr.dist(n=2, eta=3))
    if joint:
        priors = lrgs.Priors(scatter=pm.LKJCholeskyCov.dist(n=2, eta=3, sd_dist=sd))
    model = lrgs.model(**simulate(n=12, m=2), population=ONE, priors=priors)
    v = random_point(model)
    actual = log_densities(model, v)
    assert actual["scatter_corr"] == pytest.approx(
        stats.beta.logpdf(v["scatter_corr"][0], 3, 3, -1, 2)
    )
    np.testing.assert_allclose(actual["scatter"], stats.expon.logpdf(v["scatter"], scale=0.5))


@pytest.mark.parametrize("given", [[], [0]])
def test_gaps_limits_outliers_and_selection(given):
    data = simulate(n=12, p=1, m=3)
    n = 12
    data["x"][0] = data["y"][1, 0] = data["y"][3, 1] = np.nan
    side = np.zeros((n, 4))
    side[2, 1] = 1
    side[3, 1] = -1
    side[4, 2] = -1
    width = np.resize([0, 0.5], n)
    limit = data["y"][:, 2].max() + np.linspace(0.1, 1, n)
    model = lrgs.model(
        **data,
        upper_limit=side[:, 1:] > 0,
        lower_limit=side[:, 1:] < 0,
        outliers=True,
        selection=lrgs.Threshold(limit, width, response=2, side="below", given=given),
    )
    v = random_point(model)
    z = np.hstack([data["x"], data["y"]])
    expected = np.array([point_density(v, *row) for row in zip(z, data["cov"], side, strict=True)])
    expected *= stats.norm.cdf(limit, z[:, 3], width + 1e-300)
    # The chance of selection is that of an upper limit, with only the given covariate measured.
    known = np.where(np.isin(np.arange(4), given), z, np.nan)
    for i, cov in enumerate(data["cov"]):
        widened = cov + np.diag([0, 0, 0, width[i] ** 2])
        bounded = np.r_[known[i, :3], limit[i]]
        expected[i] /= point_density(v, bounded, widened, np.eye(4)[3])
        expected[i] *= point_density(v, known[i], cov, np.zeros(4))
    actual = log_densities(model, v)
    np.testing.assert_allclose(actual["measured"], np.log(expected), atol=1e-9)
    excess = stats.fisk(1 / 0.4, 3, np.exp(3))
    assert actual["outlier_scale"] == pytest.approx(excess.logpdf(v["outlier_scale"]))


def test_two_limits_in_a_row_integrate_to_their_probability():
    data = simulate(n=8, m=2)
    flags = np.eye(8, 1, dtype=bool).repeat(2, axis=1)
    model = lrgs.model(**data, upper_limit=flags, population=ONE)
    v = random_point(model)
    untransformed = remove_value_transforms(model)
    terms = untransformed.logp([untransformed["measured"], untransformed["limit_depth"]], sum=False)

    def density(depth):
        points, prior = evaluate(untransformed, terms, {**v, "limit_depth": np.array([depth])})
        return np.exp(points[0] + prior)

    mean, cov = moments(v, 0)
    cov = cov + data["cov"][0]
    x = data["x"][0, 0]
    gain = cov[0, 1:] / cov[0, 0]
    y_given_x = mvn(mean[1:] + gain * (x - mean[0]), cov[1:, 1:] - np.outer(gain, cov[0, 1:]))
    expected = stats.norm.pdf(x, mean[0], np.sqrt(cov[0, 0])) * y_given_x.cdf(data["y"][0])
    assert integrate.quad(density, 0, 12)[0] == pytest.approx(expected, rel=1e-3)


def test_uniform_population_scores_y_given_x():
    data = simulate(n=8, p=2, m=2)
    model = lrgs.model(**data, population=lrgs.Uniform())
    v = random_point(model)
    across = np.hstack([-v["slope"], np.eye(2)])
    expected = [
        mvn(v["intercept"] + v["slope"] @ x, v["scatter_cov"] + across @ cov @ across.T).logpdf(y)
        for x, y, cov in zip(*data.values(), strict=True)
    ]
    np.testing.assert_allclose(log_densities(model, v)["measured"], expected)


def test_dirichlet_process_joint_density():
    data = simulate(n=30, size=1.0)
    model = lrgs.model(**data, population=lrgs.DirichletProcess())
    v = random_point(model)
    actual = log_densities(model, v)
    kappa = v["concentration"]
    sizes = np.bincount(v["cluster"])
    ewens = (
        len(sizes) * np.log(kappa)
        + special.gammaln(sizes).sum()
        - np.log(kappa + np.arange(30)).sum()
    )
    assert actual["cluster"] == pytest.approx(ewens)
    assert actual["concentration"] == pytest.approx(
        stats.gamma.logpdf(kappa, 0.486, scale=1 / 0.013)
    )
    base = mvn(v["base_mean"], v["base_cov"])
    assert actual["x_true"] == pytest.approx(base.logpdf(np.unique(v["x_true"])).sum())
    expected = [
        mvn(
            [t, v["intercept"][0] + v["slope"][0, 0] * t],
            cov + np.diag([0, v["scatter_cov"][0, 0]]),
        ).logpdf([*x, *y])
        for t, x, y, cov in zip(v["x_true"][:, 0], *data.values(), strict=True)
    ]
    np.testing.assert_allclose(actual["measured"], expected)


def test_a_relation_that_returns_a_distribution_lists_its_variables_that_depend_on_the_covariates():
    def relation(x_true):
        mean = pm.Deterministic("mean", pm.Deterministic("twice", 2 * pm.Normal("half")) * x_true)
        return pm.Normal.dist(pm.Normal("latent", mean), 1)

    with pm.Model() as model:
        lrgs.model(**simulate(n=12), relation=relation, name="bare")
        lrgs.model(**simulate(n=12), name="line")
    for name, expected in (("bare", ["latent", "mean"]), ("line", [])):
        assert json.loads(model.coords[f"{name}::description"][0])["per_point"] == expected
