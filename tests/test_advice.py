"""That diagnose names the right fault first, and that its advice works as it is printed."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from support import HERE, ONE, fit, simulate

import pymc_lrgs as lrgs
from pymc_lrgs.arguments import as_source, decode_arguments, encode_arguments, record_arguments
from pymc_lrgs.parts.errors.checks import priors_scaling_errors
from pymc_lrgs.storage import read_fit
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
        table = faults.failed(arguments, rng)
        if not table.empty:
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
    rng = np.random.default_rng(0)
    kind = np.arange(1500) % 3
    true = rng.gamma(2, 0.5, 1500) + 0.3 * kind
    table = {"x": rng.normal(true, 0.2), "y": rng.normal(true + kind, 0.3)}
    table["kind"] = np.array(list("abc"))[kind]
    arguments = {"x": ["x", "kind"], "y": "y", "data": table, "x_err": [0.2, 0]}
    advice = faults.failed(arguments, rng)["advice"]
    assert advice.index[0] == "population fit"
    assert faults.failed(faults.following(advice.iloc[0], arguments), rng).empty


def advised(arguments, check):
    """Give a check's advice, and the arguments with that followed."""
    advice = faults.failed(arguments, np.random.default_rng(0))["advice"][check]
    return advice, faults.following(advice, arguments)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_only_the_errors_that_are_wrong_are_scaled():
    # Both errors must vary widely from point to point, or a scatter could stand in for either.
    rng = np.random.default_rng(1)
    true = rng.normal(size=600)
    x_err = rng.uniform(0.05, 0.6, 600)
    y_err = rng.uniform(0.05, 1.2, 600)
    data = {"x": rng.normal(true, x_err), "y": rng.normal(2 * true, y_err), "x_err": x_err}
    advice, mended = advised(data | {"y_err": 3 * y_err, "population": ONE}, "overstated errors")
    assert mended["priors"].error_scale == {"y": pytest.approx(1 / 3, rel=0.25)}
    # Errors that are the same for all points do not show which variable's are wrong.
    data = {"x": rng.normal(true, 0.4), "y": rng.normal(2 * true, 0.8), "x_err": 0.6, "y_err": 1.4}
    advice, mended = advised(data | {"population": ONE}, "overstated errors")
    assert mended is None and "cannot tell those of x from those of y" in advice


def test_no_factor_is_advised_where_only_the_largest_errors_are_wrong():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    errors = rng.uniform(0.1, 0.6, 3000)
    data = {"x": x, "y": rng.normal(x, 0.45 - 0.2 * errors), "y_err": errors}
    advice, mended = advised(data | {"population": ONE}, "overstated errors")
    assert mended is None and "No one factor" in advice


def test_repeated_objects_get_advice_that_the_model_accepts():
    rng = np.random.default_rng(0)
    name = np.arange(300) // 3
    true = rng.normal(size=100)
    table = {"x": rng.normal(true, 0.4)[name], "name": name}
    table["y"] = rng.normal(rng.normal(2 * true, 0.4)[name], 0.15)
    arguments = {"x": "x", "y": "y", "data": table, "x_err": 0.4, "y_err": 0.15, "objects": "name"}
    mended = advised(arguments | {"population": ONE}, "repeated objects")[1]
    assert mended["groups"].measured_once == ("x",) and lrgs.model(**mended)
    cut = arguments | {"population": ONE, "selection": lrgs.Threshold(-20)}
    assert "one row for each object" in advised(cut, "repeated objects")[0]


def grouped(widths=1.0, slopes=0.0, scatters=0.0, x_err=0.0):
    """Simulate ten groups, with these widths in x, and spreads of slope and of log scatter."""
    rng = np.random.default_rng(0)
    group = np.arange(1000) // 100
    a, b, c = rng.normal(size=(3, 10))[:, group]
    x = rng.normal(0, np.broadcast_to(widths, 10)[group])
    y = rng.normal(0.3 * a + (2 + slopes * b) * x, 0.2 * np.exp(scatters * c))
    table = {"x": rng.normal(x, x_err), "y": y, "g": group}
    return {"x": "x", "y": "y", "data": table, "x_err": x_err, "y_err": 0.05, "population": ONE}


def test_groups_slopes_do_not_hide_a_wrong_mean_slope():
    groups = lrgs.Groups("g", ["intercept", "slope"])
    priors = lrgs.Priors(slope=1)
    arguments = grouped(slopes=0.1) | {"groups": groups, "priors": priors}
    assert advised(arguments, "fixed slope")[1]["priors"].slope is None


def test_slopes_are_not_said_to_differ_where_the_widths_of_x_would_do_the_same():
    arguments = grouped(np.linspace(0.4, 1.2, 10), x_err=0.3) | {"groups": "g"}
    advice, mended = advised(arguments, "differing slopes")
    assert mended is None and "spread more widely" in advice


@pytest.mark.parametrize(("pooled", "scatter"), [(True, 0), (False, 0.2)])
def test_a_fixed_scatter_is_freed_before_it_is_to_vary(pooled, scatter):
    arguments = grouped(scatters=0.5) | {"groups": lrgs.Groups("g", pooled=pooled)}
    mended = advised(arguments | {"priors": lrgs.Priors(scatter=scatter)}, "differing scatters")[1]
    assert mended["priors"].scatter is None and lrgs.model(**mended)


def test_a_shared_error_that_is_far_too_small_shows_in_the_residuals():
    arguments = grouped() | {"shared": [lrgs.SharedError("y", 0.002, by="g")]}
    mended = advised(arguments, "shared errors")[1]
    assert mended["shared"][0].size == pytest.approx(0.3, rel=0.6)


def test_one_change_frees_all_that_is_rejected_and_keeps_the_other_priors():
    data = simulate(n=200, m=2) | {"population": ONE, "priors": lrgs.Priors(slope=1.5)}
    assert advised(data, "fixed slope")[0].count("`priors=Priors()`") == 2
    priors = lrgs.Priors(slope={"x0": 1.5, "x1": pm.Normal.dist(1, 1)})
    data = simulate(n=200, p=2) | {"population": ONE, "priors": priors}
    assert "`priors=Priors(slope={'x1': ...})`" in advised(data, "fixed slope")[0]


def test_an_offset_is_not_blamed_on_the_intercept_if_the_slope_would_do():
    rng = np.random.default_rng(0)
    x = rng.normal(10, 1, 400)
    priors = lrgs.Priors(slope=1.98, intercept=1)
    idata = fit(lrgs.model(x, rng.normal(1 + 2 * x, 0.3), priors=priors, population=ONE), 200)
    assert 'cannot tell this from "fixed slope"' in failures(idata)["fixed intercept"]
    assert lrgs.summary(idata)["flag"].tolist()[:2] == ["fixed; rejected"] * 2


def test_a_break_outside_its_range_is_told_to_lose_the_range():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 300)
    data = {
        "x": x,
        "y": rng.normal(x.clip(max=2), 0.1),
        "relation": lrgs.BrokenLine(between=(0.5, 1.5)),
    }
    for check in ("prior influence", "curvature"):
        assert advised(data, check)[1]["relation"] == lrgs.BrokenLine()


def test_the_correlation_takes_the_doubts_of_the_scatter():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = {"x": x, "y": rng.normal(x, 0.5), "y_err": 1.0, "population": ONE}
    table = lrgs.summary(fit(lrgs.model(**data)), also=["correlation", "r_squared"])
    assert table["flag"].iloc[-3:].str.contains("errors overstated").all()
    table = lrgs.summary(fit(lrgs.model(**data, priors=NO_SCATTER)), also="r_squared")
    assert table.loc["r_squared[y]", "flag"].startswith("fixed")


def test_a_normalisation_that_no_float_can_hold_is_left_out():
    rng = np.random.default_rng(0)
    x = rng.normal(40, 1, 100)
    y = 10 ** rng.normal(-((x - 40) ** 2) / 2, 0.1)
    idata = fit(lrgs.model(x, y, log="y", relation=lrgs.Polynomial(2), population=ONE), 100)
    assert "normalisation[y]" not in lrgs.summary(idata).index
    assert "normalisation[y]" in lrgs.summary(idata, 40).index


def test_a_result_without_its_arguments_gets_advice_that_says_so():
    spec = read_fit(az.from_netcdf(HERE / "saved/simulated_mixture_v1_arviz0.nc")).spec
    priors = priors_scaling_errors(spec, ("y",), 0.5)
    assert as_source(priors) == "Priors(..., error_scale={'y': 0.5})"


def test_recorded_arguments_survive_being_saved():
    slope = {("y", "a"): -1.5, "b": pm.Normal.dist()}
    recorded = record_arguments(
        x=("a", "b"),
        x_err=np.ones(100),
        relation=lrgs.Curve(np.exp, refine=2),
        priors=lrgs.Priors.linmix(slope=slope, scatter=[0, None]),
        shared=[lrgs.SharedError("y", {"near": 0.1}, by="survey")],
    )
    restored = decode_arguments(json.loads(json.dumps(encode_arguments(recorded))), 5)
    assert restored == recorded
    expected = "Priors.linmix(slope={('y', 'a'): -1.5, 'b': ...}, scatter=[0, None])"
    assert as_source(restored["priors"]) == expected


def test_the_source_in_a_result_of_format_4_becomes_recorded_arguments():
    stored = {
        "x": "('a', 'b')",
        "x_err": "...",
        "relation": ["Curve", {"function": "exp"}],
        "priors": ["Priors", {"slope": "{('y', 'a'): -1.5, 'b': ...}"}],
        "shared": [["SharedError", {"variable": "'y'", "size": "0.1"}]],
    }
    assert decode_arguments(stored, 4) == record_arguments(
        x=("a", "b"),
        x_err=np.ones(100),
        relation=lrgs.Curve(np.exp),
        priors=lrgs.Priors(slope={("y", "a"): -1.5, "b": pm.Normal.dist()}),
        shared=[lrgs.SharedError("y", 0.1)],
    )


def test_the_mswd_is_that_of_york():
    rng = np.random.default_rng(0)
    true = np.linspace(1, 10, 12)
    errors = rng.uniform(0.05, 0.2, (2, 12))
    corr = 0.7
    x = rng.normal(true, errors[0])
    y = rng.normal(2 + 0.5 * true, 0.5)

    def chi_square(line):
        across = errors[1] ** 2 + (line[1] * errors[0]) ** 2 - 2 * line[1] * corr * errors.prod(0)
        return ((y - line[0] - line[1] * x) ** 2 / across).sum()

    least = optimize.minimize(chi_square, [2, 0.5]).fun
    options = {"x_err": errors[0], "y_err": errors[1], "corr": corr, "priors": NO_SCATTER}
    idata = fit(lrgs.model(x, y, **options, population=ONE), 300)
    table = lrgs.summary(idata)
    expected = {"value": least / 10, "dof": 10, "p_value": stats.chi2.sf(least, 10)}
    assert table.attrs["mswd"]["y"] == pytest.approx(expected, rel=1e-4)
    assert table.loc["scatter[y]", "flag"] == "fixed; residuals too large"
    assert "MSWD" in table.to_latex() and "larger than the errors" in table.to_latex()
    assert f"MSWD {least / 10:.3g}" in failures(idata)["understated errors"]


@pytest.mark.parametrize("seed", range(2))
def test_residuals_that_are_too_large_are_never_called_too_small(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 10, 20)
    errors = np.geomspace(0.02, 0.2, 20)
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
