"""Variables that are fitted under ``log=``."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.graphs import log_density
from support.tables import fluxes, outside_table

import pymc_lrgs as lrgs


@pytest.mark.slow
@pytest.mark.parametrize("on", [{"response": 0}, {"covariate": 0}], ids=str)
def test_the_density_under_log_and_selection_is_in_the_tables_units(on):
    x, y = np.array([[2.5, 4, 9, 30], [3.0, 2.2, 12, 25]])
    model = lrgs.model(
        x,
        y,
        x_err=1,
        y_err=1,
        log=True,
        selection=lrgs.Threshold(2, given=[], **on),
        population=ONE,
    )
    fixed = {
        "intercept": [0.1],
        "slope": [[0.9]],
        "scatter_cov": [[0.04]],
        "population_mean": [[0.7]],
    }
    model = pm.do(
        model, {name: np.array(v) for name, v in (fixed | {"population_cov": [[[0.25]]]}).items()}
    )
    actual = log_density(model)({})
    t = np.linspace(-3, 4, 1500)
    joint = stats.norm.pdf(t[:, None], 0.7, 0.5) * stats.norm.pdf(t, 0.1 + 0.9 * t[:, None], 0.2)
    density = (stats.norm.pdf(x[:, None] - 10**t) @ joint * stats.norm.pdf(y[:, None] - 10**t)).sum(
        1
    )
    chance = joint.sum(axis=int("covariate" in on)) @ stats.norm.sf(2 - 10**t)
    np.testing.assert_allclose(actual, np.log(density / chance), atol=0.02)


def test_results_under_log_are_in_the_tables_units():
    x, flux = fluxes()
    idata = fit(lrgs.model(10**x, flux, y_err=1, log=True, population=ONE))
    a, b = (idata.posterior[name].values.ravel() for name in ("intercept", "slope"))
    np.testing.assert_array_equal(idata.observed_data["measured"][:, 1], flux)
    np.testing.assert_allclose(lrgs.predict(idata, 10.0)["y_mean"].values.ravel(), 10 ** (a + b))
    true = lrgs.true_values(idata, draws=50)
    assert (true["x_true"].values[..., 0] == 10**x).all() and (true["y_true"] > 0).all()
    assert abs(true["y_true"].mean(["chain", "draw"]).values[:, 0] - flux)[flux > 10].max() < 2
    table = lrgs.summary(idata, pivot=10)
    assert table.loc["intercept[y]", "median"] == pytest.approx(np.median(a + b))
    assert table.loc["normalisation[y]", "median"] == pytest.approx(np.median(10 ** (a + b)), 1e-4)
    ax = lrgs.plot_fit(idata)
    assert ax.get_xscale() == ax.get_yscale() == "log" and lrgs.diagnose(idata)["passed"].all()


def test_the_placeholders_of_xgass_are_refused():
    t = pd.read_csv(outside_table("xgass.csv"))
    options = {"data": t, "y_err": "e_MHI", "upper_limit": "MHI_censored"}
    for log in ("y", None):
        with pytest.raises(ValueError, match=r"y: 'MHI'.* row 1 .*limit's own value"):
            lrgs.model("lgMstar", "MHI", **options, log=log)


def test_a_second_limit_that_is_weak_under_log_gets_a_warning():
    y = np.random.default_rng(0).uniform(1, 2, (12, 2))
    row = np.arange(12)[:, None]
    limits = {"upper_limit": row == [3, -1], "lower_limit": row == [-1, 3]}
    with pytest.warns(UserWarning, match=r"'y1': under log=, a lower limit .* row 3"):
        lrgs.model(None, y, y_err=1.0, log=True, **limits)
