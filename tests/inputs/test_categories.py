"""Covariates that are text."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy.table import Table
from support.fitting import fit
from support.monte_carlo import assert_converged, assert_moments, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.graph.distributions.base import distribution_of
from validation import surveys

N = 45
SCATTER = 0.3


def galaxies():
    """Simulate size = mass, plus 2 for a spiral."""
    rng = np.random.default_rng(0)
    kind = np.resize(["spiral", "dwarf"], N)
    mass = rng.normal(size=N)
    offset = np.where(kind == "spiral", 2.0, 0.0)
    return {"mass": mass, "kind": kind, "size": rng.normal(mass + offset, SCATTER)}


def least_squares():
    """Give the estimate of (intercept, slope, offset), and its covariance."""
    data = galaxies()
    design = np.column_stack([np.ones(N), data["mass"], data["kind"] == "spiral"])
    estimate = np.linalg.lstsq(design, data["size"])[0]
    return estimate, SCATTER**2 * np.linalg.inv(design.T @ design)


@pytest.fixture(scope="module")
def idata():
    priors = lrgs.Priors(scatter=SCATTER)
    return fit(lrgs.model(["mass", "kind"], "size", data=galaxies(), priors=priors))


@pytest.fixture
def offset(idata):
    return idata.posterior["slope"].sel(covariate="kind=spiral").values[..., 0]


def test_offsets_are_least_squares_against_the_first_category(idata, offset):
    estimate, cov = least_squares()
    assert_moments(offset, estimate[2], np.sqrt(cov[2, 2]))
    row = lrgs.summary(idata, pivot=1.0).loc["offset[size, kind=spiral]"]
    assert row["note"] == "against kind=dwarf"
    assert row["median"] == np.median(offset)
    assert lrgs.diagnose(idata)["passed"].all()


def test_predictions_for_two_categories_differ_by_the_offset(idata, offset):
    for new in ({"kind": ["dwarf", "spiral"], "mass": 1.0}, [[1.0, "dwarf"], [1.0, "spiral"]]):
        means = lrgs.predict(idata, new)["y_mean"].values[..., 0]
        np.testing.assert_allclose(means[..., 1] - means[..., 0], offset)
    with pytest.raises(ValueError, match=r"x: 'kind'.*'spirl'.*row 0.*Did you mean 'spiral'"):
        lrgs.predict(idata, {"mass": 1.0, "kind": "spirl"})


def test_each_category_is_plotted_with_its_line(idata):
    estimate, _ = least_squares()
    lines = {line.get_label(): line for line in lrgs.plot_fit(idata).lines}
    assert lines["dwarf"].get_color() != lines["spiral"].get_color()
    x, y = lines["spiral"].get_data()
    _, intercept = np.polyfit(x, y, 1)
    assert intercept == pytest.approx(estimate[0] + estimate[2], abs=0.02)
    assert lrgs.plot_population(idata).has_data()


@pytest.mark.parametrize(
    "dress",
    [
        pd.DataFrame,
        pl.DataFrame,
        Table,
        lambda data: {**data, "kind": data["kind"].astype("S")},
        lambda data: pl.DataFrame(data).cast({"kind": pl.Categorical}),
    ],
    ids=["pandas", "polars", "astropy", "bytes", "polars categorical"],
)
def test_any_table_gives_the_same_columns(dress):
    data = galaxies()
    model = lrgs.model(["mass", "kind"], "size", data=dress(data), x_err=0.1)
    table = distribution_of(model["measured"]).likelihood.spec.table
    np.testing.assert_array_equal(table.values[:, 1], data["kind"] == "spiral")
    assert table.covariates == ("mass", "kind=spiral")
    assert not table.error_sd[:, 1].any()


def test_an_ordered_categorical_chooses_the_reference_and_may_stand_alone():
    data = pd.DataFrame(galaxies())
    data["kind"] = pd.Categorical(data["kind"], ["spiral", "elliptical", "dwarf"])
    idata = fit(lrgs.model("kind", "size", data=data), 200)
    assert lrgs.summary(idata).loc["offset[size, kind=dwarf]", "note"] == "against kind=spiral"
    assert lrgs.predict(idata, "spiral")["y_mean"].mean() > 1.5
    ticks = [text.get_text() for text in lrgs.plot_fit(idata).get_xticklabels()]
    assert ticks == ["spiral", "dwarf"]
    data.loc[7, "kind"] = np.nan
    with pytest.raises(ValueError, match="x: 'kind': the category is missing in row 7"):
        lrgs.model("kind", "size", data=data)


@pytest.mark.slow
def test_categories_in_different_ranges_of_a_noisy_x_leave_the_slope_unbiased():
    data, truth = surveys.categories(np.random.default_rng(0), 4000)
    idata = fit(lrgs.model(**data), 600)
    assert_converged(idata)
    assert sigmas_off(idata, "slope", truth["slope"]) < 3.5
    assert idata.posterior["slope"][..., 0].std() < 0.02


def test_a_concentration_is_not_recycled_over_added_components():
    def prior(*arguments):
        population = lrgs.GaussianMixture(*arguments)
        model = lrgs.model(
            ["mass", "kind"], "size", data=galaxies(), x_err=0.1, population=population
        )
        return distribution_of(model["population_weight"]).concentration.tolist()

    assert prior(3, 2.0) == prior(3, [2, 2, 2]) == [2, 2, 2, 2]
    assert prior(4, [1, 2, 3, 4]) == [1, 2, 3, 4]
    assert prior(3, [1, 2, 3]) == [1, 2, 3]
