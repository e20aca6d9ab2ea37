"""On a large grid, local polynomials stand in for a costly function wherever they match it."""

import numpy as np
import pymc as pm
import pytest
from support.fitting import ONE
from support.graphs import log_density
from support.kernels import Kernels

import pymc_lrgs as lrgs

FUNCTIONS = {
    "smooth": lambda x, a: pm.math.log(1 + pm.math.exp(a * x)),
    "a kink": lambda x, a: pm.math.exp(-abs(x - a)),
    "a jump": lambda x, a: pm.math.exp(a * x) + (x > a),
    "a narrow line": lambda x, a: pm.math.exp(-(((x - a) / 0.02) ** 2)),
    "an edge": lambda x, a: pm.math.log(x + a + 2),
}


@pytest.mark.parametrize("is_shifted", [False, True], ids=["fixed nodes", "shifted nodes"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_kernels_keep_the_density_of_the_graph(name, is_shifted):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 600)
    curve = lrgs.Curve(lambda x: FUNCTIONS[name](x, pm.Normal("a", 0.5, 0.1)))
    shared = [lrgs.SharedError("x", 0.05)] if is_shifted else None
    model = lrgs.model(
        x, rng.normal(x), x_err=0.1, y_err=1, relation=curve, shared=shared, population=ONE
    )
    fixed = {"scatter_cov": [[0.3]], "population_mean": [[0.0]], "population_cov": [[[1.5]]]}
    points = [
        fixed | {"a": a} | ({"shared_error": [a]} if is_shifted else {}) for a in (0.3, 0.55, 0.8)
    ]
    kernels = Kernels(model)
    ours = np.diff([kernels.log_likelihood(point) for point in points])
    theirs = np.diff([log_density(model)(point).sum() for point in points])
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=len(x) * 1e-9)

    is_accurate = kernels._curve._means._function.interpolant.is_accurate
    assert is_accurate.any()
    assert name == "smooth" or not is_accurate.all()
