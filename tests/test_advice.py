"""That diagnose names the right fault first, and that its advice works as it is printed."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from support import HERE, ONE, fit, simulate

import pymc_lrgs as lrgs
from pymc_lrgs.analysis.checks.changes import Changes
from pymc_lrgs.analysis.fit import read_fit
from validation import faults

NO_SCATTER = lrgs.Priors(scatter=0)
# For these, no one argument is the remedy.
IN_WORDS = {("differing slopes", "curve"), ("group offsets", "curve")}
IN_WORDS |= {("prior influence", shape) for shape in faults.SHAPES}


def failures(idata):
    table = lrgs.diagnose(idata).drop("convergence")
    return table.loc[~table["passed"], "advice"]


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[] if c[1] == "line" else pytest.mark.slow) for c in faults.CASES],
    ids=" on ".join,
)
def test_the_right_check_fails_first_and_passes_if_its_advice_is_followed(case):
    # A fault is missed in a few sets in a hundred, so the first of three that shows any is used.
    rng = np.random.default_rng(0)
    for _ in range(3):
        arguments = faults.faulty(rng, *case)
        if len(table := faults.failed(arguments, rng)):
            break
    assert table.index[0] == case[0]
    mended = faults.following(table["advice"].iloc[0], arguments)
    assert (mended is None) == (case in IN_WORDS)
    assert mended is None or case[0] not in faults.failed(mended, rng).index


def test_advice_keeps_all_else_in_the_argument():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 200)
    y = 10 ** rng.normal(0.6 * np.minimum(x, 2), 0.2 * np.exp(-0.6 * x))
    relation = lrgs.BrokenLine(between=(10, 500))
    advice = failures(fit(lrgs.model(10**x, y, y_err=0.01 * y, log=True, relation=relation), 300))
    assert advice.index[0] == "changing scatter" and "log=" not in advice.iloc[0]
    expected = lrgs.BrokenLine(scatter_trend=True, between=(10, 500))
    assert faults.following(advice.iloc[0], {}) == {"relation": expected}


def test_a_skewed_covariate_beside_categories_is_mended_by_free_groups():
    rng, kind = np.random.default_rng(0), np.arange(1500) % 3
    true = rng.gamma(2, 0.5, 1500) + 0.3 * kind
    table = {"x": rng.normal(true, 0.2), "y": rng.normal(true + kind, 0.3)}
    table["kind"] = np.array(list("abc"))[kind]
    arguments = {"x": ["x", "kind"], "y": "y", "data": table, "x_err": [0.2, 0]}
    advice = faults.failed(arguments, rng)["advice"]["population fit"]
    assert faults.failed(faults.following(advice, arguments), rng).empty


def test_a_result_without_its_arguments_gets_advice_that_says_so():
    changes = Changes(read_fit(az.from_netcdf(HERE / "saved/simulated_mixture_v1_arviz0.nc")))
    assert changes.scaled_errors(0.5) == "priors=Priors(..., error_scale=0.5)"


def test_the_mswd_is_that_of_york():
    rng = np.random.default_rng(0)
    true, errors, corr = np.linspace(1, 10, 12), rng.uniform(0.05, 0.2, (2, 12)), 0.7
    x, y = rng.normal(true, errors[0]), rng.normal(2 + 0.5 * true, 0.5)

    def chi_square(line):
        across = errors[1] ** 2 + (line[1] * errors[0]) ** 2 - 2 * line[1] * corr * errors.prod(0)
        return ((y - line[0] - line[1] * x) ** 2 / across).sum()

    least = optimize.minimize(chi_square, [2, 0.5]).fun
    options = {"x_err": errors[0], "y_err": errors[1], "corr": corr, "priors": NO_SCATTER}
    idata = fit(lrgs.model(x, y, **options, population=ONE), 300)
    table, expected = lrgs.summary(idata), {"value": least / 10, "dof": 10}
    expected["p_value"] = stats.chi2.sf(least, 10)
    assert table.attrs["mswd"]["y"] == pytest.approx(expected, rel=1e-4)
    assert table.loc["scatter[y]", "flag"] == "fixed; residuals too large"
    assert "MSWD" in table.to_latex() and "larger than the errors" in table.to_latex()
    assert f"MSWD {least / 10:.3g}" in failures(idata)["understated errors"]


@pytest.mark.parametrize("seed", range(2))
def test_residuals_that_are_too_large_are_never_called_too_small(seed):
    rng = np.random.default_rng(seed)
    x, errors = rng.uniform(1, 10, 20), np.geomspace(0.02, 0.2, 20)
    y = rng.normal(2 + 0.5 * x, np.hypot(errors, 0.4))
    advice = failures(fit(lrgs.model(x, y, y_err=errors, priors=NO_SCATTER), 300))
    assert advice.index[0] == "understated errors" and "overstated errors" not in advice
    assert "`priors=Priors()`" in advice.iloc[0]


@pytest.mark.parametrize(("n", "factor"), [(6, 30), (10, 10), (14, 1000)])
def test_overstated_errors_show_in_a_few_points(n, factor):
    x = np.linspace(1, 10, n)
    idata = fit(lrgs.model(x, np.random.default_rng(0).normal(x, 0.1 / factor), y_err=0.1), 300)
    assert "overstated errors" in failures(idata)
    assert "errors overstated" in lrgs.summary(idata).loc["scatter[y]", "flag"]


@pytest.mark.parametrize("seed", range(3))
def test_right_errors_are_not_blamed_for_a_scatter_that_changes(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 1500)
    errors = 0.1 * np.exp(0.4 * x)
    y = rng.normal(x, np.hypot(0.15 * np.exp(-0.8 * x), errors))
    idata = fit(lrgs.model(x, y, y_err=errors, population=ONE), 200)
    assert list(failures(idata).index) == ["changing scatter"]
    assert "errors are too large" not in lrgs.summary(idata).to_latex()


@pytest.mark.parametrize("seed", range(3))
def test_right_errors_are_not_blamed_for_faint_fluxes(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(-0.5, 0.5, 200)
    y = rng.normal(10 ** rng.normal(x, 0.3), 1)
    idata = fit(lrgs.model(x, y, y_err=1, log="y", population=ONE), 300)
    assert "overstated errors" not in failures(idata)


def test_a_fixed_slope_that_is_wrong_is_marked_in_the_table():
    data = simulate(n=200) | {"population": ONE}
    for slope, flag in ((1.0, "fixed"), (1.4, "fixed; rejected")):
        table = lrgs.summary(fit(lrgs.model(**data, priors=lrgs.Priors(slope=slope)), 200))
        assert table.loc["slope[y, x]", "flag"] == flag


def test_heavy_tails_name_the_objects():
    data = simulate(n=100) | {"objects": [f"NGC {k}" for k in range(100)], "population": ONE}
    data["y"][37] += 8
    assert "The largest are NGC 37 (+" in failures(fit(lrgs.model(**data), 200))["heavy tails"]


def test_a_chain_that_never_moved_is_a_failure():
    idata = fit(lrgs.model(**simulate(), population=ONE), 200)
    for name in ("intercept", "slope", "scatter", "scatter_cov"):
        idata.posterior[name].values[:] = idata.posterior[name].values[0, 0]
    assert not lrgs.summary(idata)["flag"].str.contains("fixed").any()
    row = lrgs.diagnose(idata).loc["convergence"]
    assert not row["passed"] and "never moved" in row["advice"]
    held = fit(pm.do(lrgs.model(**simulate(), population=ONE), {"slope": np.ones((1, 1))}))
    assert lrgs.summary(held).loc["slope[y, x]", "flag"] == "fixed"


def test_a_check_that_could_not_be_made_prints_as_such():
    table = lrgs.diagnose(fit(lrgs.model(**simulate(), population=ONE), 200))
    line = next(line for line in repr(table).splitlines() if line.startswith("understated"))
    assert "not checked" in line and "True" not in line
    assert "not checked" in table._repr_html_()
