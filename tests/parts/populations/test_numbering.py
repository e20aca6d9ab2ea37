"""The Gibbs sampler sorts a mixture's components, wherever their numbering means nothing."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import fit, pm_sample
from support.monte_carlo import SIGMAS, assert_converged

import pymc_lrgs as lrgs
from pymc_lrgs.parts.populations.kernels.mixture import MixtureUpdates


def two_clumps(x_err=0.3, **options):
    """The lower clump has a quarter of the points, and is a third as wide as the upper."""
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(-20, 1, 20), rng.normal(20, 3, 60)])
    options = {"population": lrgs.GaussianMixture(2), **options}
    return lrgs.model(rng.normal(x, x_err), rng.normal(x, 1), x_err=x_err, y_err=0.3, **options)


# lrgs.sample spends fewer sweeps on the population in each draw, so it needs more draws.
@pytest.mark.parametrize(
    ("sample", "draws"), [(fit, 5000), pytest.param(pm_sample, 1000, marks=pytest.mark.slow)]
)
def test_the_three_peaks_of_the_toy_model_keep_their_numbers(sample, draws):
    table = lrgs.datasets.simulate_toy(300, random_seed=1)
    idata = sample(lrgs.model("x", "y", data=table, x_err=1, y_err=1), draws, chains=4)
    means = idata.posterior["population_mean"].values[..., 0]
    assert (np.diff(means) > 0).all()
    sd = means.std(axis=(0, 1))
    assert (sd < 0.4).all()
    assert (abs(means.mean(axis=(0, 1)) - [-5, 0, 5]) < SIGMAS * sd).all()
    assert_converged(idata, names=["population_mean"])


def test_the_updates_see_every_numbering_equally_often(monkeypatch):
    # A missing shuffle biases the posterior too little for a test of the draws to see.
    monkeypatch.setattr(MixtureUpdates, "before_record", lambda self: [])
    table = lrgs.datasets.simulate_toy(300, random_seed=1)
    idata = fit(lrgs.model("x", "y", data=table, x_err=1, y_err=1), 600, chains=1)
    orders = idata.posterior["population_mean"].values[0, ..., 0].argsort(axis=1)
    _, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(counts) == 6
    assert stats.chisquare(counts).pvalue > stats.norm.sf(SIGMAS)


@pytest.mark.parametrize("x_err", [0.3, pytest.param(0.0, marks=pytest.mark.slow)])
def test_weights_and_covariances_go_with_their_means(x_err):
    posterior = fit(two_clumps(x_err), 200).posterior
    for name in ("population_weight", "population_mean", "population_cov"):
        assert (np.diff(posterior[name].values, axis=2) > 0).all(), name


@pytest.mark.slow
@pytest.mark.parametrize("x_err", [0.3, 0.0])
@pytest.mark.parametrize("levels", [["E", "S"], [0.0, 1.0]])
def test_a_category_does_not_set_the_order(levels, x_err):
    rng = np.random.default_rng(0)
    clump = np.arange(150) % 3
    x = rng.normal(np.array([5, -5, 0])[clump], 0.8)
    table = {"type": np.array(levels)[clump // 2], "x": rng.normal(x, x_err), "y": rng.normal(x)}
    model = lrgs.model(["type", "x"], "y", data=table, x_err=[0, x_err], y_err=0.3)
    means = fit(model, 50).posterior["population_mean"].sel(covariate="x").values
    assert (np.diff(means) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["unequal concentrations", "fixed weights", "a potential"])
def test_components_that_the_model_tells_apart_are_not_sorted(how):
    # Each favours the upper clump for component 0, and the chain starts there.
    if how == "unequal concentrations":
        model = two_clumps(population=lrgs.GaussianMixture(2, [6, 2]))
    elif how == "fixed weights":
        model = pm.do(two_clumps(), {"population_weight": np.array([0.75, 0.25])})
    else:
        with two_clumps() as model:
            pm.Potential("upper first", -((model["population_weight"][0] - 0.75) ** 2))
    step = lrgs.LRGSGibbs(model=model, rng=0)
    point = model.initial_point()
    name = model.rvs_to_values[model["population_mean"]].name  # an increasing function of it
    point[name] = point[name][::-1].copy()
    for _ in range(20):
        point, _ = step.step(point)
        assert point[name][0, 0] > point[name][1, 0]


def test_the_clusters_of_a_process_are_numbered_by_their_covariate():
    table = lrgs.datasets.simulate_toy(40, random_seed=1)
    model = lrgs.model("x", "y", data=table, x_err=1, y_err=1, population=lrgs.DirichletProcess())
    posterior = fit(model, 20, chains=1).posterior
    x_true = posterior["x_true"].values[0, ..., 0]
    for cluster, x in zip(posterior["cluster"].values[0], x_true, strict=True):
        np.testing.assert_array_equal(cluster, np.unique(x, return_inverse=True)[1])
