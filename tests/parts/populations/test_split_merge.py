"""The move between a mixture's arrangements is its own reverse, and has the Jacobian it claims.

A joint-distribution test can miss a fault here, since the other updates soon undo what it does.
"""

import numpy as np
import pytest

from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.parts.populations.kernels.split_merge import split_and_merge

pytestmark = pytest.mark.kernels


def transplanted(numbers, p):
    """Each of the three rows has a component's weight, mean and covariance's lower triangle."""
    i, j = np.tril_indices(p)
    covs = np.zeros((3, p, p))
    covs[:, i, j] = covs[:, j, i] = numbers[:, 1 + p :]
    weights = numbers[:, 0].copy()
    means = numbers[:, 1 : 1 + p].copy()
    components = Components(p=p, count=3, weights=weights, means=means, covs=covs)
    log_jacobian = split_and_merge.bind(components, 2, 0, 1)()
    return np.column_stack(
        [components.weights, components.means, components.covs[:, i, j]]
    ), log_jacobian


@pytest.mark.parametrize("p", [1, 3])
def test_the_jacobian_is_that_of_finite_differences(p):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, p, p + 3))
    covs = (roots @ roots.transpose(0, 2, 1))[:, *np.tril_indices(p)]
    start = np.column_stack([rng.dirichlet([5, 5, 5]), rng.normal(0, 2, (3, p)), covs])
    moved, log_jacobian = transplanted(start, p)
    assert transplanted(moved, p)[0] == pytest.approx(start)
    assert moved[:, 0].sum() == pytest.approx(1)

    steps = 1e-6 * np.eye(start.size).reshape(-1, *start.shape)
    changes = [transplanted(start + s, p)[0] - transplanted(start - s, p)[0] for s in steps]
    jacobian = np.reshape(changes, (start.size, start.size)) / 2e-6
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
