"""Call a function of the user's on symbolic covariates, and explain the usual mistakes."""

import inspect
from collections.abc import Callable
from typing import Any

from pymc_lrgs.matrices import Array

_USE_PM_MATH = (
    "relation: write the function with pm.math (where, clip, maximum, eq, erf, ...) or "
    "pytensor.tensor. It is given a PyTensor variable, which has no values yet, so NumPy's and "
    "SciPy's functions and Python's `if` and `==` may not work."
)


def call_on_covariates(function: Callable[[Array], Any], x_true: Array) -> Any:
    """Give function(x_true), or raise an error that says how such a function is written."""
    _check_takes_only_x(function)
    try:
        return function(x_true)
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        first_line = str(error).strip().partition("\n")[0]
        raise kind(f"{_USE_PM_MATH} It raised {type(error).__name__}: {first_line}") from error


def _check_takes_only_x(function: Callable[..., Any]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind("x")
    except TypeError:
        raise TypeError(
            f"relation: the function takes {signature}, but is given only the true covariates. "
            "Unlike curve_fit's, it creates its parameters with their priors, and computes with "
            'pm.math, as in lambda x: pm.Normal("a", 0, 10) * pm.math.exp(x).'
        ) from None
