"""The move that shifts, stretches and shears a mixture, against SciPy's priors."""

import numpy as np
import pytest
from scipy import stats

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.location_scale import (
    n_coordinates,
    population_logp,
    read_location_scale,
)
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap

pytestmark = pytest.mark.kernels

FLOOR = 0.3  # far above the model's own, so that its factor matters
STEP = 1e-6


def chain_with(rng, x_err):
    x = rng.normal(size=(40, len(x_err)))
    options = {"x_err": x_err, "groups": np.arange(40) % 5, "population": lrgs.GaussianMixture(2)}
    model = lrgs.model(x, rng.normal(size=40), **options)
    mapping = ParameterMap(model, read_model(model).regressions[0])
    chain = Chain(mapping.problem, rng)
    chain.load(mapping.starting_values({}))
    chain.step()
    return chain


def log_prior(problem, means, covs):
    """The rows of ``means`` are mu_1, mu_2 and mu_0. Those of ``covs`` are T_1, T_2, U and W."""
    p = means.shape[1]
    floored = covs[3] + FLOOR * np.eye(p)
    precision = problem.setting("hyper_mean", "precision")
    return (
        stats.multivariate_normal.logpdf(means[:2], means[2], covs[2]).sum()
        - np.sum(precision * means[2] ** 2) / 2
        + sum(stats.invwishart.logpdf(cov, p, floored) for cov in covs[:2])
        + stats.invwishart.logpdf(covs[2], p, covs[3])
        - problem.setting("hyper_scale", "rate") * np.trace(covs[3]) / 2
        + p * np.log(np.linalg.det(covs[3]) / np.linalg.det(floored))
    )


@pytest.mark.parametrize("x_err", [[0.5], [0.5, 0, 0.5, 0]], ids=["no shear", "two by two"])
def test_a_step_changes_the_density_by_the_priors_ratio_times_its_jacobian(x_err):
    rng = np.random.default_rng(0)
    p = len(x_err)
    chain = chain_with(rng, x_err)
    move = chain.state.find(PopulationUpdates).location_scale_move()
    move.floor = FLOOR
    assert n_coordinates(move) == {1: 2, 4: 8}[p]
    ellipse = chain.move.ellipse
    likelihood = chain.state.target.in_line_moves
    read = read_location_scale.bind(move, ellipse, in_turn([]))
    propose = population_logp.bind(move, ellipse, likelihood)
    levels = (move.component_level, move.hyper_level)
    lower = np.tril_indices(p)

    def unpacked(vector):
        covs = np.zeros((4, p, p))
        covs[:, *lower] = covs[:, *lower[::-1]] = vector[3 * p :].reshape(4, -1)
        return vector[: 3 * p].reshape(3, p), covs

    def stepped(vector, step):
        """Give the population after a step in the coordinates, and their log density there."""
        means, covs = unpacked(vector)
        for level, its_means, its_covs in zip(
            levels, np.split(means, [2]), np.split(covs, [2]), strict=True
        ):
            level.means[:] = its_means
            level.covs[:] = its_covs
        read()
        ellipse.position[-len(step) :] += step
        log_density = propose() - likelihood(0, 2)
        parts = [level.means for level in levels] + [level.covs[:, *lower] for level in levels]
        return np.concatenate(parts, axis=None), log_density

    covs = stats.wishart.rvs(p + 4, np.eye(p) / (p + 4), 4, random_state=rng).reshape(4, p, p)
    start = np.concatenate([rng.normal(size=3 * p), covs[:, *lower]], axis=None)
    step = rng.normal(0, 0.4, n_coordinates(move))
    unmoved, before = stepped(start, 0 * step)
    end, after = stepped(start, step)
    np.testing.assert_allclose(unmoved, start)
    np.testing.assert_allclose(stepped(end, -step)[0], start)

    nudges = STEP * np.eye(len(start))
    jacobian = [stepped(start + h, step)[0] - stepped(start - h, step)[0] for h in nudges]
    expected = np.linalg.slogdet(np.array(jacobian) / (2 * STEP))[1]
    problem = chain.problem
    expected += log_prior(problem, *unpacked(end)) - log_prior(problem, *unpacked(start))
    assert after - before == pytest.approx(expected, abs=1e-5)
