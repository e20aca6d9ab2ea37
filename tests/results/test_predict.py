"""Predictions for new points, against closed forms and simulations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.fitting import fit
from support.monte_carlo import SIGMAS, assert_moments
from support.tables import simulate

import pymc_lrgs as lrgs


def test_predictions_match_the_closed_form(known_line):
    _, idata = known_line
    drawn = lrgs.predict(idata, [3.0, 3.0], x_err=[0, 1.5], random_seed=1)
    np.testing.assert_allclose(drawn["y_mean"][0, 0, 0], [5, 3.3])
    mean = idata.posterior["population_mean"].values[..., 0, 0]
    shrink = 0.8 / (0.8 + 1.5**2)  # the population's share of the measurement's variance
    x = drawn["x_true"].values[:, :, 1, 0]
    assert_moments(x - mean - shrink * (3 - mean), 0, np.sqrt(2.25 * shrink))
    noise = (drawn["y_true"] - drawn["y_mean"]).values[:, :, 1]
    assert_moments(noise[..., 0] - noise[..., 1], 0, np.sqrt(0.4 + 0.5 - 2 * 0.2))
    by_name = lrgs.predict(idata, pd.DataFrame({"other": [0], "x": [3.0]}), draws=10)
    assert by_name["y_mean"].shape == (2, 10, 1, 2)


def test_a_noisy_x_joins_a_cluster_or_the_base():
    model = lrgs.model(**simulate(n=30, size=1.0), population=lrgs.DirichletProcess())
    idata = fit(model, 1500)
    x = lrgs.predict(idata, 2.5, x_err=0.7, random_seed=1)["x_true"].values[..., 0, 0]
    posterior = {name: idata.posterior[name].values for name in idata.posterior.data_vars}
    fitted_x = posterior["x_true"][..., 0]
    # Each choice has its weight in the Polya urn, times the density that it gives the measurement.
    base_sd = np.sqrt(posterior["base_cov"][..., 0, 0] + 0.7**2)
    base_density = stats.norm.pdf(2.5, posterior["base_mean"][..., 0], base_sd)
    of_base = posterior["concentration"] * base_density
    of_clusters = stats.norm.pdf(2.5, fitted_x, 0.7).sum(axis=-1)
    chance = of_base / (of_base + of_clusters)
    is_new = ~np.isclose(x[..., None], fitted_x, rtol=0, atol=1e-9).any(axis=-1)
    assert abs((is_new - chance).sum()) < SIGMAS * np.sqrt((chance * (1 - chance)).sum())


@pytest.mark.parametrize("options", [{}, {"outliers": True}], ids=str)
def test_intervals_cover_simulated_truth(options):
    table = lrgs.datasets.simulate_toy(1500, random_seed=1)
    old = table[:1000]
    new = table[1000:]
    idata = fit(lrgs.model("x", "y", data=old, x_err=1, y_err=1, **options), 500)
    drawn = lrgs.true_values(idata, random_seed=1)
    predicted = lrgs.predict(idata, new, "x_err", random_seed=1)
    for draws, rows in ((drawn, old), (predicted, new)):
        for name in ("x_true", "y_true"):
            rank = (draws[name].values[..., 0] < rows[name].values).mean((0, 1))
            for level in (0.68, 0.95):
                error = np.sqrt(level * (1 - level) / len(rows))
                assert abs((abs(rank - 0.5) < level / 2).mean() - level) < SIGMAS * error
    means = np.take_along_axis(
        idata.posterior["population_mean"].values[..., 0], drawn["component"].values, -1
    )
    assert (abs(means - 5 * (old["component"].values - 1)) < 1).mean() > 0.85
