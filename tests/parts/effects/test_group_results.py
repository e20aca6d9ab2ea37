"""Tables, predictions, checks and figures of fits whose points come in groups."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE
from support.grouped_fits import ALL, case, flat, hosts, sample
from support.monte_carlo import SIGMAS

import pymc_lrgs as lrgs


def assert_calibrated(draws, truth):
    """Check that independent truths are as far from their draws as the draws' width says."""
    z = (np.asarray(truth) - flat(draws).mean(axis=0)) / flat(draws).std(axis=0)
    assert abs(z.mean()) < SIGMAS / np.sqrt(len(z))
    assert abs(z.std() - 1) < SIGMAS / np.sqrt(2 * len(z))


def assert_variance(draws, expected):
    """Check squares of mean-zero draws against what each posterior draw implies."""
    excess = np.ravel(draws**2 - expected)
    assert abs(excess.mean()) < SIGMAS * excess.std() / np.sqrt(excess.size)


def test_summary_has_the_spreads_and_on_request_each_group():
    idata = case("varying")[0]
    table = lrgs.summary(idata, pivot=5.0)
    for label, truth in (("intercept_spread[y]", 0.6), ("slope_spread[y, x]", 0.4)):
        row = table.loc[label]
        assert abs(row["median"] - truth) < SIGMAS * (row["upper"] - row["lower"]) / 2
        assert "upper limit" not in row["flag"] and "prior-driven" not in row["flag"]
    assert len(table) == 7 and table.loc["intercept_spread[y]", "pivot"] == "x = 5"
    assert lrgs.summary(idata).loc["intercept_spread[y]", "median"] > 1.2
    each = lrgs.summary(idata, pivot=5.0, groups=True)
    of_group = idata.posterior.sel(group="N7, a")
    height = (of_group["group_intercept"] + 5 * of_group["group_slope"]).median().item()
    assert each.loc["group_intercept[N7, a, y]", "median"] == pytest.approx(height)
    assert len(each) == 7 + 3 * 40
    corner = lrgs.plot_corner(idata, var_names="group_intercept[N7, a, y]", pivot=5.0)
    assert corner.get_xlim()[0] < height < corner.get_xlim()[1]
    assert lrgs.plot_corner(idata).shape == (7, 7)
    assert list(lrgs.compare_samplers(idata, idata).index) == list(table.index[:-1])


def test_units_titles_and_slopes_that_cannot_vary():
    u = pytest.importorskip("astropy.units")
    table = hosts(offsets=0.0)[0]
    data = {"x": table["x"].values * u.s, "y": table["y"].values * u.m, "z": table["z"].values}
    data |= {"host": table["host"].values, "night": np.arange(len(table)) % 7}
    shared = [lrgs.SharedError("y", pm.HalfNormal.dist(1), by="night")]
    options = {"groups": lrgs.Groups("host", ALL[:2]), "shared": shared, "labels": {"y": "$D$"}}
    idata = sample(data, ["x", "z"], x_err=[0.2, 0], **options)
    found = lrgs.summary(idata, groups=True)
    units = {"intercept_spread[y]": "m", "slope_spread[y, x]": "m / s"}
    units["shared_size[y by night]"] = "m"
    for label, unit in units.items():
        assert found.loc[label, "unit"] == unit and "upper limit" in found.loc[label, "flag"]
    assert found.loc["group_slope[N3, a, y, x]", "unit"] == "m / s"
    assert [label for label in found.index if label.endswith("z]")] == ["slope[y, z]"]
    for title in ("Spread of intercepts (by host)", "error in $D$ by night", "N3, a: slope on x"):
        assert title in found.to_latex()


def test_the_spread_of_two_groups_is_the_priors_and_is_not_zero():
    table = hosts(count=2, size=30, offsets=0.0)[0]
    table = table.assign(y=table["y"] + 2 * (table["host"] == "N0, a"))
    flag = lrgs.summary(sample(table, groups="host", draws=1000)).loc["intercept_spread[y]", "flag"]
    assert "prior-driven" in flag and "upper limit" not in flag


def test_a_polynomials_groups_are_taken_at_the_pivot():
    idata = sample(hosts(count=10)[0], draws=50, groups="host", relation=lrgs.Polynomial(2))
    found = lrgs.summary(idata, pivot=6.0, groups=True).loc["group_intercept[N2, a, y]", "median"]
    assert found == pytest.approx(lrgs.predict(idata, 6.0, group="N2, a")["y_mean"].median().item())


@pytest.mark.parametrize("name", ["varying", "free"])
def test_a_known_group_has_its_own_line_and_scatter(name):
    idata, _, new = case(name)
    found = lrgs.predict(idata, new.assign(x=new["x_true"]), group="host", random_seed=0)
    of_group = idata.posterior.sel(group=new["host"].values)
    line = (
        of_group["group_intercept"].values
        + of_group["group_slope"].values[..., 0] * new[["x_true"]].values
    )
    np.testing.assert_allclose(found["y_mean"], line, atol=1e-8)
    assert_variance(
        (found["y_true"] - found["y_mean"]).values, of_group["group_scatter"].values ** 2
    )
    assert list(found["group"].values) == list(new["host"])
    noisy = lrgs.predict(idata, new["rough"], 0.8, group=new["host"], draws=100, random_seed=0)
    assert_calibrated(noisy["x_true"][..., 0], new["x_true"])
    assert_calibrated(noisy["y_true"][..., 0], new["y_true"])
    assert flat(noisy["x_true"]).std(axis=0).mean() < 0.55  # without the group's mean, 0.65


def test_a_new_group_adds_the_spreads():
    idata = case("varying")[0]
    table = {"x": [0.0, 0.0], "host": ["N1, a", "N1, a"]}
    found = lrgs.predict(idata, table, random_seed=0)
    draws = idata.posterior
    np.testing.assert_allclose(found["y_mean"][:, :, 0], draws["intercept"])
    variance = draws["scatter"] ** 2 * np.exp(draws["scatter_spread"] ** 2)
    variance += draws["intercept_spread"] ** 2
    assert_variance((found["y_true"] - found["y_mean"]).values, variance.values[:, :, None])


@pytest.mark.parametrize("name", ["offsets", "shared", "once"])
def test_a_noisy_x_in_a_new_group_is_shrunk_towards_all_groups(name):
    idata, table, _ = case(name)
    columns = list(idata.posterior["covariate"].values)
    errors = np.full((1, len(columns)), 1e3)
    found = lrgs.predict(idata, np.zeros_like(errors), errors, random_seed=0)["x_true"]
    for column in columns:
        drawn = flat(found.sel(covariate=column))
        truth = table[f"{column}_true"]
        # The errors are of the draws, and of the groups' measurements as estimates of their truth.
        error = truth.std() * np.sqrt(1 / len(drawn) + 0.25 / 40)
        assert abs(drawn.mean() - truth.mean()) < SIGMAS * error
        assert abs(drawn.std() - truth.std()) < SIGMAS * error


def test_a_covariate_that_is_measured_once_has_one_true_value():
    idata, table, new = case("once")
    truth = lrgs.true_values(idata, draws=100, random_seed=0)
    z = truth["x_true"].sel(covariate="z")
    np.testing.assert_allclose(z[..., 0], z[..., 9], atol=1e-6)
    assert_calibrated(z[..., ::10], table["z_true"][::10])
    found = lrgs.predict(idata, new, [0.5, 0.2], group="host", draws=100, random_seed=0)
    np.testing.assert_allclose(found["x_true"].sel(covariate="z"), z, atol=1e-6)
    assert_calibrated(found["y_true"][..., 0], new["y_true"])
    # Without errors, the group's own measurement is still no true value, but any other is.
    for shift, expected in ((0, z), (1, new["z"].values + 1 + 0 * z)):
        shifted = new.assign(z=new["z"] + shift)
        found = lrgs.predict(idata, shifted, group="host", draws=100, random_seed=0)
        np.testing.assert_allclose(found["x_true"].sel(covariate="z"), expected, atol=1e-6)


def test_bad_groups_are_refused_with_a_remedy():
    pooled = case("offsets")[0]
    for idata, group, message in (
        (pooled, "N1,a", "Did you mean 'N1, a'"),
        (pooled, ["N1, a"] * 3, "3 labels for 2 points"),
        (pooled, ["N1, a", None], "label is missing"),
        (case("free")[0], None, "group='N0, a'"),
        (case("shared")[0], "N1, a", "no groups="),
    ):
        with pytest.raises(ValueError, match=message):
            lrgs.predict(idata, [1.0, 2.0], group=group)
    assert lrgs.predict(pooled, 1.0, group=["N1, a", "N2, a"], draws=2).sizes["point"] == 2
    with pytest.raises(ValueError, match="pooled=True"):
        lrgs.conditional(case("free")[0], "x")
    with pytest.raises(ValueError, match="groups="):
        lrgs.plot_groups(case("shared")[0])


@pytest.mark.parametrize("name", ["varying", "free", "once", "shared"])
def test_true_values_are_calibrated_and_a_sound_fit_passes(name):
    idata, table, _ = case(name)
    truth = lrgs.true_values(idata, draws=100, random_seed=0)
    assert_calibrated(truth["x_true"].sel(covariate="x"), table["x_true"])
    if name != "shared":
        assert_calibrated(truth["y_true"][..., 0], table["y_true"])
    assert lrgs.diagnose(idata).drop("convergence")["passed"].all()


@pytest.mark.slow
def test_the_predictives_know_the_groups():
    idata, table, _ = case("varying")
    options = {"x_err": 0.2, "y_err": 0.1, "population": ONE, "groups": lrgs.Groups("host", ALL)}
    with lrgs.model("x", "y", data=table, **options):
        thin = idata.sel(draw=slice(0, 24))
        new = pm.sample_posterior_predictive(thin, progressbar=False, random_seed=0)
        prior = pm.sample_prior_predictive(5, random_seed=0)
    for j, column in enumerate("xy"):
        assert_calibrated(new.posterior_predictive["measured"][..., j], table[column])
    assert flat(new.posterior_predictive["measured"])[..., 0].std(axis=0).mean() < 0.7
    assert np.isfinite(prior.prior_predictive["measured"]).all()


@pytest.mark.slow
def test_a_curve_reports_no_internal_variable():
    curve = lrgs.Curve(lambda x: pm.Normal("steepness", 2, 0.1) * x[:, 0])
    options = {"y_err": 0.1, "groups": lrgs.Groups("host", ALL), "relation": curve}
    with lrgs.model("x", "y", data=hosts(count=4, size=4)[0], **options) as model:
        idata = pm.sample_prior_predictive(30, random_seed=0)
    idata["posterior"] = idata["prior"]  # any draws serve, and these need no NUTS
    spreads = {"intercept_spread[y]", "slope_spread[y, x]", "scatter_spread[y]"}
    assert set(lrgs.summary(idata).index) == {
        "steepness",
        "scatter[y]",
        "group_corr[y, x]",
        *spreads,
    }
    of_group = idata.posterior.sel(group="N1, a")
    expected = of_group["group_intercept"][..., 0] + 3 * (
        of_group["steepness"] + of_group["group_slope"][..., 0, 0]
    )
    found = lrgs.predict(idata, 3.0, group="N1, a", model=model)["y_mean"]
    np.testing.assert_allclose(found[..., 0, 0], expected)
    assert lrgs.plot_groups(idata)[0, 1].get_xlabel() == "added slope of y on x"


def test_conditional_describes_points_from_new_groups():
    idata = case("varying")[0]
    new = lrgs.predict(idata, np.zeros(50), 1e3, random_seed=0)
    x = new["x_true"].values[..., 0]
    y = new["y_true"].values[..., 0]
    for of, target, given in (("y", y, x), ("x", x, y)):
        line = lrgs.conditional(idata, of)
        residual = target - line["intercept"].values[..., None] - line["slope"].values * given
        assert_variance(residual, line["scatter"].values[..., None] ** 2)
        assert abs(stats.pearsonr(residual.ravel(), given.ravel())[0]) < SIGMAS / np.sqrt(x.size)


def test_a_saved_or_cut_result_is_right_or_refused(tmp_path):
    idata = case("varying")[0]
    idata.to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    options = {"group": "N7, a", "random_seed": 0}
    whole = lrgs.predict(idata, 4.0, 0.5, **options)
    assert whole.equals(lrgs.predict(saved, 4.0, 0.5, **options))
    assert whole.equals(lrgs.predict(idata.sel(point=[399, 3]), 4.0, 0.5, **options))
    exact = lrgs.predict(idata, 4.0, **options)["y_mean"]
    part = {"chain": [1], "draw": [3, 8]}
    assert exact.sel(part).equals(lrgs.predict(idata.sel(**part), 4.0, **options)["y_mean"])
    cut = lrgs.true_values(idata.sel(point=[399, 3]), draws=2)
    assert list(cut["group"].values) == ["N0, a", "N39, a"]
    labels = list(idata.posterior["group"].values)
    for chosen in (labels[::-1], labels[:3], labels[0]):
        with pytest.raises(ValueError, match="'group' was cut or reordered"):
            lrgs.summary(idata.sel(group=chosen))
    shared = case("shared")[0]
    with pytest.raises(ValueError, match="'mode' was cut or reordered"):
        lrgs.true_values(shared.sel(mode=shared.posterior["mode"].values[::-1]))
