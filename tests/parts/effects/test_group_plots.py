"""Figures of fits whose points come in groups."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.grouped_fits import case, flat, hosts, sample
from support.monte_carlo import SIGMAS

import pymc_lrgs as lrgs


def points(ax):
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_linestyle() == "None"])


@pytest.mark.parametrize(("name", "text"), [("offsets", "by host"), ("shared", "shared errors")])
def test_plots_take_offsets_out_and_say_so(name, text):
    idata, table, _ = case(name)
    within = np.sqrt(0.4**2 + 0.1**2 + (2 * 0.2) ** 2)
    residuals = lrgs.plot_residuals(idata)
    line = lrgs.plot_fit(idata)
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
