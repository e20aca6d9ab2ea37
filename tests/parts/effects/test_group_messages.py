"""The errors and warnings that groups can bring."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support.fitting import fit

import pymc_lrgs as lrgs
from validation import grouped

LINES = ["intercept", "slope"]


@pytest.mark.parametrize("count", [31, 41])
def test_too_many_categories_point_to_groups(count):
    data = dict(zip("pzy", np.random.default_rng(0).normal(size=(3, 300)), strict=True))
    data["host"] = [f"h{k % count}" for k in range(300)]
    with pytest.raises(ValueError, match="groups='host'"):
        lrgs.model(["p", "z", "host"], "y", data=data)


TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["x", "y"]).assign(
    host=list("aaabbbcccddd"), mass=np.repeat([1.0, 2, 4, 3], 3), name=list("abcdefghijkl")
)
BAD = {
    "label is missing in row 4": {"groups": TABLE["host"].mask(TABLE.index == 4)},
    "every point is in 'a'": {"groups": ["a"] * 12},
    "every point is a group of its own": {"groups": "name"},
    "has 3 labels for 12 points": {"groups": [1, 2, 3]},
    "'mass' is constant within each group": {
        "x": ["x", "mass"],
        "groups": lrgs.Groups("host", pooled=False),
    },
    "differs within a group in row 1 .* row 0.*, where 'a' has": {
        "x_err": 0.1,
        "groups": lrgs.Groups("host", measured_once="x"),
    },
    "which is a response": {"groups": lrgs.Groups("host", measured_once="y")},
    "no slope can vary": {"x": "mass", "groups": lrgs.Groups("host", LINES)},
    "'a' has 3 detections": {"groups": lrgs.Groups("host", [*LINES, "scatter"], pooled=False)},
    "free slopes need free intercepts": {"groups": lrgs.Groups("host", "slope", pooled=False)},
    "nothing differs": {"groups": lrgs.Groups("host", [])},
    "needs a positive distribution": {
        "shared": [lrgs.SharedError("y", pm.Normal.dist(), by="host")]
    },
    "a fitted size moves one variable": {
        "shared": [lrgs.SharedError(["x", "y"], pm.HalfNormal.dist())]
    },
}


@pytest.mark.parametrize("words", BAD)
def test_bad_groups_are_refused_with_the_cause(words):
    with pytest.raises(ValueError, match=words):
        lrgs.model(**{"x": "x", "y": "y", "data": TABLE} | BAD[words])


def test_labels_that_print_alike_are_one_group():
    def labels(groups):
        return list(lrgs.model("x", "y", data=TABLE, groups=groups).coords["group"])

    assert labels(np.array([1, "1", 2, "2", 3, 3] * 2, object)) == ["1", "2", "3"]
    assert labels(np.repeat(np.float32([0.1, 0.2, 0.3]), 4)) == ["0.1", "0.2", "0.3"]
    nights = np.repeat(np.datetime64("2020-01-01", "ns") + np.arange(3) * np.timedelta64(1, "D"), 4)
    assert labels(nights)[1].startswith("2020-01-02")


def test_a_covariate_that_barely_differs_within_groups_points_to_measured_once():
    rng = np.random.default_rng(0)
    host = np.arange(200) // 5
    once = rng.normal(size=40)[host]
    y = rng.normal(size=200)
    with pytest.warns(UserWarning, match=r"far less within a group .*measured_once=\['x'\]"):
        lrgs.model(rng.normal(once, 0.01), y, x_err=0.3, groups=host)
    with warnings.catch_warnings(action="error"):
        lrgs.model(rng.normal(once, 0.3), y, x_err=0.3, groups=host)


def test_what_only_reports_on_the_groups_cannot_be_edited():
    model = lrgs.model("x", "y", data=TABLE, groups="host")
    with pytest.raises(ValueError, match="intercept_spread: only reports on the groups"):
        fit(pm.do(model, {"intercept_spread": [0.5]}))


def of_widths(widths, size, x_err):
    rng = np.random.default_rng(0)
    host = np.repeat(np.arange(len(widths)), size)
    true = rng.normal(rng.normal(size=len(widths))[host], np.array(widths)[host])
    y = rng.normal(rng.normal(0, 0.5, len(widths))[host] + 1.5 * true, np.hypot(0.3, 0.2))
    return {"x": rng.normal(true, x_err), "y": y, "x_err": x_err, "y_err": 0.2}, host


def test_errors_that_differ_with_the_widths_get_a_warning_where_there_is_one_width():
    data, survey = of_widths([1.0, 0.25], 1000, np.repeat([0.8, 0.1], 1000))
    shared = [lrgs.SharedError("y", 0.5, by=survey)]
    with pytest.warns(UserWarning, match="shared:.*more widely in some groups.*biases the slope"):
        lrgs.model(**data, groups=np.arange(2000) % 7, shared=shared)
    assert "group_width_cov" in lrgs.model(**data, shared=shared).named_vars


def test_many_poorly_measured_free_slopes_get_a_warning():
    data, host = of_widths([0.7] * 200, 15, 0.3)
    with pytest.warns(UserWarning, match="200 free slopes.*pooled=True"):
        lrgs.model(**data, groups=lrgs.Groups(host, ["intercept", "slope"], pooled=False))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("widths", "size", "x_err"),
    [
        ([1.0, 0.5], 150, 0.05),
        ([1.5, 0.35], 1000, 0.3),
        ([0.7] * 2, 1000, 0.3),
        ([0.7] * 300, 4, 0.3),
    ],
)
def test_widths_that_do_no_harm_get_no_warning(widths, size, x_err):
    data, host = of_widths(widths, size, x_err)
    shared = [lrgs.SharedError("y", 0.5, by=host)]
    model = lrgs.model(**data, groups=np.arange(len(host)) % 7, shared=shared)
    assert "shared_error" in model.named_vars


def test_a_repeated_measurement_beside_a_shared_error_points_to_measured_once():
    data = grouped.measured_once(np.random.default_rng(0))[0]
    shared = [lrgs.SharedError("y", 0.4, by=data.pop("groups").by)]
    with pytest.warns(UserWarning, match=r"measured_once=\['metals'\]"):
        lrgs.model(**data, shared=shared)
