"""Points that come in groups, against mixed models, dense algebra and simulated tables."""

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE, fit, nuts, pm_sample
from support.monte_carlo import (
    SIGMAS,
    assert_converged,
    assert_gibbs_follows_the_density,
    assert_moments,
    assert_same_posterior,
    sigmas_off,
)
from support.quadrature import assert_percentiles

import pymc_lrgs as lrgs
from pymc_lrgs._compat import result_section
from pymc_lrgs.diagnostics import mcse
from validation import grouped
from validation.simulate import FIXED_POPULATION

LINES = ["intercept", "slope"]


def hosts(count, size, seed=0, **options):
    return grouped.hosts(np.random.default_rng(seed), count, size, **options)


@pytest.mark.parametrize("slope_spread", [0.0, 0.4])
def test_exact_covariates_agree_with_a_mixed_model(slope_spread):
    from statsmodels.regression.mixed_linear_model import MixedLM

    data = hosts(60, 12, slope_spread=slope_spread, x_error=0.0)[0]
    x = data["x"]
    y = data["y"]
    groups = data["groups"]
    design = np.column_stack([np.ones(len(x)), x])
    mixed = MixedLM(y, design, groups.by, design[:, : len(groups.vary)]).fit()
    idata = fit(lrgs.model(x, y, groups=groups, population=lrgs.Uniform()))
    posterior = result_section(idata, "posterior").squeeze(["response", "covariate"])
    assert_converged(idata, 1000)
    # Its estimates are modes, given the best variances. With 60 groups, means differ from those by
    # a small part of a sigma, and errors by a few percent.
    for name, best, error in zip(LINES, mixed.fe_params, mixed.bse_fe, strict=True):
        assert abs(posterior[name].mean() - best) < 0.15 * error
        assert posterior[name].std() == pytest.approx(error, rel=0.08)
    spreads = {f"{n}_spread": np.sqrt(mixed.cov_re[k, k]) for k, n in enumerate(groups.vary)}
    for name, best in (spreads | {"scatter": np.sqrt(mixed.scale)}).items():
        assert abs(posterior[name].median() - best) < 0.3 * posterior[name].std()
    effects = np.array(list(mixed.random_effects.values()))
    for k, name in enumerate(groups.vary):
        by_group = posterior[f"group_{name}"]
        missed = by_group.mean(["chain", "draw"]) - mixed.fe_params[k] - effects[:, k]
        assert (abs(missed) < 0.2 * by_group.std(["chain", "draw"])).all()


@pytest.mark.parametrize(
    "free", [("slope", "scatter", "intercept_spread"), ("slope", "scatter", "shared_size")]
)
def test_noisy_covariates_match_the_dense_marginal_likelihood(free):
    """Hosts have offsets and means, and surveys that cross them have means and zero points."""
    rng = np.random.default_rng(0)
    n = 30
    host = np.arange(n) // 5
    survey = np.arange(n) % 3
    true = rng.normal(0, 0.8, 6)[host] + rng.normal(size=n)
    x = rng.normal(true, 0.5)
    y = rng.normal(true + rng.normal(0, 0.7, 6)[host] + survey / 2, 0.5)
    shared = [lrgs.SharedError("y", pm.HalfNormal.dist(0.5), by=survey)]
    priors = lrgs.Priors(intercept=0, slope=pm.Normal.dist(0, 2), x_scale=1, y_scale=1)
    model = lrgs.model(
        x, y, x_err=0.5, y_err=0.2, groups=host, shared=shared, population=ONE, priors=priors
    )
    known = {"shared_size": [0.4]} if "intercept_spread" in free else {"group_cov": [[0.49]]}
    means = {"group_mean_cov": np.reshape([0.6, 0.1], (2, 1, 1)), "group_width_cov": [[1e-12]]}
    idata = fit(pm.do(model, FIXED_POPULATION | means | known), 6000)
    same_host, same_survey = (1.0 * (each[:, None] == each) for each in (host, survey))
    of_truth = np.eye(n) + 0.6 * same_host + 0.1 * same_survey

    def log_posterior(slopes, scatters, spreads):
        # Given x, the true covariates are normal, and so y is.
        gain = np.linalg.solve(of_truth + 0.25 * np.eye(n), of_truth)
        b, s, t = (each[..., None, None] for each in np.ix_(slopes, scatters, spreads))
        by_host, by_survey = (t, 0.4) if "intercept_spread" in free else (0.7, t)
        cov = 0.25 * b**2 * gain + (s**2 + 0.04) * np.eye(n)
        cov = cov + by_host**2 * same_host + by_survey**2 * same_survey
        residual = (y - b[..., 0] * (gain @ x))[..., None]
        squares = (residual * np.linalg.solve(cov, residual)).sum(axis=(-1, -2))
        prior = -(b**2) / 8 - 1.5 * np.log1p(s**2 / 8)
        prior = prior - (1.5 * np.log1p(t**2 / 8) if "intercept_spread" in free else 2 * t**2)
        return prior[..., 0, 0] - (squares + np.linalg.slogdet(cov)[1]) / 2

    assert_percentiles({name: idata.posterior[name].values for name in free}, log_posterior)


def test_a_fitted_size_of_a_matrix_matches_dense_algebra():
    rng = np.random.default_rng(0)
    n = 30
    x, places = rng.normal(size=(2, n))
    matrix = np.exp(-abs(places[:, None] - places))
    y = rng.multivariate_normal(x, 0.5 * matrix + 0.1 * np.eye(n))
    shared = [lrgs.SharedError("y", pm.HalfNormal.dist(1), cov=matrix)]
    priors = lrgs.Priors(slope=1, intercept=pm.Normal.dist(0, 2), y_scale=1)
    model = lrgs.model(x, y, y_err=0.1, shared=shared, priors=priors, population=lrgs.Uniform())
    posterior = fit(model, 6000).posterior
    values, vectors = np.linalg.eigh(matrix)

    def log_posterior(*axes):
        a, s, t = np.ix_(*axes)
        variances = t[..., None] ** 2 * values + s[..., None] ** 2 + 0.01
        squares = ((y - x - a[..., None]) @ vectors) ** 2 / variances + np.log(variances)
        return -(squares.sum(-1) + a**2 / 4 + t**2) / 2 - 1.5 * np.log1p(s**2 / 8)

    names = "intercept", "scatter", "shared_size"
    assert_percentiles({name: posterior[name].values for name in names}, log_posterior)


def test_free_offsets_are_least_squares_and_mix_well():
    """Two near hosts are precise, and the second covariate differs between hosts."""
    rng = np.random.default_rng(0)
    host = np.r_[np.zeros(340, int), np.ones(140, int), rng.integers(2, 41, 2650)]
    period = rng.normal(1.3, 0.3, len(host))
    error = np.where(host < 2, 0.08, 0.45)
    metals = rng.normal(np.where(host < 2, -0.3 - 0.4 * host, 0), 0.1)
    distance = np.r_[16, 16.5, rng.normal(29, 1, 39)]
    y = rng.normal(distance[host] - 3.3 * period, error)
    x = np.column_stack([period, metals])
    options = {"y_err": error, "population": lrgs.Uniform()}
    free = lrgs.model(
        x, y, groups=lrgs.Groups(host, pooled=False), priors=lrgs.Priors(scatter=0), **options
    )
    design = np.column_stack([x, host[:, None] == np.arange(41)]) / error[:, None]
    cov = np.linalg.inv(design.T @ design)
    posterior = result_section(fit(free, 1000), "posterior").squeeze("response")
    draws = np.dstack([posterior["slope"], posterior["group_intercept"]])
    for k, best in enumerate(cov @ design.T @ (y / error)):
        assert_moments(draws[..., k], best, np.sqrt(cov[k, k]))
    np.testing.assert_allclose(posterior["intercept"], posterior["group_intercept"].mean("group"))
    wide = [lrgs.SharedError("y", 10, by=host)]
    assert_converged(fit(lrgs.model(x, y, shared=wide, **options), 1000), 1000)


def test_two_free_groups_are_two_separate_fits():
    data = hosts(2, 60, slope_spread=0.5, x_error=0.0)[0]
    host = data.pop("groups").by
    options = {"population": lrgs.Uniform()}
    options["priors"] = lrgs.Priors(x_center=0, x_scale=1, y_center=0, y_scale=2)
    groups = lrgs.Groups(host, [*LINES, "scatter"], pooled=False)
    together = fit(lrgs.model(**data, groups=groups, **options)).posterior
    for k in range(2):
        alone = fit(lrgs.model(**{name: each[host == k] for name, each in data.items()}, **options))
        for name in (*LINES, "scatter"):
            ours, theirs = (
                a.values.reshape(2, -1)
                for a in (together[f"group_{name}"][:, :, k], alone.posterior[name])
            )
            assert abs(ours.mean() - theirs.mean()) < SIGMAS * np.hypot(mcse(ours), mcse(theirs))
            assert_moments(ours, ours.mean(), theirs.std(), reference_ess=1000)


@pytest.mark.parametrize("with_groups", [False, True])
def test_an_error_on_x_by_group_is_not_confused_with_where_the_groups_lie(with_groups):
    rng = np.random.default_rng(0)
    host = np.repeat(np.arange(60), 30)
    true = rng.normal(size=60)[host] + rng.normal(0, 0.3, len(host))
    x = rng.normal(true + rng.normal(0, 0.1, 60)[host], 0.1)
    y = rng.normal(true, np.hypot(0.3, 0.1))
    shared = [lrgs.SharedError("x", 0.1, by=host)]
    groups = host if with_groups else None
    idata = fit(lrgs.model(x, y, x_err=0.1, y_err=0.1, shared=shared, groups=groups), 500)
    assert sigmas_off(idata, "slope", 1) < 3 and idata.posterior["slope"].std() < 0.02


def test_epochs_of_a_few_sources_leave_the_intercept_uncertain():
    rng = np.random.default_rng(0)
    source = np.repeat(np.arange(20), 17)
    x = rng.normal(size=340)
    offsets = rng.normal(0, 0.35, 20)
    data = {"x": x, "y": rng.normal(0.6 * x + offsets[source], 0.25), "x_err": 0.02, "y_err": 0.05}
    fitted = [lrgs.SharedError("y", pm.HalfNormal.dist(1), by=source)]
    for name, options in {
        "intercept_spread": {"groups": source},
        "shared_size": {"shared": fitted},
    }.items():
        idata = fit(lrgs.model(**data, **options), 1000)
        assert_converged(idata)
        assert idata.posterior["intercept"].std() == pytest.approx(
            offsets.std() / 20**0.5, rel=0.25
        )
        assert sigmas_off(idata, name, 0.35) < 3


def test_replicates_share_one_noisy_covariate():
    rng = np.random.default_rng(0)
    host = np.repeat(np.arange(300), 3)
    true = rng.normal(size=300)
    x = rng.normal(true, 0.4)[host]
    y = rng.normal(2 * true[host], 0.5)
    for wrong in (
        {"shared": [lrgs.SharedError("x", 0.4, by=host)]},
        {"x_err": 0.4, "groups": host},
    ):
        with pytest.raises(ValueError, match=r"measured_once=\['x'\]"):
            lrgs.model(x, y, **wrong)
    idata = fit(lrgs.model(x, y, x_err=0.4, groups=lrgs.Groups(host, [], measured_once="x")), 1000)
    assert_converged(idata)
    assert sigmas_off(idata, "slope", 2) < 3 and sigmas_off(idata, "scatter", 0.5) < 3


@pytest.mark.parametrize("by_shared_error", [False, True])
def test_memory_grows_with_the_points_and_not_with_their_product_with_the_groups(by_shared_error):
    x, noise = np.random.default_rng(0).normal(size=(2, 12_000))
    host = np.arange(12_000) // 2
    options = (
        {"shared": [lrgs.SharedError("y", 0.1, by=host)]} if by_shared_error else {"groups": host}
    )
    idata = fit(
        lrgs.model(x, x + noise, x_err=0.2, y_err=0.2, population=ONE, **options),
        1,
        tune=0,
        chains=1,
    )
    assert sum(each.size for each in idata.constant_data.values()) < 12 * len(x)
    # These x have no noise, so to allow for it steepens the line.
    assert abs(idata.posterior["slope"].item() - 1 / (1 - 0.2**2)) < SIGMAS / np.sqrt(len(x))


@pytest.mark.slow
def test_nuts_and_pm_sample_agree():
    data = hosts(10, 4, slope_spread=0.3)[0]
    model = lrgs.model(**data, population=ONE)
    names = (
        *LINES,
        "scatter",
        "intercept_spread",
        "slope_spread",
        "group_slope",
        "population_mean",
    )
    ours = fit(model)
    theirs = nuts(model, target_accept=0.9)
    assert_same_posterior(ours, theirs, names)
    assert set(ours.posterior.data_vars) == set(theirs.posterior.data_vars)
    assert_same_posterior(ours, pm_sample(model, 500, tune=300), names)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["measured once", "free"])
def test_the_priors_of_the_graph_are_those_of_the_sampler(kind):
    if kind == "free":
        data = hosts(2, 20)[0]
        data["groups"] = lrgs.Groups(data["groups"].by, [*LINES, "scatter"], pooled=False)
    else:
        data = hosts(6, 5)[0]
        host = data["groups"].by
        data |= {"x": {"x": data["x"], "z": np.sin(host)}, "x_err": [0.2, 0.3]}
        data["groups"] = lrgs.Groups(host, ["intercept", "scatter"], measured_once="z")
        data["shared"] = [lrgs.SharedError("y", pm.HalfNormal.dist(0.3), by=np.arange(30) % 3)]
    # The spread of six groups has a long tail, and a short chain understates its Monte Carlo error.
    draws = 400 if kind == "free" else 3200
    assert_gibbs_follows_the_density(lrgs.model(**data, population=ONE), draws=draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("survey", "typical"),
    [
        ({"count": 5, "size": 40}, 2000),
        ({"count": 30, "size": 10, "x_error": 0.1, "scatter_spread": 0.5}, 1200),
    ],
    ids=["five groups", "scatters near the errors"],
)
def test_a_spread_with_a_long_tail_converges_with_the_defaults(survey, typical):
    least = []
    for seed in range(6):
        model = lrgs.model(**grouped.hosts(np.random.default_rng(seed), **survey)[0])
        table = lrgs.summary(lrgs.sample(model, random_seed=seed, progressbar=False))
        least.append(table["ess"].min())
    assert min(least) > 400 and np.median(least) > typical


@pytest.mark.slow
def test_groups_with_half_their_responses_as_limits_converge_with_the_defaults():
    arguments = grouped.hosts(np.random.default_rng(1), 100, 20)[0]
    limit = np.median(arguments["y"])
    arguments |= {"upper_limit": arguments["y"] < limit, "y": np.maximum(arguments["y"], limit)}
    idata = fit(lrgs.model(**arguments), 1000, chains=4)
    assert_converged(idata, 1000, names=["intercept", "slope", "intercept_spread"])
