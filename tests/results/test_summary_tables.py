"""How a summary reads, in print, in a notebook and in a paper."""

import re

import numpy as np
import pandas as pd
import pytest
from support.fitting import ONE, fit
from support.latex import compile_latex
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.flags import FOOTNOTES
from pymc_lrgs.results.table import table_of
from pymc_lrgs.storage import read_fit

ROW = {"median": 1.0, "lower": 0.9, "upper": 1.1, "upper_95": 1.2, "flag": "", "note": ""}


def quick(*columns, **options):
    return fit(lrgs.model(*columns, population=ONE, **options), 40, tune=40)


def first_column(table):
    """List the titles of the rows in a summary's LaTeX."""
    lines = table.to_latex().splitlines()
    return [line.split(" & ")[0] for line in lines if line.endswith("[2pt]")]


@pytest.fixture(scope="module")
def luminous():
    """A power law whose normalisation is about 1e44."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.8, 1.8, 40)
    return quick(x, 1e44 * x * rng.lognormal(0, 0.1, 40), x_err=0.01, log=True)


@pytest.fixture(scope="module")
def line():
    return quick(**simulate(n=30))


def test_one_large_value_leaves_the_others_plain(luminous):
    table = lrgs.summary(luminous, 1)
    slope, large = table.loc[["slope[y, x]", "normalisation[y]"], "median"]
    both = lrgs.summary({"a": luminous, "b": luminous}, 1)
    in_full = [table.to_string(), str(table.T), table.to_latex(index=False)]
    for text in in_full:
        assert f"{slope:.6f}".rstrip("0") in text and f"{large:.6e}" in text
    for text in [*in_full, str(table), str(both), table._repr_html_()]:
        assert "e+4" in text
        assert set(re.findall(r"\de([-+]\d+)", text)) <= {"+43", "+44"}
    assert table.to_latex().count(r"\times") == 1
    assert f"{slope:.1e}" in table.to_string(float_format="{:.1e}".format)
    with pd.option_context("display.precision", 2):
        assert f" {slope:.2f} " in str(table)


def test_rows_are_in_words_and_the_pivot_is_given_once(luminous, line):
    table = lrgs.summary(luminous, 1.25)
    assert first_column(table) == [
        "Intercept at pivot [dex]",
        "Normalisation at pivot",
        "Slope",
        "Intrinsic scatter [dex]",
    ]
    assert r"Fit: $\log_{10}$(y) against $\log_{10}$(x). Pivot: x = 1.25." in table.to_latex()
    for summary in (table, table.iloc[1:], lrgs.summary({"a": line, "b": line}, 1.25)):
        assert summary.to_latex().count("x = 1.25") == 1
    assert first_column(table.iloc[1:3]) == ["Normalisation at x = 1.25", "Slope"]


def test_several_variables_are_named():
    table = lrgs.summary(quick(**simulate(n=30, p=2, m=2), labels={"y1": "$L$"}), "decorrelate")
    assert {
        "Intercept of y0 at pivot 1",
        "Intercept of $L$ at pivot 2",
        "Slope of $L$ on x0",
        "Intrinsic scatter of y0",
        "Scatter correlation of y0 and $L$",
    } <= set(first_column(table))
    assert table.to_latex().count("x1 = ") == 2


def test_fits_side_by_side_say_only_what_holds_for_all(luminous, line):
    curve = quick(**simulate(n=30), relation=lrgs.Polynomial(2))
    assert "Linear coefficient at pivot" in first_column(lrgs.summary(curve, 1))
    text = lrgs.summary({"line": line, "curve": curve}, 1).to_latex()
    (slopes,) = (row.split(" & ") for row in text.splitlines() if row.startswith("Slope &"))
    assert ["at pivot" in cell for cell in slopes] == [False, False, True]
    unlike = lrgs.summary({"a": line, "b": luminous}, "decorrelate")
    assert "Slope of y on x" in first_column(unlike) and "Fit:" not in unlike["a"].to_latex()
    for key in "ab":
        at = unlike[key, "pivot"].iloc[0].removeprefix("x = ")
        assert re.search(rf"x = \$?{at}\$? \({key}\)", unlike.to_latex())
    other = quick(**simulate(n=30), labels={"y": "$M$"})
    assert first_column(lrgs.summary({"a": line, "b": other}))[1] == "Slope"


def test_the_titles_of_other_rows(line):
    titles = {
        "slope[y, x]": "Slope below the break",
        "slope_above[y]": "Slope above the break",
        "break_point[y]": "Break point",
        "error_scale[x]": "Factor on the errors of x",
        "correlation[y, x]": "Correlation of true y and x",
        "r_squared[y]": "$R^2$ of true y",
        "age": "age",
        "age[0]": "age[0]",
        "t_$[a_$]": r"t\_\$[a\_\$]",
        "scatter": "scatter",
    }
    table = table_of(read_fit(line), dict.fromkeys(titles, ROW), {})
    assert first_column(table) == list(titles.values())


@pytest.mark.parametrize(
    ("note", "tex"),
    [
        ("MSWD 271, p = 8e-18", r"MSWD 271, $p = 8 \times 10^{-18}$"),
        ("MSWD 1.2e+03, p < 1e-300", r"MSWD $1.2 \times 10^{3}$, $p < 10^{-300}$"),
        ("MSWD 0.9, p = 0.52", "MSWD 0.9, $p = 0.52$"),
    ],
)
def test_the_note_of_a_fixed_value_is_typeset_beside_it(line, note, tex):
    row = ROW | {"median": 0.0, "flag": "fixed", "note": note}
    table = table_of(read_fit(line), {"scatter[y]": row}, {})
    assert f"Intrinsic scatter & 0 (fixed; {tex})" in table.to_latex()


def test_a_chain_that_never_moved_is_not_called_fixed(line):
    row = ROW | {"lower": 1.0, "upper": 1.0, "flag": "not converged"}
    text = table_of(read_fit(line), {"scatter[y]": row}, {}).to_latex()
    assert "fixed" not in text and FOOTNOTES["not converged"] in text


@pytest.fixture
def flagged(line, monkeypatch):
    """The LaTeX of a table with many long footnotes."""
    for i in range(14):
        monkeypatch.setitem(FOOTNOTES, f"doubt {i}", f"Doubt {i} is of 5%. " + "It goes on. " * 30)
    rows = {f"a{i}": ROW | {"flag": f"doubt {i}"} for i in range(14)}
    return table_of(read_fit(line), rows, {}).to_latex()


def test_every_footnote_has_its_own_mark(flagged):
    marks = re.findall(r"\\,(\$\^\S+\$)", flagged)
    assert len(set(marks)) == len(marks) == 14
    assert all(rf"{mark} Doubt {i} is of 5\%." in flagged for i, mark in enumerate(marks))


def test_long_footnotes_do_not_stretch_the_table(flagged, tmp_path):
    log = compile_latex(rf"\sbox2{{{flagged}}}\typeout{{width=\the\wd2}}text", tmp_path)
    assert 100 < float(re.search(r"width=([\d.]+)pt", log)[1]) < 220 and "Overfull" not in log
