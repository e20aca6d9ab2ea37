"""Saved results open whole, in a new process and in every later release."""

import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support.fitting import fit, pm_sample
from support.monte_carlo import SIGMAS
from support.paths import TESTS
from support.tables import simulate

import pymc_lrgs as lrgs


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [fit, pm_sample])
def test_a_result_opens_in_a_new_process(sampler, tmp_path):
    data = simulate(n=30, m=2, size=1.0)
    data["y"][0, 0] = np.nan
    options = {"outliers": True, "population": lrgs.DirichletProcess()}
    idata = sampler(lrgs.model(**data, upper_limit=data["y"] < 0.5, **options), 20, tune=20)
    idata.to_netcdf(tmp_path / "fit.nc")
    code = (
        "import arviz, pymc_lrgs as lrgs; idata = arviz.from_netcdf('fit.nc');"
        "truth = lrgs.true_values(idata, random_seed=1);"
        "print(lrgs.summary(idata).to_latex(), truth.y_true.sum().item())"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    total = lrgs.true_values(idata, random_seed=1)["y_true"].sum().item()
    assert run.stdout.strip() == f"{lrgs.summary(idata).to_latex()} {total}", run.stderr


# These files are never made again: a new format adds files of its own.
@pytest.mark.parametrize("path", sorted((TESTS / "saved").glob("*.nc")), ids=lambda path: path.stem)
def test_results_of_earlier_releases_open(path):
    idata = az.from_netcdf(path)
    x = [0.5] * int(idata.constant_data["n_covariates"].item())
    table = lrgs.summary(idata, pivot=x)
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0)
    np.testing.assert_allclose(table.loc[expected.index, expected.columns], expected, rtol=1e-9)
    assert np.isfinite(lrgs.true_values(idata)["y_true"]).all()
    assert np.isfinite(lrgs.predict(idata, [x], x_err=0.3)["y_true"]).all()
    assert len(lrgs.diagnose(idata)) >= 8
    for plot in (lrgs.plot_fit, lrgs.plot_population, lrgs.plot_residuals):
        assert np.ravel(plot(idata))[0].has_data()
    plt.close("all")


@pytest.mark.parametrize(
    "path", sorted((TESTS / "saved").glob("*_v5_*.nc")), ids=lambda path: path.stem
)
def test_a_saved_result_says_what_was_fixed_even_if_its_chains_are_stuck(path):
    idata = az.from_netcdf(path)
    for draws in idata.posterior.data_vars.values():
        draws.load().values[...] = draws.values[0, 0]
    flags = lrgs.summary(idata)["flag"]
    assert list(flags.index[flags.str.contains("fixed")]) == ["slope[y, z]"]


def test_a_later_format_is_refused():
    idata = fit(lrgs.model(**simulate()), 5)
    idata.constant_data["format_version"] = 99
    with pytest.raises(ValueError, match="format version 99"):
        lrgs.summary(idata)


def test_outliers_of_version_1_keep_their_meaning():
    (idata,) = (
        found
        for path in (TESTS / "saved").glob("*_v1_*.nc")
        if "outlier_scale" in (found := az.from_netcdf(path)).posterior
    )
    width = idata.posterior["outlier_scale"] * idata.posterior["scatter"].isel(response=0)
    found = lrgs.summary(idata).filter(like="outlier_width", axis=0)["median"].iloc[0]
    assert found == pytest.approx(width.median().item())


def test_depths_of_version_1_keep_their_units():
    idata = az.from_netcdf(TESTS / "saved" / "simulated_limits_v1_arviz1.nc")
    measured = idata.observed_data["measured"].values
    # Row 0 has two limits. That release counted depths in standard deviations of the column.
    behind_limit = measured[0, 2] - idata.posterior["limit_depth"][..., 0] * measured[:, 2].std()
    truth = lrgs.true_values(idata, random_seed=1)["y_true"][:, :, 0, 1]
    # The error is 0.2 and the scatter 0.5, so the true value follows the measurement closely.
    slope = np.polyfit(np.ravel(behind_limit), np.ravel(truth), 1, cov=True)
    variance = idata.posterior["scatter"][..., 1] ** 2 * (1 - idata.posterior["scatter_corr"] ** 2)
    expected = float((variance / (variance + 0.2**2)).mean())
    assert slope[0][0] == pytest.approx(expected, abs=SIGMAS * slope[1][0, 0] ** 0.5)
