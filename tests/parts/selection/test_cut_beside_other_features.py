"""What ``model`` says of a cut beside categories, or beside draws."""

import warnings

import numpy as np
import pytest

import pymc_lrgs as lrgs


@pytest.fixture(scope="module")
def cut():
    rng = np.random.default_rng(0)
    true = rng.gamma(4, 0.5, 400)
    kind = rng.choice(list("abcde"), 400)
    table = {"x": rng.normal(true, 0.4), "y": rng.normal(true, 0.5), "kind": kind}
    table |= {"flag": 1.0 * (kind == "a"), "z": rng.random(400)}
    kept = (table["y"] > 1.5) & (table["x"] > 0.5)
    return {name: column[kept] for name, column in table.items()}


@pytest.mark.parametrize("column", ["kind", "flag"])
def test_a_cut_beside_categories_and_a_noisy_covariate_points_to_free_groups(cut, column):
    with pytest.warns(UserWarning, match=rf"\['x'\].*one Gaussian.*Groups\('{column}'"):
        lrgs.model(["x", column], "y", data=cut, x_err=[0.4, 0], selection=lrgs.Threshold(1.5))


@pytest.mark.parametrize(
    "change",
    [
        {"selection": None},
        {"selection": lrgs.Threshold(0.5, covariate="x")},
        {"x_err": [0.05, 0]},
        {"x": ["x", "z"]},
        {"x": "x", "x_err": 0.4, "groups": lrgs.Groups("kind", pooled=False)},
    ],
    ids=["no cut", "a cut on x", "a precise x", "a continuous covariate", "the remedy"],
)
def test_no_such_warning_where_the_chance_does_not_rest_on_one_gaussian(cut, change):
    given = {"x": ["x", "kind"], "x_err": [0.4, 0], "selection": lrgs.Threshold(1.5)} | change
    with warnings.catch_warnings(record=True, action="always") as caught:
        lrgs.model(y="y", data=cut, **given)
    assert not [each for each in caught if "one Gaussian" in str(each.message)]


def test_a_cut_on_draws_is_refused_as_such_though_some_medians_fall_short_of_it(cut):
    draws = np.random.default_rng(0).normal(cut["y"][:, None] - 0.1, 0.3, (len(cut["y"]), 50))
    samples = lrgs.Samples({"y": draws}, "flat")
    with pytest.raises(ValueError, match=r"selection.*samples of its own"):
        lrgs.model("x", "y", data=cut, samples=samples, selection=lrgs.Threshold(1.5))
