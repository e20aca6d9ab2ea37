"""The model's log density and forward draws, against SciPy.

Throughout, ``v`` holds the values of the model's variables by name.
"""

import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from graphs import run
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import integrate, special, stats
from scipy.stats import multivariate_normal as mvn
from support import ONE, SIGMAS, simulate

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions import transforms
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.tensors import value_of

UNITS = {"x_center": [1, -2], "x_scale": [2, 0.5], "y_center": [3, 0], "y_scale": [1.5, 4]}


def random_point(model, seed=0):
    """Values of the free variables, in the user's units, near the start."""
    rng = np.random.default_rng(seed)
    point = model.initial_point(0)
    for name, value in point.items():
        if value.dtype == float:
            step = 0.3 * rng.normal(size=value.shape)
            if name != "x_true_standard__":  # the points of a cluster must stay equal
                point[name] = value + step
    outputs = model.replace_rvs_by_values(model.free_RVs)
    values = evaluate(model, outputs, point)
    by_name = {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}
    if "outlier_floor" in model.named_vars:
        by_name["outlier_floor"] = value_of(model["outlier_floor"])
    return by_name


def evaluate(model, outputs, point):
    return run(outputs, {variable: point[variable.name] for variable in model.value_vars})


def log_densities(model, v):
    untransformed = remove_value_transforms(model)
    values = evaluate(
        untransformed,
        untransformed.logp(sum=False),
        {rv.name: v[rv.name] for rv in untransformed.free_RVs},
    )
    return {rv.name: value for rv, value in zip(untransformed.basic_RVs, values, strict=True)}


def moments(v, k, outlying=False):
    """Give the mean and covariance of the true (x, y) in component k of the population."""
    p = v["slope"].shape[1]
    height = v["intercept"]
    scatter = v["scatter_cov"]
    if outlying:
        height = height + v["outlier_offset"]
        scatter = v["outlier_scale"] ** 2 * (0.1 * scatter + np.diag(v["outlier_floor"] ** 2))
    lift = np.vstack([np.eye(p), v["slope"]])
    cov = lift @ v["population_cov"][k] @ lift.T
    cov[p:, p:] += scatter
    return lift @ v["population_mean"][k] + np.r_[np.zeros(p), height], cov


def normal_terms(v):
    """Give the weight, mean and covariance of each term in the distribution of the true values."""
    fraction = v.get("outlier_fraction", 0.0)
    for k, weight in enumerate(v.get("population_weight", [1.0])):
        yield weight * (1 - fraction), *moments(v, k)
        if fraction:
            yield weight * fraction, *moments(v, k, outlying=True)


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
    excess = stats.fisk(1 / 0.75, 3, np.exp(1.6))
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


@pytest.mark.parametrize(
    ("transform", "entries"),
    [
        (transforms.Covariance(np.array([2.0, 0.1, 5.0])), np.tril_indices(3)),
        (transforms.Covariance(np.array([3.0]), (2,)), (..., 0, 0)),
        (transforms.Covariance(np.array([3.0, 2.0]), (2,)), (..., *np.tril_indices(2))),
        (transforms.Affine((2, 2), 1.0, [2, 3], [[0.5], [4]], np.array([[1, 2], [0, 3]])), ...),
        (transforms.Correlations(4), ...),
        (transforms.Simplex((3,)), slice(3)),
        (transforms.Interval((), 0.0, 1.0), ...),
        (transforms.Interval((2,), 1.0, 3.0, (-1, 2)), ...),
        (transforms.CappedVariance(np.array([3.0]), 5.0), ...),
        (transforms.Sinh((2,), 0.0, np.array([2.0, 3]), np.array([0.1, 4])), ...),
        (transforms.LowerBounded((2,), 3.0), ...),
        (
            transforms.NearMeasured(
                np.ones(3), np.array([1.0, 2, 3]), np.array([0, 1, -1]), (0.3, 2.0)
            ),
            ...,
        ),
    ],
)
def test_transforms_invert_and_know_their_jacobian(transform, entries):
    u = np.random.default_rng(0).normal(size=transform.shape)
    steps = 1e-6 * np.eye(u.size).reshape(-1, *u.shape)
    jacobian = [
        np.ravel((transform.constrain(u + h, {}) - transform.constrain(u - h, {}))[entries]) / 2e-6
        for h in steps
    ]
    tensor = pt.as_tensor(u)
    log_det = value_of(transform.log_jac_det(tensor))
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
    np.testing.assert_allclose(value_of(transform.forward(transform.backward(tensor))), u)


@pytest.mark.slow
def test_prior_predictive_has_the_stated_marginals():
    model = lrgs.model(**simulate(n=8, p=2, m=2), priors=lrgs.Priors(**UNITS), outliers=True)
    names = ["scatter", "scatter_corr", "slope", "hyper_scale", "hyper_cov", "measured"]
    prior = pm.sample_prior_predictive(2000, model=model, var_names=names, random_seed=1)
    draws = prior.prior.isel(chain=0)
    whitened = draws["hyper_scale"].values[:, 0, 0] / draws["hyper_cov"].values[:, 0, 0]
    for uniform in (
        2 * stats.t.cdf(draws["scatter"].values[:, 1] / 8, 2) - 1,
        (draws["scatter_corr"].values[:, 0] + 1) / 2,
        stats.norm.cdf(draws["slope"].values[:, 1, 0] / 20),
        stats.chi2.cdf(whitened, 1),
    ):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert np.isfinite(prior.prior_predictive["measured"].values).all()


@pytest.mark.slow
def test_an_improper_prior_cannot_be_drawn_from():
    model = lrgs.model(**simulate(), priors=lrgs.Priors.lrgs())
    with pytest.raises(ValueError, match="improper"):
        pm.sample_prior_predictive(2, model=model)


def test_a_relation_that_returns_a_distribution_lists_its_variables_that_depend_on_the_covariates():
    def relation(x_true):
        mean = pm.Deterministic("mean", pm.Deterministic("twice", 2 * pm.Normal("half")) * x_true)
        return pm.Normal.dist(pm.Normal("latent", mean), 1)

    with pm.Model() as model:
        lrgs.model(**simulate(n=12), relation=relation, name="bare")
        lrgs.model(**simulate(n=12), name="line")
    for name, expected in (("bare", ["latent", "mean"]), ("line", [])):
        assert json.loads(model.coords[f"{name}::description"][0])["per_point"] == expected


def test_simulated_measurements_obey_the_selection():
    data = simulate(n=4000, m=2)
    rng = np.random.default_rng(0)
    data["cov"] = data["cov"][0]
    model = lrgs.model(**data, outliers=True, selection=lrgs.Threshold(3.0, 0.5, given=[]))
    v = random_point(model)
    assert set(parents_of(model["measured"])) - set(v) == {"scatter", "scatter_corr", "error_cov"}
    ours = distribution_of(model["measured"]).draw(rng, v)
    pool = np.vstack(
        [
            rng.multivariate_normal(mean, cov + data["cov"], int(2e5 * w))
            for w, mean, cov in normal_terms(v)
        ]
    )
    kept = pool[pool[:, 1] + 0.5 * rng.normal(size=len(pool)) > 3.0]
    for j in range(3):
        assert stats.ks_2samp(ours[:, j], kept[:, j]).pvalue > 2 * stats.norm.sf(SIGMAS)


def test_simulated_measurements_keep_the_given_covariates():
    data = simulate(n=4000, p=2)
    rng = np.random.default_rng(0)
    n = 4000
    data["x"][:, 1] = np.resize([-1.0, 1.5], n)
    data["cov"] = data["cov"][0]
    model = lrgs.model(**data, selection=lrgs.Threshold(3 + data["x"][:, 1], 0.5, given="x1"))
    v = random_point(model)
    ours = distribution_of(model["measured"]).draw(rng, v)
    np.testing.assert_array_equal(ours[:, 1], data["x"][:, 1])
    pool = np.vstack(
        [
            rng.multivariate_normal(m, cov + data["cov"], int(2e6 * w))
            for w, m, cov in normal_terms(v)
        ]
    )
    pool = pool[(abs(pool[:, 1] - 1.5) < 0.02) & (rng.normal(pool[:, 2], 0.5) > 4.5)]
    assert len(pool) > 500
    for j in (0, 2):
        assert stats.ks_2samp(ours[1::2, j], pool[:, j]).pvalue > 2 * stats.norm.sf(SIGMAS)
