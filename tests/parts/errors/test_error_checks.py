"""What ``diagnose`` says of errors that are too large or too small."""

import numpy as np
import pytest
from scipy import optimize, stats
from support.advice import NO_SCATTER, advised, failures
from support.fitting import ONE, fit

import pymc_lrgs as lrgs


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_only_the_errors_that_are_wrong_are_scaled():
    # Both errors must vary widely from point to point, or a scatter could stand in for either.
    rng = np.random.default_rng(1)
    true = rng.normal(size=600)
    x_err = rng.uniform(0.05, 0.6, 600)
    y_err = rng.uniform(0.05, 1.2, 600)
    data = {"x": rng.normal(true, x_err), "y": rng.normal(2 * true, y_err), "x_err": x_err}
    advice, mended = advised(data | {"y_err": 3 * y_err, "population": ONE}, "overstated errors")
    assert mended["priors"].error_scale == {"y": pytest.approx(1 / 3, rel=0.25)}
    # Errors that are the same for all points do not show which variable's are wrong.
    data = {"x": rng.normal(true, 0.4), "y": rng.normal(2 * true, 0.8), "x_err": 0.6, "y_err": 1.4}
    advice, mended = advised(data | {"population": ONE}, "overstated errors")
    assert mended is None and "cannot tell those of x from those of y" in advice


def test_no_factor_is_advised_where_only_the_largest_errors_are_wrong():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    errors = rng.uniform(0.1, 0.6, 3000)
    data = {"x": x, "y": rng.normal(x, 0.45 - 0.2 * errors), "y_err": errors}
    advice, mended = advised(data | {"population": ONE}, "overstated errors")
    assert mended is None and "No one factor" in advice


def test_the_mswd_is_that_of_york():
    rng = np.random.default_rng(0)
    true = np.linspace(1, 10, 12)
    errors = rng.uniform(0.05, 0.2, (2, 12))
    corr = 0.7
    x = rng.normal(true, errors[0])
    y = rng.normal(2 + 0.5 * true, 0.5)

    def chi_square(line):
        across = errors[1] ** 2 + (line[1] * errors[0]) ** 2 - 2 * line[1] * corr * errors.prod(0)
        return ((y - line[0] - line[1] * x) ** 2 / across).sum()

    least = optimize.minimize(chi_square, [2, 0.5]).fun
    options = {"x_err": errors[0], "y_err": errors[1], "corr": corr, "priors": NO_SCATTER}
    idata = fit(lrgs.model(x, y, **options, population=ONE), 300)
    table = lrgs.summary(idata)
    expected = {"value": least / 10, "dof": 10, "p_value": stats.chi2.sf(least, 10)}
    assert table.attrs["mswd"]["y"] == pytest.approx(expected, rel=1e-4)
    assert table.loc["scatter[y]", "flag"] == "fixed; residuals too large"
    assert (table.loc[["intercept[y]", "slope[y, x]"], "flag"] == "residuals too large").all()
    assert "MSWD" in table.to_latex() and "larger than the errors" in table.to_latex()
    assert f"MSWD {least / 10:.3g}" in failures(idata)["understated errors"]


@pytest.mark.parametrize("seed", range(2))
def test_residuals_that_are_too_large_are_never_called_too_small(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 10, 20)
    errors = np.geomspace(0.02, 0.2, 20)
    y = rng.normal(2 + 0.5 * x, np.hypot(errors, 0.4))
    advice = failures(fit(lrgs.model(x, y, y_err=errors, priors=NO_SCATTER), 300))
    assert advice.index[0] == "understated errors" and "overstated errors" not in advice
    assert "`priors=Priors()`" in advice.iloc[0]


@pytest.mark.parametrize(("n", "factor"), [(6, 30), (10, 10), (14, 1000)])
def test_overstated_errors_show_in_a_few_points(n, factor):
    x = np.linspace(1, 10, n)
    idata = fit(lrgs.model(x, np.random.default_rng(0).normal(x, 0.1 / factor), y_err=0.1), 300)
    assert "overstated errors" in failures(idata)
    assert "errors overstated" in lrgs.summary(idata).loc["scatter[y]", "flag"]


@pytest.mark.parametrize("seed", range(3))
def test_right_errors_are_not_blamed_for_a_scatter_that_changes(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 1500)
    errors = 0.1 * np.exp(0.4 * x)
    y = rng.normal(x, np.hypot(0.15 * np.exp(-0.8 * x), errors))
    idata = fit(lrgs.model(x, y, y_err=errors, population=ONE), 200)
    assert list(failures(idata).index) == ["changing scatter"]
    assert "errors are too large" not in lrgs.summary(idata).to_latex()


@pytest.mark.parametrize("seed", range(3))
def test_right_errors_are_not_blamed_for_faint_fluxes(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(-0.5, 0.5, 200)
    y = rng.normal(10 ** rng.normal(x, 0.3), 1)
    idata = fit(lrgs.model(x, y, y_err=1, log="y", population=ONE), 300)
    assert "overstated errors" not in failures(idata)
