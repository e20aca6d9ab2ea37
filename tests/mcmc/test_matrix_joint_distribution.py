"""Geweke's (2004) test for true covariates that follow the matrices of shared errors.

There are two matrices and two covariates, of which one is so noisy that the kernels take their
residuals about the population's mean. The priors and the data are simulated here.
"""

import numpy as np
import pymc as pm
import pytest
from support.monte_carlo import SIGMAS, largest_change

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.parameter_map import ParameterMap
from validation.simulate import Case, draw_parameters, huang_wand, mean_response, normal

pytestmark = [pytest.mark.kernels, pytest.mark.slow]

N = 10
REPLICATES = 1500
ERRORS = np.array([0.3, 1.2, 0.4])
PLACES = np.arange(N)
MATRICES = (np.exp(-abs(PLACES[:, None] - PLACES) / 4), 1.0 * (PLACES[:, None] % 3 == PLACES % 3))
CASE = Case(p=2, m=1, components=1)


def build():
    narrow = pm.Normal.dist(0, 1)
    units = {"x_center": 0, "x_scale": 1, "y_center": 0, "y_scale": 1}
    table = np.random.default_rng(0).normal(size=(N, 3))
    model = lrgs.model(
        table[:, :2],
        table[:, 2],
        x_err=ERRORS[:2],
        y_err=ERRORS[2],
        shared=[lrgs.SharedError("y", pm.HalfNormal.dist(1), cov=each) for each in MATRICES],
        population=lrgs.GaussianMixture(1),
        priors=lrgs.Priors(
            intercept=narrow, slope=narrow, scatter=lrgs.InverseWishart(1.0, 5), **units
        ),
    )
    return ParameterMap(model, read_model(model).regressions[0])


def draw_truth(rng, shared):
    return draw_parameters(rng, CASE) | {
        "intercept": rng.normal(size=1),
        "slope": rng.normal(size=(1, 2)),
        "shared_error": rng.normal(size=len(shared.labels)),
        "shared_size": abs(rng.normal(size=2)),
        "shared_x_cov": np.array([huang_wand(rng, 2) for _ in MATRICES]),
        "shared_x_effect": rng.normal(size=(len(shared.covariate_modes.patterns), 2)),
    }


def along_matrices(truth, shared):
    """Give what is added to the (n, 2) true covariates, and to the (n,) measured response."""
    modes = shared.covariate_modes
    roots = np.linalg.cholesky(truth["shared_x_cov"])[modes.matrix_of]
    to_x = modes.patterns.T @ (roots @ truth["shared_x_effect"][..., None])[..., 0]
    amplitudes = truth["shared_size"][shared.size_of] * truth["shared_error"]
    return to_x, amplitudes @ shared.shifts[..., 2]


def measure(rng, truth, shared):
    to_x, to_y = along_matrices(truth, shared)
    x = truth["population_mean"][0] + normal(rng, truth["population_cov"][0], N) + to_x
    y = mean_response(truth, x) + normal(rng, truth["scatter_cov"], N) + to_y[:, None]
    return rng.normal(np.hstack([x, y]), ERRORS)


def statistics(truth, table, shared, free):
    to_x, to_y = along_matrices(truth, shared)
    of_x = table[:, :2] - truth["population_mean"][0] - to_x
    of_y = table[:, 2] - to_y - mean_response(truth, truth["population_mean"][0] + to_x)[:, 0]
    residuals = np.column_stack([of_x, of_y])
    found = [each for name in free for each in np.ravel(truth[name])[:8]]
    products = np.hstack([residuals, to_x]).T @ residuals
    return [*found, *products.ravel(), *to_x.std(axis=0), (truth["shared_x_effect"] ** 2).mean()]


def test_sweeps_with_covariates_along_matrices_keep_the_joint_distribution():
    rng = np.random.default_rng(2016)
    mapping = build()
    free = mapping.problem.free
    shared = mapping.problem.spec.effects.shared
    chain = Chain(mapping.problem, rng)
    chain.sweep.per_draw = 4
    start = mapping.starting_values({})
    chain.load(start)
    for move in chain.moves:  # any axes and any shear are valid, so tune them only once
        move.ellipse.chol[:] = 0.7 * np.eye(len(move.ellipse.chol))
        chain.draw_auxiliaries()
        move.retune()
    found = []
    for _ in range(REPLICATES):
        truth = draw_truth(rng, shared)
        table = measure(rng, truth, shared)
        chain.load(start)  # takes the last amplitudes out of the points
        chain.load(start | {"measured": table})
        chain.load({name: truth[name] for name in free})
        after = truth | chain.split(chain.step()[0].copy(), free)
        found.append([statistics(each, table, shared, free) for each in (truth, after)])
    assert largest_change(*np.swapaxes(found, 0, 1)) < SIGMAS
