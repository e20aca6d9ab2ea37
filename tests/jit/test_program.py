"""Each operation of the kernel that runs formulas, against its namesake in NumPy or SciPy."""

import numpy as np
import pytest
from support.formulas import in_kernel

from pymc_lrgs.jit.formula import OPERATIONS, Formula, apply, new_inputs

pytestmark = pytest.mark.kernels

# The ends of the ranges of doubles and of exp, and numbers whose quotients round to whole ones.
SIZES = [5e-324, 1e-310, 1e-200, 1e-12, 0.09, 0.1, 0.5, 1, 2, 2.5, 3, 49, 601, 709.7, 709.8, 740]
SIZES += [746, 1e17, 1e200, 1.7e308, np.inf]
NUMBERS = np.array([0, *SIZES, *np.negative(SIZES), np.nan])
ROUNDING = 1e-12  # exp(x) has a relative error of some x * 1e-16
SUBNORMAL = 1e-308  # smaller results have few digits, and SciPy's erfc gives zero for them


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_over_the_whole_range_of_doubles(name):
    a, b = new_inputs(2)
    arguments = (a, b, apply("log", apply("absolute", a)))
    formula = Formula([a, b], [apply(name, *arguments[: getattr(OPERATIONS[name], "nin", 3)])])
    pairs = np.stack(np.meshgrid(NUMBERS, NUMBERS), axis=-1).reshape(-1, 2)
    if name == "gammaln":  # libraries differ at -inf, and SciPy's overflows early near zero
        pairs = pairs[(pairs[:, 0] > -np.inf) & (abs(pairs[:, 0]) > SUBNORMAL)]
    found = in_kernel(formula, pairs)
    np.testing.assert_allclose(found, formula(pairs), rtol=ROUNDING, atol=SUBNORMAL)
    if name == "exp":
        np.testing.assert_array_equal(found == 0, formula(pairs) == 0)


def test_a_computed_term_may_be_an_input():
    x, b = new_inputs(2)
    log_x = apply("log", x)
    formula = Formula([log_x, b], [b * log_x])
    assert len(formula.instructions) == 1
    assert formula(np.array([3.0, 2.0])) == 6
