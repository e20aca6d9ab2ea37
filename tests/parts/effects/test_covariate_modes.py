"""True covariates that follow the matrix of a response's shared error, as along a tree."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support.fitting import ONE, fit
from support.monte_carlo import SIGMAS, sigmas_off

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.likelihood.likelihood import Likelihood

N = 128
ERROR = 0.35


def tree(n=N):
    """Give the covariance of Brownian motion on a balanced tree, whose branches halve."""
    depths = np.arange(1, int(np.log2(n)) + 1)[:, None, None]
    clades = np.arange(n) * 2**depths // n
    return (0.5**depths * (clades == clades.swapaxes(1, 2))).sum(axis=0)


def species(x_follows=True, n=N):
    """Give the true x, and the measured x and y. The slope is 1."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(tree(n))
    true = root @ rng.normal(size=n) if x_follows else rng.normal(size=n)
    return true, rng.normal(true, ERROR), rng.normal(true + 0.5 * root @ rng.normal(size=n), 0.1)


def along_tree(variable="y", n=N):
    return lrgs.SharedError(variable, pm.HalfNormal.dist(1), cov=tree(n))


def spec_of(model):
    return read_model(model).regressions[0].measurements.likelihood.spec


@pytest.mark.slow
@pytest.mark.parametrize("x_follows", [True, False])
def test_the_slope_and_the_true_x_are_right_whether_or_not_x_follows_the_tree(x_follows):
    true, x, y = species(x_follows)
    model = lrgs.model(x, y, x_err=ERROR, y_err=0.1, shared=[along_tree()])
    idata = fit(model, 400, tune=300, chains=1)
    assert sigmas_off(idata, "slope", 1) < SIGMAS / 1.5
    x_true = lrgs.true_values(idata, random_seed=0)["x_true"].values[0, ..., 0]
    misses = (x_true.mean(axis=0) - true) / x_true.std(axis=0)
    assert (misses**2).mean() < 1 + SIGMAS * np.sqrt(2 / N)

    # A new point is like any fitted one, so a noisy x is shrunk by the whole spread of the true x.
    new = lrgs.predict(idata, true.mean() + np.array([0, 1]), x_err=ERROR, random_seed=0)
    step = np.diff(new["x_true"].mean(("chain", "draw")).values.ravel()).item()
    assert step == pytest.approx(true.var() / (true.var() + ERROR**2), abs=0.1)


def test_the_density_is_that_of_covariates_moved_along_the_centred_matrix():
    n = 16
    _, x, y = species(n=n)
    x = 100 * x
    y[3] = np.nan  # its true x is on the tree all the same
    options = {"x_err": 35, "y_err": 0.1, "population": ONE}
    spec = spec_of(lrgs.model(x, y, **options, shared=[along_tree(n=n)]))
    patterns = spec.effects.shared.covariate_modes.patterns
    centring = np.eye(n) - 1 / n
    centred = centring @ tree(n) @ centring
    np.testing.assert_allclose(patterns.T @ patterns, centred / np.diag(centred).mean(), atol=1e-12)

    effect = np.random.default_rng(0).normal(size=(n - 1, 1))
    parameters = {
        "intercept": [0.1],
        "slope": [[0.01]],
        "scatter_cov": [[0.2]],
        "population_mean": [[5.0]],
        "population_cov": [[[900.0]]],
        "shared_size": [0.5],
        "shared_error": np.zeros(n),
        "shared_x_cov": [[[0.49]]],
        "shared_x_effect": effect,
    }
    logp = Likelihood(spec).logp({name: np.array([value]) for name, value in parameters.items()})
    mean = 5 + 0.7 * spec.scaling.x_scale * (patterns.T @ effect)[:, 0]
    misses = np.column_stack([x - mean, y - 0.1 - 0.01 * mean])
    expected = stats.multivariate_normal.logpdf(misses, cov=[[900 + 35**2, 9], [9, 0.3]])
    expected[3] = stats.norm.logpdf(misses[3, 0], scale=np.hypot(30, 35))
    np.testing.assert_allclose(logp[0], expected)


@pytest.mark.parametrize(
    ("x_err", "following"),
    [([0, 0, 0], None), ([ERROR, 0, 0], ("x", "z")), ([ERROR, 1e-7, 0], ("x", "z"))],
)
def test_all_but_categories_follow_one_matrix_of_two_responses_if_any_is_noisy(x_err, following):
    n = 16
    rng = np.random.default_rng(0)
    data = dict(zip("xzab", rng.normal(size=(4, n)), strict=True)) | {"kind": np.arange(n) % 2}
    shared = [along_tree("a", n), along_tree("b", n)]
    model = lrgs.model(["x", "z", "kind"], ["a", "b"], data=data, x_err=x_err, shared=shared)
    assert model.coords.get("matrix_covariate") == following
    assert model.coords.get("x_matrix") == (following and (0,))


IGNORING = {
    "a fixed size": {"shared": [lrgs.SharedError("y", cov=0.25 * tree())]},
    "a curve": {"shared": [along_tree()], "relation": lrgs.Polynomial(2)},
}


@pytest.mark.parametrize("name", IGNORING)
def test_a_model_in_which_x_cannot_follow_the_matrix_warns_only_if_it_does(name):
    options = IGNORING[name] | {"x_err": ERROR, "y_err": 0.1}
    with pytest.warns(UserWarning, match="same pattern"):
        lrgs.model(*species(x_follows=True)[1:], **options)
    with warnings.catch_warnings(action="error"):
        lrgs.model(*species(x_follows=False)[1:], **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*same pattern")
@pytest.mark.parametrize("x_follows", [True, False])
def test_the_result_keeps_a_flag_if_x_cannot_follow_the_matrix(x_follows):
    options = IGNORING["a fixed size"] | {"x_err": ERROR, "y_err": 0.1}
    table = lrgs.summary(fit(lrgs.model(*species(x_follows=x_follows)[1:], **options), 50))
    assert ("biased" in table.loc["slope[y, x]", "flag"]) == x_follows
