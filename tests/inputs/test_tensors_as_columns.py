"""A PyTensor variable where numbers are needed is refused, with the name of the argument."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_lrgs as lrgs

X = np.linspace(1, 2, 12)
ARGUMENTS = {
    "x": lambda t: {"x": t},
    "x, in a list": lambda t: {"x": [X, t]},
    "x, in a table": lambda t: {"x": "a", "data": {"a": t}},
    "x, in a mapping": lambda t: {"x": {"a": t}},
    "y": lambda t: {"y": t},
    "y_err": lambda t: {"y_err": t},
    "y_err, one number": lambda t: {"y_err": t[0]},
    "y_err, by name": lambda t: {"y_err": {"y": t}},
    "y_err, two-sided": lambda t: {"y_err": lrgs.TwoSided(t, 0.1)},
    "y_err, proportional": lambda t: {"y_err": lrgs.Proportional(t)},
    "x_err": lambda t: {"x_err": [t]},
    "corr": lambda t: {"x_err": 0.1, "y_err": 0.1, "corr": t},
    "cov": lambda t: {"cov": t[0] * np.eye(2)},
    "upper_limit": lambda t: {"upper_limit": t > 1},
    "groups": lambda t: {"groups": t},
    "objects": lambda t: {"objects": t},
    "selection": lambda t: {"selection": lrgs.Threshold(t)},
}


@pytest.mark.parametrize("case", ARGUMENTS)
@pytest.mark.parametrize(
    "make", [pm.Data, lambda name, x: 2 * pt.as_tensor(x)], ids=["data", "sum"]
)
def test_a_tensor_is_refused_by_name(case, make):
    argument = case.split(",")[0]
    with pm.Model(), pytest.raises(TypeError, match=f"(?i)^({argument}|Threshold).*PyTensor"):
        lrgs.model(**{"x": X, "y": np.sin(9 * X)} | ARGUMENTS[case](make("t", X)))
