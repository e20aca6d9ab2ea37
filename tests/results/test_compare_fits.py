"""``compare_fits`` ranks fits by LOO of y given the measured x."""

import astropy.units as u
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import SIGMAS

import pymc_lrgs as lrgs
from pymc_lrgs._compat import make_result, result_section
from pymc_lrgs.diagnostics import mcse

N = 300
rng = np.random.default_rng(0)
X = 10 ** rng.normal(1, 0.4, N)
Y = rng.normal(20 + 0.1 * X, np.hypot(1.5, 0.5))


def fitted(x=X, y=Y, draws=100, **options):
    return fit(lrgs.model(x, y, **{"y_err": 0.5, "population": ONE} | options), draws)


def scores(fits, **options):
    table = lrgs.compare_fits(fits, **options)
    assert list(table["rank"]) == list(range(len(fits)))
    return table["elpd" if "elpd" in table else "elpd_loo"]


def as_result(model, draws):
    """Make a result that has these draws, and sample nothing."""
    stored = pm.to_inference_data(prior={}, model=model)
    groups = {name: result_section(stored, name) for name in ("observed_data", "constant_data")}
    arrays = {
        name: (("chain", "draw", *model.named_vars_to_dims.get(name, ())), a)
        for name, a in draws.items()
    }
    chains, count = next(iter(draws.values())).shape[:2]
    coords = {"chain": range(chains), "draw": range(count)}
    return make_result(groups | {"posterior": xr.Dataset(arrays, coords)})


@pytest.fixture(scope="module")
def line():
    return fitted()


def test_it_is_the_score_of_refits_without_each_point():
    x = X[:40]
    y = Y[:40]
    # With exact values and a prior that is flat in the scatter, each prediction is a Student-t.
    idata = fitted(x, y, 2000, y_err=None, priors=lrgs.Priors.lrgs())
    design = np.c_[np.ones(40), x]
    dof = 39 - 2 - 1
    expected = 0.0
    for i, others in enumerate(~np.eye(40, dtype=bool)):
        best, squares = np.linalg.lstsq(design[others], y[others])[:2]
        leverage = design[i] @ np.linalg.solve(design[others].T @ design[others], design[i])
        width = np.sqrt(squares[0] / dof * (1 + leverage))
        expected += stats.t.logpdf(y[i], dof, design[i] @ best, width)
    a, b, s = (
        idata.posterior[n].values.reshape(2, -1, 1) for n in ("intercept", "slope", "scatter")
    )
    ratios = 1 / stats.norm.pdf(y, a + b * x, s)
    error = mcse((ratios / ratios.mean(axis=(0, 1))).sum(axis=-1))
    assert abs(scores({"one": idata, "same": idata})["one"] - expected) < SIGMAS * error


@pytest.mark.parametrize("population", [ONE, lrgs.Uniform()])
def test_a_true_line_beats_a_power_law_in_any_unit_of_x(population):
    fits = {
        f"{kind} {unit}": fitted(unit * X, log=kind == "power", population=population)
        for kind in ("power", "line")
        for unit in (1, 0.01)
    }
    found = scores(fits)
    assert found.index[0].startswith("line") and found["line 1"] > found["power 1"] + 10
    # Each score has a Monte Carlo variance of about its three parameters over its 200 draws.
    for kind in ("power", "line"):
        assert abs(found[f"{kind} 1"] - found[f"{kind} 0.01"]) < SIGMAS * np.sqrt(2 * 3 / 200)
    assert not hasattr(fits["line 1"], "log_likelihood")


def test_a_curve_needs_its_model_and_scores_as_the_line_that_it_is(line):
    relation = lrgs.Curve(lambda x: pm.Normal("a", 0, 50) + pm.Normal("b", 0, 1) * x)
    model = lrgs.model(X, Y, y_err=0.5, relation=relation, population=lrgs.Uniform())
    curve_draws = {
        name: a.values for name, a in line.posterior.items() if name.startswith("scatter")
    }
    curve_draws |= {"a": line.posterior["intercept"].values[..., 0]}
    curve_draws |= {"b": line.posterior["slope"].values[..., 0, 0]}
    fits = {"line": line, "curve": as_result(model, curve_draws)}
    with pytest.raises(ValueError, match=r"fits\['curve'\]: .* model="):
        lrgs.compare_fits(fits)
    for given in (model, {"curve": model}):
        assert np.ptp(scores(fits, model=given)) < 1e-8


@pytest.mark.filterwarnings("error:Estimated shape")
def test_gaps_and_limits_that_say_nothing_add_nothing():
    x = np.r_[X, 5, 6, 7]
    y = np.r_[Y, np.nan, 30, 60]
    idata = fitted(x, y, 500, upper_limit=np.arange(N + 3) > N)
    shorter = as_result(lrgs.model(X, Y, y_err=0.5, population=ONE), {
        name: a.values for name, a in idata.posterior.items()
    })  # fmt: skip
    whole, part = (scores({"one": each, "same": each})["one"] for each in (idata, shorter))
    assert whole == pytest.approx(part, abs=1e-3)


def test_fits_may_have_other_covariates_and_names(line):
    with pm.Model() as model:
        lrgs.model(None, Y, y_err=0.5, name="level")
        lrgs.model("z", "y", data={"z": np.log(X), "y": Y}, y_err=0.5, population=ONE, name="log")
    both = fit(model, 100)
    fits = {"level": both, "log": both, "line": line}
    found = scores(fits, name={"level": "level", "log": "log"}, draws=50)
    assert list(found.index) == ["line", "log", "level"]


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("300 and 299 points", {"x": X[1:], "y": Y[1:]}),
        ("'y' differs in row 0", {"x": X[::-1], "y": Y[::-1]}),
        ("'y' differs in row 0", {"y": np.log10(Y)}),
        ("'y' differs in row 7", {"y": np.where(np.arange(N) == 7, np.nan, Y)}),
        ("limits on 'y' differ in row 3", {"upper_limit": np.arange(N) == 3}),
        ("'x' differs.*units", {"x": X[::-1] * u.keV}),
        ("their responses are", {"y": np.c_[Y, Y[::-1]]}),
    ],
)
def test_fits_of_different_data_are_refused(line, words, changes):
    model = lrgs.model(**{"x": X, "y": Y, "y_err": 0.5} | changes)
    other = as_result(model, {"unused": np.zeros((2, 100))})
    with pytest.raises(ValueError, match=f"'line' and 'other'.*different data.*{words}"):
        lrgs.compare_fits({"line": line, "other": other})


@pytest.mark.parametrize(
    ("words", "changes"),
    [
        ("a bare function", {"relation": lambda x: pm.Normal.dist(x, pm.HalfNormal("s"))}),
        ("a curve in several", {"x": np.c_[X, X[::-1]], "relation": lrgs.Polynomial(2)}),
    ],
)
def test_fits_that_keep_true_values_are_refused(line, words, changes):
    model = lrgs.model(**{"x": X, "y": Y, "x_err": 0.5, "y_err": 0.5} | changes)
    other = as_result(model, {"unused": np.zeros((2, 100))})
    with pytest.raises(ValueError, match=rf"fits\['other'\]: {words}"):
        lrgs.compare_fits({"line": line, "other": other})


def test_bad_arguments_are_named(line):
    for fits in (line, [line, line]):
        with pytest.raises(TypeError, match="fits: must be results by label"):
            lrgs.compare_fits(fits)
    for words, fits, options in [
        ("fits: has 1", {"a": line}, {}),
        (r"fits\['b'\]: holds no pymc_lrgs data", {"a": line, "b": None}, {}),
        ("name: 'c'.*not.*fits", {"a": line, "b": line}, {"name": {"c": "one"}}),
        ("needs 50 draws", {"a": line, "b": line}, {"draws": 5}),
    ]:
        with pytest.raises(ValueError, match=words):
            lrgs.compare_fits(fits, **options)
