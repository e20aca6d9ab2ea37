"""Each transform has the inverse and the Jacobian that it claims."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_lrgs.graph.tensors import value_of
from pymc_lrgs.graph.transforms.bounded import Interval, LowerBounded, NearMeasured, Simplex
from pymc_lrgs.graph.transforms.matrices import CappedVariance, Correlations, Covariance
from pymc_lrgs.graph.transforms.unbounded import Affine, Sinh


@pytest.mark.parametrize(
    ("transform", "entries"),
    [
        (Covariance(np.array([2.0, 0.1, 5.0])), np.tril_indices(3)),
        (Covariance(np.array([3.0]), (2,)), (..., 0, 0)),
        (Covariance(np.array([3.0, 2.0]), (2,)), (..., *np.tril_indices(2))),
        (Affine((2, 2), 1.0, [2, 3], [[0.5], [4]], np.array([[1, 2], [0, 3]])), ...),
        (Correlations(4), ...),
        (Simplex((3,)), slice(3)),
        (Interval((), 0.0, 1.0), ...),
        (Interval((2,), 1.0, 3.0, (-1, 2)), ...),
        (CappedVariance(np.array([3.0]), 5.0), ...),
        (Sinh((2,), 0.0, np.array([2.0, 3]), np.array([0.1, 4])), ...),
        (LowerBounded((2,), 3.0), ...),
        (
            NearMeasured(np.ones(3), np.array([1.0, 2, 3]), np.array([0, 1, -1]), (0.3, 2.0)),
            ...,
        ),
    ],
)
def test_transforms_invert_and_know_their_jacobian(transform, entries):
    u = np.random.default_rng(0).normal(size=transform.shape)
    steps = 1e-6 * np.eye(u.size).reshape(-1, *u.shape)
    jacobian = [
        np.ravel((transform.constrain(u + h, {}) - transform.constrain(u - h, {}))[entries]) / 2e-6
        for h in steps
    ]
    tensor = pt.as_tensor(u)
    log_det = value_of(transform.log_jac_det(tensor))
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
    np.testing.assert_allclose(value_of(transform.forward(transform.backward(tensor))), u)
