"""Whatever has a unit is converted or refused, and whatever has labels is matched or refused."""

import datetime

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from astropy.cosmology.units import littleh
from astropy.table import Column, QTable, Table
from astropy.time import Time
from support.fitting import ONE, fit

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.graph.priors.elements import fixed_numbers
from pymc_lrgs.graph.priors.units import in_fit_units
from pymc_lrgs.inputs.objects import read_objects
from pymc_lrgs.inputs.standardization import choose_standardization
from pymc_lrgs.results.new_points import read_new_points

N = 20
A, B, Y = np.random.default_rng(0).uniform(4, 6, (3, N))
TABLE = pd.DataFrame({"a": A, "b": B, "y": Y}, index=[f"g{i}" for i in range(N)])
ERRORS = {"b": np.full(N, 0.9), "a": np.full(N, 0.1)}
LUMINOSITY = u.dex(u.erg / u.s)


def spec_of(x, y, **options):
    return distribution_of(lrgs.model(x, y, **options)["measured"]).likelihood.spec


def table_of(x, y, **options):
    return spec_of(x, y, **options).table


def with_two_covariates(**options):
    return spec_of(["a", "b"], "y", data=TABLE, **options)


def shifts(y, *args, log=None, **options):
    """Give what one shared error adds to the responses."""
    shared = [lrgs.SharedError("y", *args, **options)]
    return spec_of(A, y, y_err=0.1, log=log, shared=shared).effects.shared.shifts[..., 1]


@pytest.mark.parametrize(
    ("unit", "other"), [(LUMINOSITY, u.dex(u.W)), (LUMINOSITY, u.W), (u.keV, u.eV)]
)
def test_a_limit_is_a_value_and_a_width_is_a_difference(unit, other):
    width = 0.1 * getattr(unit, "function_unit", unit)
    cut = spec_of(
        A, Y * unit, selection=lrgs.Threshold((3 * unit).to(other), width)
    ).selection.cuts[0]
    np.testing.assert_allclose([cut.limit, cut.width], np.outer([3, 0.1], np.ones(N)))


def test_magnitudes_need_the_same_zero_point():
    cut = spec_of(A, Y * u.ABmag, selection=lrgs.Threshold(3000 * u.mmag)).selection.cuts[0]
    np.testing.assert_allclose(cut.limit, 3)
    with pytest.raises(ValueError, match="selection: its unit"):
        spec_of(A, Y * u.ABmag, selection=lrgs.Threshold(3 * u.STmag))


def test_equivalencies_move_values_and_never_errors():
    with u.set_enabled_equivalencies(u.temperature()):
        cut = spec_of(A, Y * u.K, selection=lrgs.Threshold(-270.15 * u.deg_C)).selection.cuts[0]
        np.testing.assert_allclose(cut.limit, 3)
        with pytest.raises(ValueError, match="y_err: its unit"):
            spec_of(A, Y * u.K, y_err=0.1 * u.deg_C)


TEN_PERCENT = 10 * u.percent


def test_an_error_in_percent_is_a_share_of_the_value():
    for y in (Y, Y * u.km, Y * u.one):
        for error in (TEN_PERCENT, [TEN_PERCENT] * N):
            np.testing.assert_allclose(table_of(A, y, y_err=error).error_sd[:, 1], Y / 10)
    two_sided = table_of(A, Y, y_err=lrgs.TwoSided(TEN_PERCENT, 2 * TEN_PERCENT))
    np.testing.assert_allclose(two_sided.error_bars(1), [Y / 10, Y / 5])
    np.testing.assert_allclose(lrgs.to_log(Y, TEN_PERCENT)[1], np.log10(1.1 / 0.9) / 2)
    np.testing.assert_allclose(shifts(Y, TEN_PERCENT / 2, log="y"), 0.05 / np.log(10))


def test_a_share_of_a_negative_value_is_refused():
    with pytest.raises(ValueError, match="Fit the variable's negative"):
        table_of(A, -Y, y_err=TEN_PERCENT)


def test_percent_is_an_ordinary_unit_for_a_column_in_percent_and_for_a_correlation():
    np.testing.assert_allclose(table_of(A, Y * u.percent, y_err=TEN_PERCENT).error_sd[:, 1], 10)
    for corr in (50 * u.percent, [[100, 50], [50, 100]] * u.percent):
        assert table_of(A, Y, x_err=1, y_err=1, corr=corr).cov[0, 0, 1] == 0.5


def test_an_error_in_percent_passes_over_a_category():
    table = table_of({"a": A, "kind": np.array(["p", "q"] * 10)}, Y, x_err=TEN_PERCENT)
    np.testing.assert_allclose(table.error_sd[:, 0], A / 10)
    assert not table.error_sd[:, 1].any()


@pytest.mark.parametrize(
    "options",
    [
        {"y": Y * u.mag, "y_err": 1 * u.percent},
        {"y": Y * u.mag / u.arcsec**2, "y_err": 1 * u.percent},
        {"y": Y * LUMINOSITY, "y_err": 1 * u.percent},
        {"y": Y * LUMINOSITY, "y_err": 1 * u.mag},
        {"selection": lrgs.Threshold(1 * u.percent)},
        {"selection": lrgs.Threshold(1, 1 * u.percent)},
        {"cov": np.eye(2) * u.percent**2},
        {"x_err": 1, "y_err": 1, "xy_cov": 1 * u.percent},
        {"x_err": 1, "y_err": 1, "corr": np.eye(2) * u.km},
        {"y_err": [1 * u.km, 1 * u.m] * 10},
        {"shared": [lrgs.SharedError("y", cov=np.eye(N) * u.percent**2)]},
        {"shared": [lrgs.SharedError("y", 1 * u.percent, dex=True)], "log": "y"},
        {"priors": lrgs.Priors(x_scale=1 * u.percent)},
        {"priors": lrgs.Priors(slope={"x": 1 * u.percent})},
        {"x": A * u.keV, "log": "x", "priors": lrgs.Priors(x_center=1 * u.keV)},
    ],
)
def test_units_that_cannot_be_converted_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=r"unit|in dex"):
        lrgs.model(**{"x": A, "y": Y} | options)


def test_each_column_has_its_own_unit():
    values = QTable({"a": A * u.km, "b": B * u.s})
    errors = table_of(values, Y, x_err=[100 * u.m, 900 * u.ms]).error_sd[0]
    np.testing.assert_allclose(errors, [0.1, 0.9, 0])
    errors = QTable({"b": 100 * B * u.ms, "a": 100 * A * u.m})
    np.testing.assert_allclose(lrgs.to_log(values, errors)[1], np.log10(1.1 / 0.9) / 2)


def test_dex_and_unrecognised_units():
    np.testing.assert_allclose(shifts(Y, 0.05 * u.dex, dex=True, log="y"), 0.05)
    modes = shifts(Y, cov=np.full((N, N), 0.01) * u.dex**2, dex=True, log="y")
    np.testing.assert_allclose(abs(modes), 0.1)
    odd = Column(Y, name="y", unit=u.Unit("h70-1Msun", parse_strict="silent"))
    np.testing.assert_allclose(abs(shifts(odd, cov=np.full((N, N), 0.01))), 0.1)
    assert table_of(A, odd, y_err=Column(Y, unit=odd.unit)).error_sd[0, 1] == Y[0]
    assert table_of(odd, {"z": A}, x_err=1, y_err=1, xy_cov=0.5).cov[0, 0, 1] == 0.5


@pytest.mark.parametrize("unit", [u.Mpc / littleh, u.def_unit("beam_width") * u.km, LUMINOSITY])
def test_a_stored_unit_is_understood_again(unit):
    new = read_new_points(spec_of(A * unit, Y), 5 * unit, 0.1 * unit).table
    np.testing.assert_allclose([new.values[0, 0], new.error_sd[0, 0]], [5, 0.1])


def table_with_units():
    x = QTable({"a": A * u.keV, "b": B * u.s})
    return table_of(x, {"y": Y * u.keV, "z": Y**2 * u.MeV}, log="b")


def test_priors_are_converted_to_fit_units():
    table = table_with_units()
    priors = lrgs.Priors(
        x_center={"b": 3 * u.dex(u.ms), "a": 2000 * u.eV},
        x_scale=[1000 * u.eV, 0.5 * u.dex],
        y_center=pd.Series({"z": 1.0, "y": 2.0}),
        y_scale=1 * u.MeV,
        scatter=lrgs.InverseWishart(1e6 * u.eV**2, 3),
    )
    converted = in_fit_units(priors, table)
    scaling = choose_standardization(table, converted)
    np.testing.assert_allclose(scaling.center, [2, 0, 2, 1], atol=1e-12)
    np.testing.assert_allclose(scaling.scale, [1, 0.5, 1000, 1])
    np.testing.assert_allclose(converted.scatter.scale, np.diag([1, 1e-6]))


def test_a_prior_on_the_scatter_is_matched_by_name():
    table = table_with_units()
    by_name = {"z": 2.0, "y": 1.0}
    for scale in (by_name, pd.Series(by_name), pd.DataFrame(np.diag([2, 1]), [*"zy"], [*"zy"])):
        converted = in_fit_units(lrgs.Priors(scatter=lrgs.InverseWishart(scale, 3)), table)
        np.testing.assert_allclose(converted.scatter.scale, np.diag([1, 2]))


def test_fixed_slopes_are_matched_by_name():
    slope = pd.Series({"b": 2.0, "a": 1.0})
    for given in (slope, slope.to_frame("y").T, slope.to_xarray(), pd.Series([1, 2])):
        assert fixed_numbers(given, [["y"], ["a", "b"]], "slope").tolist() == [[1, 2]]


def test_the_model_holds_the_converted_scale():
    model = lrgs.model(A * u.keV, Y, y_err=0.1, priors=lrgs.Priors(x_scale=2000 * u.eV))
    assert model["prior_scale"].eval()[0] == pytest.approx(2)


LABELLED = {
    "dict": ERRORS,
    "numbers": {"b": 0.9, "a": 0.1},
    "pandas": pd.DataFrame(ERRORS, TABLE.index),
    "polars": pl.DataFrame(ERRORS),
    "astropy": Table(ERRORS),
    "structured": Table(ERRORS).as_array(),
    "series": pd.Series({"b": 0.9, "a": 0.1}),
    "xarray": xr.DataArray([0.9, 0.1], {"variable": ["b", "a"]}),
    "xarray by point": xr.DataArray(list(ERRORS.values()), {"v": ["b", "a"]}, ("v", "point")).T,
    "unrelated": {"e1": ERRORS["a"], "e2": ERRORS["b"]},
    "in order": {"e_a": ERRORS["a"], "e_b": ERRORS["b"]},
}


@pytest.mark.parametrize("form", LABELLED)
def test_errors_are_matched_by_name(form):
    errors = LABELLED[form]
    np.testing.assert_allclose(with_two_covariates(x_err=errors).table.error_sd[0], [0.1, 0.9, 0])
    sided = with_two_covariates(x_err=lrgs.TwoSided(errors, 1)).table
    assert [sided.error_bars(j)[0][0] for j in (0, 1)] == [0.1, 0.9]
    np.testing.assert_allclose(
        read_new_points(with_two_covariates(), TABLE, errors).table.error_sd[0], [0.1, 0.9]
    )


def test_a_mapping_holds_any_error_or_flag():
    table = with_two_covariates(
        x_err={"b": lrgs.TwoSided(0.1, 0.2), "a": "y"}, x_upper_limit={"b": B > 5, "a": False}
    ).table
    np.testing.assert_allclose(table.error_bars(0)[0], Y)
    np.testing.assert_allclose(table.error_bars(1)[1], 0.2)
    assert not table.limits[:, 0].any()
    np.testing.assert_array_equal(table.limits[:, 1], B > 5)
    named = xr.DataArray(np.c_[A, B], {"v": ["a", "b"]}, ("point", "v"))
    np.testing.assert_allclose(table_of(named, Y, x_err=ERRORS).error_sd[0], [0.1, 0.9, 0])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a"], r"nothing for \['b'\]"),
        (["b", "c"], r"nothing for \['a'\]"),
        (["a", "b", "c"], r"entries for \['c'\]"),
        (["e_b", "e_a"], "another order"),
        (["dB", "dA"], "another order"),
    ],
)
def test_labels_that_half_match_are_refused(labels, message):
    with pytest.raises(ValueError, match=f"x_err: .*{message}"):
        with_two_covariates(x_err=dict.fromkeys(labels, ERRORS["a"]))


def test_matrices_are_matched_on_both_axes():
    corr = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    frame = pd.DataFrame(corr, [*"aby"], [*"aby"])
    order = [*"bya"]
    mixed = frame.loc[[*"yab"], order]
    square = frame.loc[order, order]
    for given in (
        mixed,
        xr.DataArray(mixed),
        Table.from_pandas(square),
        pl.DataFrame(square.to_dict("list")),
    ):
        np.testing.assert_allclose(with_two_covariates(cov=given).table.cov[0], corr)
        np.testing.assert_allclose(
            with_two_covariates(precision=given).table.cov[0], np.linalg.inv(corr)
        )
        np.testing.assert_allclose(
            with_two_covariates(x_err=1, y_err=1, corr=given).table.cov[0], corr
        )
    with pytest.raises(ValueError, match=r"cov: .*nothing for \['y'\]"):
        with_two_covariates(cov=frame.rename(columns={"y": "z"}))


def test_a_covariance_between_points_is_matched():
    frame = pd.DataFrame(np.outer(A, A), TABLE.index, TABLE.index)
    names = read_objects(None, TABLE)
    for cov, objects in ((frame.iloc[:, ::-1], None), (frame.iloc[::-1], names)):
        spec = with_two_covariates(shared=[lrgs.SharedError("y", cov=cov)], objects=objects)
        np.testing.assert_allclose(abs(spec.effects.shared.shifts[0, :, 2]), A)


def test_new_points_and_pivots_are_matched_and_converted():
    h = u.Mpc / littleh
    idata = fit(lrgs.model({"a": A * h, "b": B}, Y, y_err=0.1, population=ONE), 20, chains=1)
    row = pd.Series({"b": 4.0, "a": 5.0})
    expected = lrgs.summary(idata, pivot=[5, 4])["median"]
    predicted = lrgs.predict(idata, [[5, 4]], random_seed=1)["y_mean"]
    for given in (row, row.to_xarray(), {"b": 4, "a": 5000 * u.kpc / littleh}):
        np.testing.assert_allclose(lrgs.summary(idata, pivot=given)["median"], expected)
        np.testing.assert_allclose(lrgs.predict(idata, given, random_seed=1)["y_mean"], predicted)
    with pytest.raises(ValueError, match="x: % cannot be converted"):
        lrgs.predict(idata, {"a": 5, "b": 4 * u.percent})


DATES = pd.date_range("2001-01-01", periods=N, freq="200D")


@pytest.mark.parametrize(
    "dates",
    [
        DATES.to_numpy(),
        DATES - DATES[0],
        pd.Series(DATES.tz_localize("UTC")),
        pd.Series(DATES.to_period("D")),
        pl.Series(DATES.to_numpy()).cast(pl.Date),
        [datetime.date(2001, 1, 1 + i) for i in range(N)],
        Time(50000 + A, format="mjd"),
        *(pd.Series(DATES.strftime(f)) for f in ("%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%FT%T")),
        ["2001-01-01", "2002-01-01"] * 10,
    ],
    ids=lambda dates: type(dates).__name__,
)
def test_dates_are_refused_with_a_way_to_convert_them(dates):
    with pytest.raises(ValueError, match=r"x: .*dates.*timedelta64.*mjd"):
        spec_of(dates, Y)


def test_what_counts_as_categories():
    bar = ["none", "none", "weak", "strong"] * 5
    assert table_of("bar", Y, data={"bar": bar}).covariates == ("bar=strong", "bar=weak")
    nights = pd.Categorical(["2001-01-01", "2002-01-01"] * 10)
    assert table_of(nights, Y).covariates == ("x=2002-01-01",)
    with pytest.raises(ValueError, match="20 categories in 20 rows"):
        spec_of(TABLE.index.to_numpy(), Y)


@pytest.mark.parametrize("first", [11259089912345678848, 2**63 - 5])
def test_large_identifiers_are_kept(first):
    ids = np.arange(N, dtype=np.uint64) + np.uint64(first)
    for given in (ids, ids.tolist()):
        names = np.array(lrgs.model(A, Y, y_err=0.1, objects=given).coords["object"])
        assert list(map(int, names)) == ids.tolist()


NAMES = list(TABLE.index)
NUMBERS = np.arange(1, N + 1)
RISING = np.linspace(0.1, 0.5, N)
DRAWS = np.random.default_rng(1).normal(Y[:, None], 0.3, (N, 60))
BY_POINT = {
    "y_err": lambda index: {"y_err": pd.Series(RISING, index)},
    "x_err": lambda index: {"x_err": xr.DataArray(RISING, {"object": index})},
    "upper_limit": lambda index: {"upper_limit": pd.Series(RISING > 0.48, index)},
    "selection": lambda index: {"selection": lrgs.Threshold(pd.Series(RISING, index))},
    "samples": lambda index: {"samples": lrgs.Samples({"y": pd.DataFrame(DRAWS, index)}, "flat")},
}


@pytest.mark.parametrize("argument", BY_POINT)
@pytest.mark.parametrize("names", [NAMES, NUMBERS], ids=["text", "numbers"])
def test_labels_in_another_order_than_the_objects_are_refused(argument, names):
    table = Table({"a": A, "y": Y, "name": np.array(names, "S")})
    for objects in ("name", names):
        with pytest.raises(ValueError, match=f"{argument}.* not in the order of objects: row 0"):
            lrgs.model("a", "y", data=table, objects=objects, **BY_POINT[argument](names[::-1]))


def test_other_labels_that_contradict_the_objects_are_refused():
    for options in (
        {"objects": NAMES, "y_err": pd.Series(RISING, [*NAMES[1:], "another"])},
        {"objects": NAMES, "y_err": pd.Series(RISING, [NAMES[::-1], NUMBERS])},
        {"objects": pd.Series(NUMBERS, NAMES)[::-1], "y_err": pd.Series(RISING, NAMES)},
        {"data": TABLE, "y_err": pd.Series(RISING, NAMES)[::-1]},
    ):
        with pytest.raises(ValueError, match="y_err: its labels are not in the order"):
            lrgs.model(A, Y, **options)
    square = lrgs.Samples({"y": pd.DataFrame(DRAWS[:, :N].T, columns=NAMES)}, "flat")
    with pytest.raises(ValueError, match="its columns have the objects' names"):
        lrgs.model(A, "y", objects=NAMES, samples=square)


def test_labels_that_agree_with_the_objects_or_say_nothing_go_by_position():
    backwards = np.arange(N)[::-1]
    for objects, index in (
        (NAMES, NAMES),
        (NAMES, [f"h{i}" for i in backwards]),
        (backwards, None),
        (NUMBERS + 1, NUMBERS),  # row numbers that a filter left
        (pd.Series(np.arange(N), backwards), backwards),  # a column of a sorted table
    ):
        model = lrgs.model(A, Y, objects=objects, y_err=pd.Series(RISING, index))
        np.testing.assert_allclose(model["error_cov"].eval()[:, 1, 1], RISING**2)
    lrgs.model("a", "y", data=TABLE, objects=NAMES)
    lrgs.model("a", "y", data=TABLE.assign(id=np.arange(N)).set_index(backwards), objects="id")
