"""The correlation and R² of the true values, and the further rows of a summary."""

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE, fit
from support.monte_carlo import SIGMAS
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.results.also import further_series
from pymc_lrgs.storage import read_fit


def test_correlation_and_r_squared_are_those_of_the_true_values():
    rng = np.random.default_rng(0)
    n = 1500
    x = rng.multivariate_normal([0, 5], [[1, 0.5], [0.5, 1]], n)
    y = rng.normal(x @ [[1, -0.5], [0.5, 0]], [0.7, 1])
    model = lrgs.model(rng.normal(x, 0.5), rng.normal(y, 0.7), x_err=0.5, y_err=0.7, population=ONE)
    idata = fit(model, 100)
    series = further_series(read_fit(idata), ["correlation", "r_squared"])
    corr = np.corrcoef(y.T, x.T)
    truths = {f"correlation[y{r}, x{j}]": corr[r, 2 + j] for r in (0, 1) for j in (0, 1)}
    unexplained = np.linalg.lstsq(np.c_[np.ones(n), x], y)[1] / n / y.var(axis=0)
    truths |= {f"r_squared[y{r}]": 1 - unexplained[r] for r in (0, 1)}
    assert list(series) == list(truths)
    for label, truth in truths.items():
        assert abs(series[label].mean() - truth) < SIGMAS * series[label].std()
    line = lrgs.conditional(idata, "y1")
    np.testing.assert_allclose(line["r_squared"], series["r_squared[y1]"])
    np.testing.assert_allclose(line["correlation"].sel(given="x1"), series["correlation[y1, x1]"])


@pytest.fixture(scope="module")
def joined():
    """Two regressions in one model, with quantities of the user's in each and outside both."""
    with pm.Model(coords={"place": ["near", "far"]}) as model:
        for name in "ab":
            with lrgs.model(**simulate(), population=ONE, name=name) as regression:
                pm.Deterministic("age", 2 * regression["slope"][0, 0])
        pm.Deterministic("ratio", model["a::slope"][0, 0] / model["b::slope"][0, 0])
        pm.Deterministic("heights", model["a::intercept"] + np.arange(2), dims="place")
        pm.Deterministic("root", pm.math.sqrt(model["ratio"] - 1))
    with np.errstate(invalid="ignore"):
        return fit(model, 40)


def test_each_draw_of_the_correlation_follows_from_the_line_and_the_population(joined):
    names = ("slope", "scatter", "population_cov")
    slope, scatter, variance = (joined.posterior[f"a::{n}"].values.squeeze() for n in names)
    # Cov[x, y] = b T, Var[x] = T and Var[y] = b^2 T + scatter^2.
    expected = slope / np.sqrt(slope**2 + scatter**2 / variance)
    for of in "xy":
        line = lrgs.conditional(joined, of, name="a")
        np.testing.assert_allclose(line["correlation"][..., 0], expected)
        np.testing.assert_allclose(line["r_squared"], expected**2)


def test_any_variable_is_found_with_or_without_its_prefix(joined):
    names = ["age", "a::age", "b::age", "ratio", "heights", "population_mean"]
    series = further_series(read_fit(joined, 20, "a"), names)
    posterior = joined.posterior
    expected = {name: posterior[name] for name in names[1:4]}
    expected = {"age": posterior["a::age"], **expected}
    expected |= {f"heights[{at}]": posterior["heights"].sel(place=at) for at in ("near", "far")}
    expected["population_mean[0, x]"] = posterior["a::population_mean"][..., 0, 0]
    assert list(series) == list(expected)
    for label, draws in expected.items():
        np.testing.assert_array_equal(series[label], draws[:, ::2])
    assert list(further_series(read_fit(joined, name="b"), "age")) == ["age"]
    assert further_series(read_fit(joined, name="b"), None) == {}


def test_the_summary_gains_the_rows_and_keeps_its_own(joined):
    usual = lrgs.summary(joined, 1.0, name="a")
    table = lrgs.summary(joined, 1.0, name="a", also=["age", "intercept", "correlation"])
    assert list(table.index) == [*usual.index, "age", "correlation[y, x]"]
    assert table.loc[usual.index].equals(usual)
    assert table.loc["age", "upper"] == pytest.approx(2 * table.loc["slope[y, x]", "upper"])
    assert "Correlation of true" in table.to_latex() and "age &" in table.to_latex()
    both = lrgs.summary(joined, name=["a", "b"], also="age")
    assert both.loc["age", ("a", "median")] != both.loc["age", ("b", "median")]


@pytest.mark.parametrize(
    ("also", "words"),
    [
        (["Age"], "no 'Age' .* Did you mean 'age'"),
        (["corelation"], "Did you mean 'correlation'"),
        (["root"], "root is not finite in"),
        ([3], "must be names"),
        (True, "must be names"),
    ],
)
def test_bad_names_are_refused(joined, also, words):
    with pytest.raises((TypeError, ValueError), match=f"also: .*{words}"):
        further_series(read_fit(joined, name="a"), also)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"population": lrgs.Uniform()}, "under Uniform"),
        ({"relation": lrgs.Polynomial(2), "population": lrgs.Uniform()}, "needs a line"),
        ({"selection": lrgs.Threshold(-9)}, "the selection was given"),
        ({"x": None}, "needs a covariate"),
    ],
)
def test_an_unknown_correlation_is_refused(options, words):
    data = {name: simulate()[name] for name in "xy"}
    idata = fit(lrgs.model(**data | {"y_err": 0.05, "population": ONE} | options), 10)
    for name in ("correlation", "r_squared"):
        with pytest.raises(ValueError, match=f"also: '{name}' .*{words}"):
            further_series(read_fit(idata), name)
