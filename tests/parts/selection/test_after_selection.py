"""``conditional`` and ``predict`` say which objects they describe, and are right about those.

Catalogues are made in nature's order: population, relation, noise, and then the cut.
"""

import re

import numpy as np
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import SIGMAS

import pymc_lrgs as lrgs

SCATTER = np.array([[0.36, 0.15], [0.15, 0.25]])


def objects(seed, n, x_err, m=1):
    """The true x is standard normal, and each slope is 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = x[:, None] + rng.multivariate_normal(np.zeros(m), SCATTER[:m, :m], n)
    return x, y, rng.normal(x, x_err), rng.normal(y, 0.05)


def survey(x_err, m=1, population=ONE, **options):
    *_, x, y = objects(0, 3000, x_err, m)
    kept = y[:, 0] > 0.5
    cut = lrgs.Threshold(0.5, **options)
    model = lrgs.model(
        x[kept], y[kept], x_err=x_err, y_err=0.05, selection=cut, population=population
    )
    return fit(model, 150)


@pytest.fixture(scope="module")
def given_x():
    return survey(0)


@pytest.fixture(scope="module")
def given_nothing():
    return survey(0, given=[])


def assert_covers(found, **truths):
    for name, truth in truths.items():
        assert abs(found[name].mean() - truth) < SIGMAS * found[name].std(), name


def assert_describes_all_objects(idata):
    inverse = lrgs.conditional(idata, "x", given="y")
    assert_covers(inverse, slope=1 / 1.36, intercept=0, correlation=1.36**-0.5, r_squared=1 / 1.36)
    # The selected objects' slope is 0.57, which this must rule out.
    assert inverse["slope"].min() > 0.6
    assert_covers(lrgs.conditional(idata, "y", given=[]), intercept=0, scatter=1.36**0.5)


@pytest.mark.parametrize(("of", "given"), [("x", "y"), ("y", []), ("x", [])])
def test_what_needs_a_given_covariates_population_is_refused(given_x, of, given):
    with pytest.raises(ValueError, match=r"selection was given \['x'\].* given=\[\] in Threshold"):
        lrgs.conditional(given_x, of, given)


def test_the_remedy_describes_all_objects(given_nothing):
    assert_describes_all_objects(given_nothing)


def test_so_does_a_cut_on_x():
    *_, x, y = objects(0, 3000, 0.1)
    cut = lrgs.Threshold(-0.3, covariate="x")
    model = lrgs.model(
        x[x > -0.3], y[x > -0.3], x_err=0.1, y_err=0.05, selection=cut, population=ONE
    )
    assert_describes_all_objects(fit(model, 150))


def test_a_mixture_that_the_cut_hides_is_warned_of():
    with pytest.warns(UserWarning, match=r"cut hides .*\['x'\].* GaussianMixture\(1\)"):
        lrgs.conditional(survey(0, population=lrgs.GaussianMixture(3), given=[]), "x")


def test_a_response_given_all_covariates_is_known_but_not_its_correlation(given_x):
    found = lrgs.conditional(given_x, "y")
    np.testing.assert_allclose(found["slope"], given_x.posterior["slope"][:, :, 0])
    assert set(found) == {"intercept", "slope", "scatter"}
    assert re.match(r"correlation and r_squared .* given=\[\]", found.attrs["left_out"])


def test_one_response_given_another_is_known_at_a_fixed_x():
    idata = survey(0, m=2)
    with pytest.raises(ValueError, match=r"add \['x'\] to conditional's given"):
        lrgs.conditional(idata, "y1", "y0")
    found = lrgs.conditional(idata, "y1", ["y0", "x"]).isel(given=0)
    assert_covers(found, slope=0.15 / 0.36, scatter=np.sqrt(0.25 - 0.15**2 / 0.36))


def assert_calibrated(found, **truths):
    """Each truth's quantile among the draws is uniform, if the fit's own error is allowed for."""
    for name, truth in truths.items():
        draws = found[name].values.reshape(-1, len(truth))
        scores = stats.norm.ppf(((draws < truth).sum(axis=0) + 0.5) / (len(draws) + 1))
        # A draw's mean over the points errs as the fit does, and also as the truths' mean does.
        error = draws.mean(axis=1).std() / draws.std(axis=0).mean()
        assert abs(scores.mean()) < SIGMAS * error, name
        width = np.std((draws - draws.mean(axis=0)).std(axis=1) / draws.std(axis=0).mean())
        assert abs(scores.std() - 1) < SIGMAS * width, name


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*far outside")  # as below the cut
def test_predictions_are_calibrated_for_all_objects(given_nothing):
    x, y, measured, _ = objects(1, 2000, 0.5)
    found = lrgs.predict(given_nothing, measured, 0.5, random_seed=1)
    assert found.attrs["population"] == "all objects"
    assert_calibrated(found, x_true=x, y_mean=x, y_true=y[:, 0])


def test_a_given_covariate_is_calibrated_for_the_selected_objects(given_x):
    x, _, measured, y = objects(1, 6000, 0.5)
    kept = y[:, 0] > 0.5
    with pytest.warns(UserWarning, match=r"shrunk towards the selected .* given=\[\]"):
        found = lrgs.predict(given_x, measured[kept], 0.5, random_seed=1)
    assert found.attrs["population"] == "selected objects"
    uncut = np.random.default_rng(2).normal(x[kept], 0.6)
    assert_calibrated(found, x_true=x[kept], y_mean=x[kept], y_true=uncut)
    with pytest.raises(AssertionError), pytest.warns(UserWarning):
        assert_calibrated(lrgs.predict(given_x, measured[:2000], 0.5), x_true=x[:2000])


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*far outside")  # as below the cut
def test_an_exact_x_is_calibrated_for_all_objects_whatever_was_given(given_x):
    x, y, *_ = objects(1, 2000, 0)
    found = lrgs.predict(given_x, x, random_seed=1)
    assert found.attrs["population"] == "all objects"
    assert_calibrated(found, y_true=y[:, 0])


def test_other_populations_are_named():
    *_, x, y = objects(0, 60, 0)
    flat = fit(lrgs.model(x, y, y_err=0.05, population=lrgs.Uniform()), 20)
    assert lrgs.predict(flat, 0.0, 0.3).attrs["population"] == "uniform"
    grouped = fit(lrgs.model(x, y, y_err=0.05, groups=np.arange(60) % 6, population=ONE), 20)
    assert (
        lrgs.predict(grouped, 0.0, 0.3, group=1).attrs["population"] == "all objects of the group"
    )


def test_the_remedy_keeps_what_must_stay_given():
    *_, x, y = objects(0, 100, 0)
    table = {"x": x, "kind": np.resize(["a", "b"], 100), "y": y[:, 0]}
    options = {"data": table, "y_err": 0.05, "population": ONE, "selection": lrgs.Threshold(-9)}
    idata = fit(lrgs.model(["x", "kind"], "y", **options), 10)
    with pytest.raises(ValueError, match=r"given=\['kind=b'\] in Threshold"):
        lrgs.conditional(idata, "x")
    curve = fit(lrgs.model("x", "y", **options, relation=lrgs.Polynomial(2)), 10)
    with pytest.warns(UserWarning, match="A refit cannot learn more"):
        lrgs.predict(curve, 0.0, 0.5)
    options["selection"] = lrgs.Threshold(-9, given=["kind=b"])
    idata = fit(lrgs.model(["x", "kind"], "y", **options), 10)
    with pytest.raises(ValueError, match=r"add \['kind=b'\] to conditional's given"):
        lrgs.conditional(idata, "x")
    assert np.isfinite(lrgs.conditional(idata, "x", ["y", "kind=b"])["slope"]).all()
