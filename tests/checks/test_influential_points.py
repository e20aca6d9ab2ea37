"""The check of influential points, against fits that leave each point out."""

import numpy as np
import pytest
from support.fitting import fit

import pymc_lrgs as lrgs
from pymc_lrgs.checks.influential_points import shifts_without_each
from pymc_lrgs.fitted.reported import reported_series
from pymc_lrgs.storage import read_fit

CHECK = "influential points"


def with_a_lever(offset, n=30):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=n - 1), 4.0)
    y = rng.normal(x, 0.5)
    y[-1] = 4 + offset
    return x, y


def test_the_shifts_are_those_of_least_squares_without_each_point():
    """With exact x and wide priors, the slope's posterior mean is that of least squares."""
    x, y = with_a_lever(1.0)
    fitted = read_fit(fit(lrgs.model(x, y), 20_000))
    series = reported_series(fitted)
    without = [np.polyfit(np.delete(x, i), np.delete(y, i), 1)[0] for i in range(len(x))]
    expected = (without - np.polyfit(x, y, 1)[0]) / series["slope[y, x]"].std()
    assert expected[-1] < -1
    # The lever's weights leave some hundreds of effective draws.
    np.testing.assert_allclose(
        shifts_without_each(fitted, series)["slope[y, x]"], expected, atol=0.15
    )


def test_the_object_and_the_value_are_named():
    x, y = with_a_lever(2.0)
    names = [f"NGC {i}" for i in range(len(x))]
    row = lrgs.diagnose(fit(lrgs.model(x, y, x_err=0.1, objects=names), 1000)).loc[CHECK]
    assert not row["passed"]
    assert row["advice"].startswith("Leaving out object NGC 29 would lower slope[y, x] by")


def test_the_rows_of_one_object_are_left_out_together():
    x, y = with_a_lever(1.2, n=60)
    x, y = (np.append(values, [values[-1]] * 5) for values in (x, y))
    names = np.minimum(np.arange(65), 59)
    assert lrgs.diagnose(fit(lrgs.model(x, y), 1000)).loc[CHECK, "passed"]
    assert not lrgs.diagnose(fit(lrgs.model(x, y, objects=names), 1000)).loc[CHECK, "passed"]


@pytest.mark.slow
def test_sound_tables_of_thirty_rows_seldom_fail():
    rng = np.random.default_rng(0)
    failures = 0
    for _ in range(100):
        true = rng.normal(size=30)
        model = lrgs.model(rng.normal(true, 0.2), rng.normal(true, 0.5), x_err=0.2, y_err=0.2)
        failures += not lrgs.diagnose(fit(model, 1000)).loc[CHECK, "passed"]
    assert failures <= 11  # 5% of 100, and nearly three binomial sigmas


def test_a_check_that_does_not_apply_keeps_its_row_and_is_not_printed():
    table = lrgs.diagnose(fit(lrgs.model(*with_a_lever(0.0)), 500))
    assert "understated errors" in table.index
    assert "stated errors" not in repr(table) + table._repr_html_()


def test_objects_that_are_groups_are_not_named_by_chance():
    rng = np.random.default_rng(0)
    host = np.arange(300) // 15
    x = rng.normal(size=300)
    y = rng.normal(x + rng.normal(0, 0.5, 20)[host], 0.3)
    row = lrgs.diagnose(fit(lrgs.model(x, y, groups=host, objects=host), 500)).loc[CHECK]
    assert row["passed"]
    assert row["advice"].startswith("Checked only in part")


def test_rows_without_a_name_are_separate_objects():
    x, y = with_a_lever(2.0)
    advice = lrgs.diagnose(fit(lrgs.model(x, y, objects=["--"] * 30), 500)).loc[CHECK, "advice"]
    assert advice.startswith("Leaving out row 29")


def test_a_blunder_that_outliers_absorb_has_no_influence():
    x, y = with_a_lever(0.0, n=60)
    y[0] += 12
    assert not lrgs.diagnose(fit(lrgs.model(x, y), 500)).loc[CHECK, "passed"]
    assert lrgs.diagnose(fit(lrgs.model(x, y, outliers=True), 1000)).loc[CHECK, "passed"]
