"""Tables, predictions, checks and figures of fits whose points come in groups."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from support import ONE, SIGMAS, fit

import pymc_lrgs as lrgs

ALL = ["intercept", "slope", "scatter"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def hosts(count=40, size=10, offsets=0.6, slopes=0.0, scatters=0.0, z_slope=0.0, seed=0):
    """Simulate groups at different x. Every other row is held out, as a second table."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), 2 * size)
    z, mean, a, b, s = rng.normal(size=(5, count))[:, g]
    x = 5 + mean + rng.normal(0, 0.5, len(g))
    y = 1 + offsets * a + (2 + slopes * b) * (x - 5) + z_slope * z
    y += rng.normal(0, 0.4 * np.exp(scatters * s))
    table = pd.DataFrame({"host": [f"N{k}, a" for k in g], "x_true": x, "y_true": y, "z_true": z})
    table["x"], table["y"] = rng.normal(x, 0.2), rng.normal(y, 0.1)
    table["z"], table["rough"] = z + rng.normal(0, 0.5, count)[g], rng.normal(x, 0.8)
    return table[::2], table[1::2]


def sample(table, x="x", draws=250, **options):
    options = {"x_err": 0.2, "y_err": 0.1, "population": ONE} | options
    return fit(lrgs.model(x, "y", data=table, **options), draws)


@cache
def case(name):
    """Give a fit, its table and the rows that were held out."""
    truth, options = {
        "varying": ({"slopes": 0.4, "scatters": 0.4}, {"groups": lrgs.Groups("host", ALL)}),
        "offsets": ({}, {"groups": "host"}),
        "free": (
            {"count": 3, "size": 60, "slopes": 0.5, "scatters": 0.3},
            {"groups": lrgs.Groups("host", ALL, pooled=False)},
        ),
        "once": (
            {"z_slope": 1.0, "offsets": 0.3},
            {
                "x": ["z", "x"],
                "x_err": [0.5, 0.2],
                "groups": lrgs.Groups("host", measured_once="z"),
            },
        ),
        "shared": ({}, {"shared": [lrgs.SharedError("y", pm.HalfNormal.dist(1), by="host")]}),
    }[name]
    table, held_out = hosts(**truth)
    return sample(table, **options), table, held_out


def flat(draws):
    return draws.values.reshape(-1, *draws.shape[2:])


def assert_calibrated(draws, truth):
    """Check that independent truths are as far from their draws as the draws' width says."""
    z = (np.asarray(truth) - flat(draws).mean(axis=0)) / flat(draws).std(axis=0)
    assert abs(z.mean()) < SIGMAS / np.sqrt(len(z))
    assert abs(z.std() - 1) < SIGMAS / np.sqrt(2 * len(z))


def assert_variance(draws, expected):
    """Check squares of mean-zero draws against what each posterior draw implies."""
    excess = np.ravel(draws**2 - expected)
    assert abs(excess.mean()) < SIGMAS * excess.std() / np.sqrt(excess.size)


def points(ax):
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_linestyle() == "None"])


def test_summary_has_the_spreads_and_on_request_each_group():
    idata = case("varying")[0]
    table = lrgs.summary(idata, pivot=5.0)
    for label, truth in (("intercept_spread[y]", 0.6), ("slope_spread[y, x]", 0.4)):
        row = table.loc[label]
        assert abs(row["median"] - truth) < SIGMAS * (row["upper"] - row["lower"]) / 2
        assert "upper limit" not in row["flag"] and "prior-driven" not in row["flag"]
    assert len(table) == 6 and table.loc["intercept_spread[y]", "pivot"] == "x = 5"
    assert lrgs.summary(idata).loc["intercept_spread[y]", "median"] > 1.2
    each = lrgs.summary(idata, pivot=5.0, groups=True)
    own = idata.posterior.sel(group="N7, a")
    height = (own["group_intercept"] + 5 * own["group_slope"]).median().item()
    assert each.loc["group_intercept[N7, a, y]", "median"] == pytest.approx(height)
    assert len(each) == 6 + 3 * 40
    corner = lrgs.plot_corner(idata, var_names="group_intercept[N7, a, y]", pivot=5.0)
    assert corner.get_xlim()[0] < height < corner.get_xlim()[1]
    assert lrgs.plot_corner(idata).shape == (6, 6)
    assert list(lrgs.compare_samplers(idata, idata).index) == list(table.index)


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
    own = idata.posterior.sel(group=new["host"].values)
    line = (
        own["group_intercept"].values + own["group_slope"].values[..., 0] * new[["x_true"]].values
    )
    np.testing.assert_allclose(found["y_mean"], line, atol=1e-8)
    assert_variance((found["y_true"] - found["y_mean"]).values, own["group_scatter"].values ** 2)
    assert list(found["group"].values) == list(new["host"])
    noisy = lrgs.predict(idata, new["rough"], 0.8, group=new["host"], draws=100, random_seed=0)
    assert_calibrated(noisy["x_true"][..., 0], new["x_true"])
    assert_calibrated(noisy["y_true"][..., 0], new["y_true"])
    assert flat(noisy["x_true"]).std(axis=0).mean() < 0.55  # without the group's mean, 0.65


def test_a_new_group_adds_the_spreads():
    idata = case("varying")[0]
    table = {"x": [0.0, 0.0], "host": ["N1, a", "N1, a"]}
    found, draws = lrgs.predict(idata, table, random_seed=0), idata.posterior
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
        drawn, truth = flat(found.sel(covariate=column)), table[f"{column}_true"]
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
    assert set(lrgs.summary(idata).index) == {"steepness", "scatter[y]", *spreads}
    own = idata.posterior.sel(group="N1, a")
    expected = own["group_intercept"][..., 0] + 3 * (
        own["steepness"] + own["group_slope"][..., 0, 0]
    )
    found = lrgs.predict(idata, 3.0, group="N1, a", model=model)["y_mean"]
    np.testing.assert_allclose(found[..., 0, 0], expected)
    assert lrgs.plot_groups(idata)[0, 1].get_xlabel() == "added slope of y on x"


def test_conditional_describes_points_from_new_groups():
    idata = case("varying")[0]
    new = lrgs.predict(idata, np.zeros(50), 1e3, random_seed=0)
    x, y = new["x_true"].values[..., 0], new["y_true"].values[..., 0]
    for of, target, given in (("y", y, x), ("x", x, y)):
        line = lrgs.conditional(idata, of)
        residual = target - line["intercept"].values[..., None] - line["slope"].values * given
        assert_variance(residual, line["scatter"].values[..., None] ** 2)
        assert abs(stats.pearsonr(residual.ravel(), given.ravel())[0]) < SIGMAS / np.sqrt(x.size)


def test_a_saved_or_cut_result_is_right_or_refused(tmp_path):
    idata = case("varying")[0]
    idata.to_netcdf(tmp_path / "fit.nc")
    saved, options = az.from_netcdf(tmp_path / "fit.nc"), {"group": "N7, a", "random_seed": 0}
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


@pytest.mark.parametrize(("name", "text"), [("offsets", "by host"), ("shared", "shared errors")])
def test_plots_take_offsets_out_and_say_so(name, text):
    idata, table, _ = case(name)
    within = np.sqrt(0.4**2 + 0.1**2 + (2 * 0.2) ** 2)
    residuals, line = lrgs.plot_residuals(idata), lrgs.plot_fit(idata)
    assert abs(points(residuals)[:, 1].std() / within - 1) < SIGMAS / np.sqrt(2 * len(table))
    x, y = points(line).T
    mean = idata.posterior["intercept"].mean().item() + idata.posterior["slope"].mean().item() * x
    np.testing.assert_allclose(y - mean, points(residuals)[:, 1], atol=1e-6)
    assert text in residuals.get_ylabel() and text in line.get_ylabel()
    left = lrgs.plot_fit(idata, subtract_offsets=False)
    np.testing.assert_allclose(points(left), table[["x", "y"]])
    assert left.get_ylabel() == "y"
    assert points(lrgs.plot_residuals(idata, subtract_offsets=False))[:, 1].std() > 1.2 * within


def test_a_few_groups_have_their_own_lines():
    idata, table, _ = case("free")
    ax = lrgs.plot_fit(idata)
    np.testing.assert_allclose(points(ax), table[["x", "y"]])
    lines = {line.get_label(): line for line in ax.lines if line.get_linestyle() != "None"}
    assert len({line.get_color() for line in lines.values()}) == 3
    for label, line in lines.items():
        expected = lrgs.predict(idata, line.get_xdata(), group=label)["y_mean"]
        np.testing.assert_allclose(line.get_ydata(), np.median(flat(expected), axis=0)[:, 0])
    assert set(lines) < set(lrgs.plot_residuals(idata).get_legend_handles_labels()[1])


@pytest.mark.parametrize("color", [None, "k"])
def test_the_styles_of_categories_never_repeat(color):
    table = hosts(count=14, size=5)[0]
    ax = lrgs.plot_fit(sample(table, ["x", "host"], 10, x_err=None), color=color)
    marks = [line for line in ax.lines if line.get_linestyle() == "None"]
    assert len({(line.get_color(), line.get_marker()) for line in marks}) == 14


def test_plot_groups_sorts_and_names_the_groups():
    idata = case("varying")[0]
    offsets, slopes, _ = lrgs.plot_groups(idata)[0]
    assert (np.diff(points(offsets)[:, 0]) >= 0).all()
    names = [tick.get_text() for tick in offsets.get_yticklabels()]
    expected = idata.posterior["group_slope"].sel(group=names).median(["chain", "draw"])
    np.testing.assert_allclose(points(slopes)[:, 0], expected.values.ravel())
    spread = idata.posterior["slope_spread"].median().item()
    assert slopes.patches[0].get_width() == pytest.approx(2 * spread)
    small = lrgs.plot_groups(case("offsets")[0], plt.subplots(figsize=(3, 2))[1])
    assert not small.get_yticklabels()


def test_plot_population_has_the_groups_means():
    idata, table, _ = case("once")
    for ax, column, count in zip(lrgs.plot_population(idata), "zx", (40, 400), strict=True):
        at, density = ax.lines[0].get_data()
        spread = np.sqrt(np.cov(at, aweights=density))
        assert abs(spread / table[column].std() - 1) < SIGMAS / np.sqrt(2 * count)
