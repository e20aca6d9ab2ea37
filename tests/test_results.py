"""Summaries, true values and predictions."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import ONE, SIGMAS, assert_moments, fit, simulate

import pymc_lrgs as lrgs
from pymc_lrgs._compat import group, make_result
from pymc_lrgs.results.table import Summary

FIXED = {
    "intercept": np.array([2.0, 1.5]),
    "slope": np.array([[1.0], [0.6]]),
    "scatter_cov": np.array([[0.4, 0.2], [0.2, 0.5]]),
    "population_cov": np.array([[[0.8]]]),
}


@pytest.fixture(scope="module")
def galaxies():
    table = lrgs.datasets.tully_fisher()
    return fit(lrgs.model("log_v", "M_K", data=table, x_err="log_v_err", y_err="M_K_err"))


def test_summary_holds_quantiles_by_name(galaxies):
    table = lrgs.summary(galaxies)
    assert table.index.tolist() == ["intercept[M_K]", "slope[M_K, log_v]", "scatter[M_K]"]
    expected = np.quantile(galaxies.posterior["slope"], stats.norm.cdf([-1, 0, 1]))
    np.testing.assert_allclose(table.iloc[1][["lower", "median", "upper"]].tolist(), expected, 1e-5)
    assert (table["flag"] == "").all() and (table["ess"] > 2000).all()
    assert "Slope & $-9." in table.to_latex()


def test_a_pivot_moves_the_intercept(galaxies):
    a, b = (galaxies.posterior[name].values.ravel() for name in ("intercept", "slope"))
    stated = lrgs.summary(galaxies, pivot={"log_v": 2.25})
    assert stated["median"].iloc[0] == pytest.approx(np.median(a + 2.25 * b))
    assert r"Intercept at log\_v = 2.25 &" in stated.to_latex()
    pivot = lrgs.summary(galaxies, pivot="decorrelate").attrs["pivot"]["M_K"]["log_v"]
    assert abs(np.corrcoef(a + pivot * b, b)[0, 1]) < 1e-9
    with pytest.raises(ValueError, match="pivot"):
        lrgs.summary(galaxies, pivot=[1, 2])


def test_a_scatter_near_zero_and_a_short_run_are_flagged():
    rng = np.random.default_rng(0)
    x = rng.normal(size=50)
    model = lrgs.model(x, x + 0.8 * rng.normal(size=50), y_err=1, population=ONE)
    table = lrgs.summary(fit(model))
    assert table["flag"].tolist() == ["", "", "upper limit"] and "$< 0." in table.to_latex()
    short = lrgs.summary(fit(model, 20))
    assert short["flag"].str.contains("not converged").all() and "dagger" in short.to_latex()


@pytest.mark.parametrize(
    ("median", "below", "above", "text"),
    [
        (1.23456, 0.0213, 0.0345, "$1.235^{+0.035}_{-0.021}$"),
        (-0.0004, 0.0996, 0.1004, r"$0.00 \pm 0.10$"),
        (3.1416e44, 2.1e42, 2.1e42, r"$\left(3.142 \pm 0.021\right) \times 10^{44}$"),
        (2.5e-9, 1.2e-9, 1.2e-9, r"$\left(2.5 \pm 1.2\right) \times 10^{-9}$"),
        (1234.4, 25, 25, r"$1234 \pm 25$"),
    ],
)
def test_latex_digits(median, below, above, text, tmp_path):
    row = {"median": median, "lower": median - below, "upper": median + above + 1e-9 * above}
    table = Summary({**row, "upper_95": 0, "ess": 900, "r_hat": 1, "flag": ""}, index=["a&b%"])
    table.to_latex(tmp_path / "table.tex")
    assert rf"a\&b\% & {text} & 900 & 1.000 \\" in (tmp_path / "table.tex").read_text()


def test_a_variable_left_out_of_the_trace_is_not_taken_for_zero(galaxies):
    partial = galaxies.copy()
    del partial.posterior["intercept"]
    with pytest.raises(ValueError, match="intercept is not in the posterior"):
        lrgs.predict(partial, 2.0)


# The points of the known line that are not ordinary ones.
WITH_GAP = 1
WITH_EXACT_X = 2
WITH_LIMIT = 3


@pytest.fixture(scope="module")
def known_line():
    """Everything fixed but the population's mean, which the closed forms take draw by draw."""
    data = simulate(n=12, m=2)
    data["y"][WITH_GAP, 0] = np.nan
    data["cov"][WITH_EXACT_X, 0, :] = 0
    data["cov"][WITH_EXACT_X, :, 0] = 0
    flags = np.zeros((12, 2), bool)
    flags[WITH_LIMIT, 1] = True
    return data, fit(pm.do(lrgs.model(**data, upper_limit=flags, population=ONE), FIXED), 3000)


def prior_of_true_values(idata):
    """Give the (chain, draw, 3) mean and the (3, 3) covariance of (x, y0, y1) under FIXED."""
    loadings = np.array([1.0, 1.0, 0.6])  # of x on itself, and then the slopes
    mean = idata.posterior["population_mean"].values[..., 0] * loadings + [0, 2, 1.5]
    cov = 0.8 * np.outer(loadings, loadings) + np.pad(FIXED["scatter_cov"], (1, 0))
    return mean, cov


@pytest.fixture(scope="module")
def truth(known_line):
    """The (chain, draw, point, 3) true values of the known line."""
    _, idata = known_line
    drawn = lrgs.true_values(idata, random_seed=1)
    return np.concatenate([drawn["x_true"], drawn["y_true"]], axis=-1)


@pytest.mark.parametrize("point", [0, WITH_GAP])
def test_true_values_have_their_normal_conditional(known_line, truth, point):
    data, idata = known_line
    mean, prior = prior_of_true_values(idata)
    measured = np.hstack([data["x"], data["y"]])[point]
    seen = ~np.isnan(measured)
    # Given what is seen, the mean moves by gain (measured - mean), and the covariance shrinks.
    gain = prior[:, seen] @ np.linalg.inv((prior + data["cov"][point])[seen][:, seen])
    deviation = truth[:, :, point] - mean - (measured - mean)[..., seen] @ gain.T
    cholesky = np.linalg.cholesky(prior - gain @ prior[seen])
    whitened = deviation @ np.linalg.inv(cholesky).T
    for j in range(3):
        assert_moments(whitened[..., j], 0, 1)


def test_an_exact_value_is_its_true_value(known_line, truth):
    data, _ = known_line
    assert (truth[:, :, WITH_EXACT_X, 0] == data["x"][WITH_EXACT_X, 0]).all()


def test_the_true_value_behind_a_limit_matches_rejection_sampling(known_line, truth):
    data, idata = known_line
    mean, prior = prior_of_true_values(idata)
    measured = np.hstack([data["x"], data["y"]])[WITH_LIMIT]
    # Simulate the three true values and then the three measurements, given the first two of those.
    measured_cov = prior + data["cov"][WITH_LIMIT]
    joint = np.block([[prior, prior], [prior, measured_cov]])
    gain = joint[:, 3:5] @ np.linalg.inv(measured_cov[:2, :2])
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(6), joint - gain @ joint[3:5], (200, 2, 3000))
    tries = np.tile(mean, 2) + (measured - mean)[..., :2] @ gain.T + noise
    # For each draw, keep the first try whose last measurement falls below the limit.
    below = tries[..., 5] < measured[2]
    first = np.take_along_axis(tries[..., 2], below.argmax(axis=0)[None], axis=0)[0]
    kept = first[below.any(axis=0)]
    assert stats.ks_2samp(kept, truth[:, :, WITH_LIMIT, 2].ravel()).pvalue > 1e-4


def test_predictions_match_the_closed_form(known_line):
    _, idata = known_line
    drawn = lrgs.predict(idata, [3.0, 3.0], x_err=[0, 1.5], random_seed=1)
    np.testing.assert_allclose(drawn["y_mean"][0, 0, 0], [5, 3.3])
    mean = idata.posterior["population_mean"].values[..., 0, 0]
    shrink = 0.8 / (0.8 + 1.5**2)  # the population's share of the measurement's variance
    x = drawn["x_true"].values[:, :, 1, 0]
    assert_moments(x - mean - shrink * (3 - mean), 0, np.sqrt(2.25 * shrink))
    noise = (drawn["y_true"] - drawn["y_mean"]).values[:, :, 1]
    assert_moments(noise[..., 0] - noise[..., 1], 0, np.sqrt(0.4 + 0.5 - 2 * 0.2))
    by_name = lrgs.predict(idata, pd.DataFrame({"other": [0], "x": [3.0]}), draws=10)
    assert by_name["y_mean"].shape == (2, 10, 1, 2)


def test_a_noisy_x_joins_a_cluster_or_the_base():
    model = lrgs.model(**simulate(n=30, size=1.0), population=lrgs.DirichletProcess())
    idata = fit(model, 1500)
    x = lrgs.predict(idata, 2.5, x_err=0.7, random_seed=1)["x_true"].values[..., 0, 0]
    posterior = {name: idata.posterior[name].values for name in idata.posterior.data_vars}
    fitted_x = posterior["x_true"][..., 0]
    # Each choice has its weight in the Polya urn, times the density that it gives the measurement.
    base_sd = np.sqrt(posterior["base_cov"][..., 0, 0] + 0.7**2)
    base_density = stats.norm.pdf(2.5, posterior["base_mean"][..., 0], base_sd)
    of_base = posterior["concentration"] * base_density
    of_clusters = stats.norm.pdf(2.5, fitted_x, 0.7).sum(axis=-1)
    chance = of_base / (of_base + of_clusters)
    is_new = ~np.isclose(x[..., None], fitted_x, rtol=0, atol=1e-9).any(axis=-1)
    assert abs((is_new - chance).sum()) < SIGMAS * np.sqrt((chance * (1 - chance)).sum())


@pytest.mark.parametrize("options", [{}, {"outliers": True}], ids=str)
def test_intervals_cover_simulated_truth(options):
    table = lrgs.datasets.simulate_toy(1500, random_seed=1)
    old = table[:1000]
    new = table[1000:]
    idata = fit(lrgs.model("x", "y", data=old, x_err=1, y_err=1, **options), 500)
    drawn = lrgs.true_values(idata, random_seed=1)
    predicted = lrgs.predict(idata, new, "x_err", random_seed=1)
    for draws, rows in ((drawn, old), (predicted, new)):
        for name in ("x_true", "y_true"):
            rank = (draws[name].values[..., 0] < rows[name].values).mean((0, 1))
            for level in (0.68, 0.95):
                error = np.sqrt(level * (1 - level) / len(rows))
                assert abs((abs(rank - 0.5) < level / 2).mean() - level) < SIGMAS * error
    means = np.take_along_axis(
        idata.posterior["population_mean"].values[..., 0], drawn["component"].values, -1
    )
    assert (abs(means - 5 * (old["component"].values - 1)) < 1).mean() > 0.85


@pytest.mark.parametrize(
    "choice",
    [
        {"response": ["y1", "y0"], "covariate": ["x1", "x0"], "variable": ["y1", "x0", "y0", "x1"]},
        {"response": "y1"},
        {"chain": 0},
        {"draw": slice(0, None, 2), "point": [7, 3, 5, 1]},
    ],
    ids=["order", "one response", "one chain", "thinned"],
)
def test_a_result_is_read_by_label(choice):
    data = simulate(n=20, p=2, m=2)
    idata = fit(lrgs.model(**data, upper_limit=np.eye(20, 2, dtype=bool), population=ONE), 100)
    subset = idata.sel(**choice)
    new = {"x0": [1.0], "x1": [-2.0]}
    of_subset = lrgs.predict(subset, new)["y_mean"]
    of_whole = lrgs.predict(idata, new)["y_mean"]
    np.testing.assert_allclose(of_subset, of_whole.sel(of_subset.drop_vars("object").coords))
    assert "slope[y1, x0]" in lrgs.summary(subset).index
    assert lrgs.plot_fit(subset).flat[0].has_data()

    if choice.get("response") == "y1":
        with pytest.raises(ValueError, match=r"\['y0'\] were dropped"):
            lrgs.true_values(subset)
        return
    of_subset = lrgs.true_values(subset)["y_true"]
    of_whole = lrgs.true_values(idata)["y_true"]
    difference = of_subset.mean(["chain", "draw"]) - of_whole.mean(["chain", "draw"])
    spread = of_whole.std(["chain", "draw"]).sel(difference.drop_vars("object").coords)
    # Each mean is of at least 100 draws.
    assert (abs(difference) < SIGMAS * np.sqrt(2 / 100) * spread).all()


POINTS = 8


def prior_as_result(relation, **options):
    """Prior draws stand in for a posterior, since only the names of the rows matter."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=POINTS)
    model = lrgs.model(x, rng.normal(x), x_err=0.1, y_err=0.1, relation=relation, **options)
    drawn = pm.sample_prior_predictive(
        20, model, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    groups = {name: group(drawn, name) for name in ("observed_data", "constant_data")}
    return make_result(groups | {"posterior": group(drawn, "prior")})


def reported(idata):
    return {label.partition("[")[0] for label in lrgs.summary(idata).index}


@pytest.mark.filterwarnings("ignore:The integral over the true covariate")
@pytest.mark.parametrize(
    ("options", "names", "ours"),
    [
        ({"population": ONE}, {"hyper_mean", "outlier_scale", "x_true_shift"}, {"scatter"}),
        (
            {"outliers": True},
            {"hyper_slope", "population_age", "outlier_cut"},
            {"scatter", "outlier_fraction", "outlier_width"},
        ),
    ],
)
def test_a_curve_reports_every_parameter_of_the_users(options, names, ours):
    def mean(x):
        total = sum(pm.Normal(name) for name in sorted(names))
        return total + pm.Normal("knots", shape=POINTS).mean() * x

    assert reported(prior_as_result(lrgs.Curve(mean), **options)) == names | ours | {"knots"}


def test_a_function_that_returns_a_distribution_reports_all_but_what_is_by_point():
    def relation(x):
        slope = pm.Normal("hyper_slope") + pm.Normal("knots", shape=POINTS).mean()
        mean = pm.Deterministic("mean", slope * x[:, 0]) + pm.Normal("shift", dims="point")
        return pm.Normal.dist(mean, pm.HalfNormal("scatter_cov"))

    def with_description(**entries):
        groups = {name: group(idata, name) for name in ("posterior", "observed_data")}
        constants = group(idata, "constant_data")
        described = json.loads(constants["description"].item())
        described.pop("per_point", None)
        constants = constants.assign_coords(description=[json.dumps(described | entries)])
        return make_result(groups | {"constant_data": constants})

    idata = prior_as_result(relation)
    scalars = {"hyper_slope", "scatter_cov"}
    assert reported(with_description(per_point=["mean"])) == scalars | {"knots"}
    assert reported(with_description()) == scalars
    assert reported(with_description().sel(point=[0, 1, 2])) == scalars
