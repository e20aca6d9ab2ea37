"""Covariates that are text."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy.table import Table
from support import assert_converged, assert_moments, fit, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from validation import surveys


def table(n=45):
    rng = np.random.default_rng(0)
    kind, mass = np.resize(["spiral", "dwarf"], n), rng.normal(size=n)
    return {"mass": mass, "kind": kind, "size": rng.normal(mass + 2 * (kind == "spiral"), 0.3)}


def test_offsets_are_least_squares_against_the_first_category():
    t = table()
    idata = fit(lrgs.model(["mass", "kind"], "size", data=t, priors=lrgs.Priors(scatter=0.3)))
    design = np.column_stack([np.ones(45), t["mass"], t["kind"] == "spiral"])
    best, cov = np.linalg.lstsq(design, t["size"])[0], 0.09 * np.linalg.inv(design.T @ design)
    offset = idata.posterior["slope"].sel(covariate="kind=spiral").values[..., 0]
    assert_moments(offset, best[2], np.sqrt(cov[2, 2]))
    row = lrgs.summary(idata, pivot=1.0).loc["offset[size, kind=spiral]"]
    assert row["note"] == "against kind=dwarf" and row["median"] == np.median(offset)
    for new in ({"kind": ["dwarf", "spiral"], "mass": 1.0}, [[1.0, "dwarf"], [1.0, "spiral"]]):
        np.testing.assert_allclose(
            np.diff(lrgs.predict(idata, new)["y_mean"].values[..., 0])[..., 0], offset
        )
    with pytest.raises(ValueError, match=r"x: 'kind'.*'spirl'.*row 0.*Did you mean 'spiral'"):
        lrgs.predict(idata, {"mass": 1.0, "kind": "spirl"})
    lines = {line.get_label(): line for line in lrgs.plot_fit(idata).lines}
    assert lines["dwarf"].get_color() != lines["spiral"].get_color()
    assert np.polyfit(*lines["spiral"].get_data(), 1)[1] == pytest.approx(
        best[0] + best[2], abs=0.02
    )
    assert lrgs.diagnose(idata)["passed"].all() and lrgs.plot_population(idata).has_data()


@pytest.mark.parametrize(
    "dress",
    [
        pd.DataFrame,
        pl.DataFrame,
        Table,
        lambda t: {**t, "kind": t["kind"].astype("S")},
        lambda t: pl.DataFrame(t).cast({"kind": pl.Categorical}),
    ],
    ids=["pandas", "polars", "astropy", "bytes", "polars categorical"],
)
def test_any_table_gives_the_same_columns(dress):
    t = table()
    sample = distribution_of(
        lrgs.model(["mass", "kind"], "size", data=dress(t), x_err=0.1)["measured"]
    ).likelihood.spec.table
    np.testing.assert_array_equal(sample.values[:, 1], t["kind"] == "spiral")
    assert sample.covariates == ("mass", "kind=spiral") and not sample.errors[:, 1].any()


def test_an_ordered_categorical_chooses_the_reference_and_may_stand_alone():
    t = pd.DataFrame(table())
    t["kind"] = pd.Categorical(t["kind"], ["spiral", "elliptical", "dwarf"])
    idata = fit(lrgs.model("kind", "size", data=t), 200)
    assert lrgs.summary(idata).loc["offset[size, kind=dwarf]", "note"] == "against kind=spiral"
    assert lrgs.predict(idata, "spiral")["y_mean"].mean() > 1.5
    assert [text.get_text() for text in lrgs.plot_fit(idata).get_xticklabels()] == [
        "spiral",
        "dwarf",
    ]
    t.loc[7, "kind"] = np.nan
    with pytest.raises(ValueError, match="x: 'kind': the category is missing in row 7"):
        lrgs.model("kind", "size", data=t)


@pytest.mark.slow
def test_categories_in_different_ranges_of_a_noisy_x_leave_the_slope_unbiased():
    data, truth = surveys.categories(np.random.default_rng(0), 4000)
    idata = fit(lrgs.model(**data), 600)
    assert_converged(idata)
    assert (
        sigmas_off(idata, "slope", truth["slope"]) < 3.5
        and idata.posterior["slope"][..., 0].std() < 0.02
    )


def test_a_concentration_is_not_recycled_over_added_components():
    def prior(*arguments):
        population = lrgs.GaussianMixture(*arguments)
        model = lrgs.model(["mass", "kind"], "size", data=table(), x_err=0.1, population=population)
        return distribution_of(model["population_weight"]).concentration.tolist()

    assert prior(3, 2.0) == prior(3, [2, 2, 2]) == [2, 2, 2, 2]
    assert prior(4, [1, 2, 3, 4]) == [1, 2, 3, 4]
    with pytest.raises(ValueError, match=r"concentration has 3 values.*4 components.*one number"):
        prior(3, [1, 2, 3])
