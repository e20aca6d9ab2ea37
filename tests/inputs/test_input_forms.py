"""Every form of input gives the draws that clean arrays give."""

import copy
import logging

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy.table import MaskedColumn, QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from support.fitting import ONE, fit
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of


def draws(*args, **options):
    """Give a few seeded draws, which differ if any number that was read differs."""
    posterior = fit(lrgs.model(*args, population=ONE, **options), 5, tune=0, chains=1).posterior
    return np.concatenate([posterior[name].values.ravel() for name in ("slope", "scatter_cov")])


def table_of(*args, **options):
    return distribution_of(lrgs.model(*args, **options)["measured"]).likelihood.spec.table


def masked(a):
    """Mask the NaNs, with a wild number beneath that would show if the mask were ignored."""
    return np.ma.array(np.nan_to_num(a, nan=-99), mask=np.isnan(a))


COLUMNS = {
    "list": np.ndarray.tolist,
    "big-endian": lambda a: a.astype(">f8"),
    "float32": lambda a: a.astype(np.float32),
    "strided": lambda a: np.repeat(a, 2)[::2],
    "masked": masked,
    "series": pd.Series,
    "nullable": lambda a: pd.Series(a, dtype="Float64"),
    "text": lambda a: np.array(["" if np.isnan(v) else f" {v!r}" for v in a.tolist()]),
    "bytes": lambda a: np.array([repr(v).encode() for v in a.tolist()]),
    "text series": lambda a: pd.Series([None if np.isnan(v) else repr(v) for v in a.tolist()]),
    "polars": lambda a: pl.Series(a, nan_to_null=True),
    "astropy": lambda a: MaskedColumn(masked(a)),
    "quantity": lambda a: a * u.km,
}
TABLES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "nullable": lambda c: pd.DataFrame(c).convert_dtypes(),
    "polars": lambda c: pl.DataFrame(c, nan_to_null=True),
    "table": lambda c: Table({k: masked(v) for k, v in c.items()}),
    "qtable": lambda c: QTable(Table({k: masked(v) for k, v in c.items()}, units={"y": "km"})),
    "structured": lambda c: np.rec.fromarrays(list(c.values()), names=list(c)),
    "masked structured": lambda c: Table({k: masked(v) for k, v in c.items()}).as_array(),
}
FLAGS = [bool, int, float, "boolean", "Int64"]
SEEDED = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def catalogue(seed):
    """Give 12 points with gaps, and the flags of one limit. All are exact in single precision."""
    rng = np.random.default_rng(seed)
    x, y, x_err, y_err = rng.uniform(0.5, 2, (4, 12)).astype(np.float32).astype(float)
    y[rng.integers(6)] = x[rng.integers(6)] = np.nan
    return {"x": x, "y": y, "x_err": x_err / 8, "y_err": y_err / 8}, np.arange(12) == 8


@SEEDED
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=2),
    st.sampled_from(FLAGS),
)
def test_any_kind_of_column_gives_the_same_draws(seed, forms, flag_type):
    clean, flags = catalogue(seed)
    x_form, y_form = forms
    dressed = {
        name: COLUMNS[x_form if name.startswith("x") else y_form](column)
        for name, column in clean.items()
    }
    before = copy.deepcopy(dressed)
    result = draws(**dressed, upper_limit=pd.Series(flags).astype(flag_type))
    np.testing.assert_array_equal(result, draws(**clean, upper_limit=flags))
    assert repr(before) == repr(dressed), "the user's columns were changed"


@SEEDED
@given(st.integers(0, 999), st.sampled_from(list(TABLES)))
def test_any_kind_of_table_gives_the_same_draws(seed, form):
    clean, flags = catalogue(seed)
    table = TABLES[form]({**clean, "flag": flags.astype(float)})
    result = draws(**{name: name for name in clean}, upper_limit="flag", data=table)
    np.testing.assert_array_equal(result, draws(**clean, upper_limit=flags))


def test_integers_and_converted_errors():
    x = np.arange(10)
    y = np.array([1, 3, 2, 5, 4, 7, 9, 8, 8, 12], np.uint8)
    expected = draws(1.0 * x, 1.0 * y, x_err=0.5, y_err=np.ones(10))
    np.testing.assert_array_equal(draws(x * u.km, y, x_err=500 * u.m, y_err=1), expected)


def test_every_way_of_stating_errors_agrees():
    data = simulate(n=9)
    x = data["x"][:, 0]
    y = data["y"][:, 0]
    cov = data["cov"]
    x_err = np.sqrt(cov[:, 0, 0])
    y_err = np.sqrt(cov[:, 1, 1])
    rho = cov[:, 0, 1] / x_err / y_err
    table = {"a": x, "b": y, "rho": rho}
    for options in (
        {"corr": rho},
        {"corr": {("b", "a"): "rho"}},
        {"corr": np.eye(2) + rho[:, None, None] * (1 - np.eye(2))},
        {"xy_cov": cov[:, 0, 1]},
    ):
        result = table_of("a", "b", data=table, x_err=x_err, y_err=y_err, **options)
        np.testing.assert_allclose(result.cov, cov)
    np.testing.assert_allclose(table_of(x, y, precision=np.linalg.inv(cov)).cov, cov)


def test_a_zero_precision_is_a_missing_value():
    data = simulate(n=9)
    precision = np.tile(np.diag([4.0, 25.0]), (9, 1, 1))
    precision[3, 1, 1] = 0
    result = table_of(data["x"], data["y"], precision=precision)
    assert np.argwhere(result.missing).tolist() == [[3, 1]]


def test_names_become_coordinates():
    table = lrgs.datasets.mass_spin_morphology()
    x = ["log_M", "log_j"]
    errors = {"x_err": [f"{name}_err" for name in x], "corr": {tuple(x): "corr_M_j"}}
    slope = fit(lrgs.model(x, "bulge_fraction", data=table, **errors), 5).posterior["slope"]
    assert slope["covariate"].values.tolist() == x
    assert slope["response"] == "bulge_fraction"


def test_gaps_are_counted_and_placeholders_noticed(caplog):
    data = simulate()
    data["y"][:3] = np.nan
    data["x"][5] = np.nan
    with caplog.at_level(logging.INFO, "pymc"):
        lrgs.model(**data)
    assert "4 missing values" in caplog.text
    data["y"][[7, 9]] = -99
    with pytest.warns(UserWarning, match="-99 in 2 rows .first in row 7"):
        lrgs.model(**data)
