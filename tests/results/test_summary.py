"""Summaries, true values and predictions."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import SIGMAS
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs._compat import make_result, result_section
from pymc_lrgs.results.table import Summary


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
    groups = {name: result_section(drawn, name) for name in ("observed_data", "constant_data")}
    return make_result(groups | {"posterior": result_section(drawn, "prior")})


def reported(idata):
    return {label.partition("[")[0] for label in lrgs.summary(idata).index}


@pytest.mark.slow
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
        groups = {name: result_section(idata, name) for name in ("posterior", "observed_data")}
        constants = result_section(idata, "constant_data")
        described = json.loads(constants["description"].item())
        described.pop("per_point", None)
        constants = constants.assign_coords(description=[json.dumps(described | entries)])
        return make_result(groups | {"constant_data": constants})

    idata = prior_as_result(relation)
    scalars = {"hyper_slope", "scatter_cov"}
    assert reported(with_description(per_point=["mean"])) == scalars | {"knots"}
    assert reported(with_description()) == scalars
    assert reported(with_description().sel(point=[0, 1, 2])) == scalars
