"""The ticks and labels of logarithmic axes."""

import pickle
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.fitting import ONE, fit
from support.tables import simulate

import pymc_lrgs as lrgs
from pymc_lrgs.fitted.figures.panels import make_logarithmic

PLOTS = (lrgs.plot_fit, lrgs.plot_population, lrgs.plot_residuals, lrgs.plot_corner)


def test_a_short_logarithmic_axis_has_plain_labels_and_figures_pickle():
    data = simulate(n=20)
    x, y = (10 ** ((data[name] - data[name].min()) / np.ptp(data[name])) for name in "xy")
    idata = fit(lrgs.model(x, y, y_err=0.01, log=True, population=ONE), 50)
    figures = [pickle.loads(pickle.dumps(np.ravel(plot(idata))[0].figure)) for plot in PLOTS]
    figures[0].canvas.draw()
    labels = {text.get_text() for text in figures[0].axes[0].get_xticklabels(which="both")}
    assert {"1", "2", "5", "10"} <= labels and "3" not in labels


def tick_labels(axis):
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_ticklabels(which="both")
    along = "xy".index(axis.axis_name)
    return [t for t in ticks if t.get_text() and low <= t.get_position()[along] <= high]


def assert_labelled_throughout(axis):
    places = sorted(t.get_position()["xy".index(axis.axis_name)] for t in tick_labels(axis))
    low, high = sorted(axis.get_view_interval())
    assert np.diff(np.log([low, *places, high])).max() < 0.4 * np.log(high / low)


@pytest.mark.parametrize("n", [30, 2600])
def test_every_plot_labels_a_short_logarithmic_axis_throughout(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.8, 1.8, n)
    model = lrgs.model(x, 1e44 * x * rng.lognormal(0, 0.1, n), x_err=0.01, log=True, population=ONE)
    idata = fit(model, 10, tune=10)
    given_ax = plt.subplots(subplot_kw={"xscale": "log"})[1]
    for ax in [*(plot(idata) for plot in PLOTS[:3]), lrgs.plot_fit(idata, given_ax)]:
        assert_labelled_throughout(ax.xaxis)
    assert_labelled_throughout(given_ax.yaxis)


@pytest.mark.parametrize("low", [0.8, 2.1, 5.1, 8e43])
def test_logarithmic_labels_neither_stop_nor_collide(low):
    ax = plt.subplots()[1]
    make_logarithmic(ax, "x")
    for ratio in (1.05, 2.25, 3.3, 8, 30, 400):
        ax.set_xlim(low, low * ratio)
        assert_labelled_throughout(ax.xaxis)
        boxes = [text.get_window_extent() for text in tick_labels(ax.xaxis)]
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
