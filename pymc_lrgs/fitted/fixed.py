"""Which of the reported values the model fixes.

Draws that do not move prove nothing, since a chain may be stuck. So the answer comes from
``spec.dependence``. That maps each variable of the PyMC model to the variables that it is a
function of, or to None if it is random. A fixed or tied entry, such as ``slope[y, x]``, has a key
of its own.

A series is fixed if all its draws are equal, and one of these holds:

1. It is a variable of the model, and is a function of constants alone. Whatever ``pm.do`` or
   ``pm.observe`` has set is a constant.
2. It is *derived* from the model's variables, as an intercept at a pivot is, and every free
   parameter moves. It cannot then depend on a free parameter.
"""

import numpy as np

from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.fixed_before_format_5 import fixed_without_dependence
from pymc_lrgs.fitted.reported import reported_series, split_label
from pymc_lrgs.spec import Dependence


def _key(fit: Fit, label: str) -> str:
    """Give a reported value's name in the PyMC model, where a category's offset is a slope."""
    name, inside = split_label(label)
    if name.endswith("offset") and not fit.holds(name):
        label = f"{name.removesuffix('offset')}slope[{inside}]"
    return fit.prefix + label


def _variable_of(key: str, dependence: Dependence, constants: frozenset[str]) -> str:
    """Give the variable that a key is an entry of, such as "slope" for "slope[y, x]".

    A variable's own name may hold brackets too, so this is the longest known name before a bracket.
    A key that is a whole variable is returned as it is.
    """
    is_random = key in dependence and dependence[key] is None
    if is_random or key in constants:
        return key
    beginnings = [key[:position] for position, letter in enumerate(key) if letter == "["]
    known = [name for name in beginnings if name in dependence or name in constants]
    return max(known, key=len, default=key)


def _is_fixed(key: str, dependence: Dependence, constants: frozenset[str]) -> bool:
    """Say whether a variable, or one entry of it, is a function of constants alone."""
    name = _variable_of(key, dependence, constants)
    if name in constants:
        return True
    sources = dependence.get(key, dependence.get(name))
    if sources is None:
        return False
    return all(_is_fixed(source, dependence, constants) for source in sources)


def fixed_labels(fit: Fit, series: Series | None = None) -> set[str]:
    """Give the labels of those series that the model fixes. The default is the reported ones."""
    parameters = reported_series(fit)
    series = parameters if series is None else series
    constant = {label for label, draws in series.items() if np.ptp(draws) == 0}
    dependence = fit.spec.dependence
    if dependence is None:  # an older release stored the result
        return fixed_without_dependence(fit, series, constant)

    def is_variable(label: str) -> bool:
        name = _variable_of(_key(fit, label), dependence, fit.model_constants)
        return name in dependence or name in fit.model_constants

    def is_fixed(label: str) -> bool:
        return _is_fixed(_key(fit, label), dependence, fit.model_constants)

    free = [label for label in parameters if is_variable(label) and not is_fixed(label)]
    all_free_move = all(np.ptp(parameters[label]) > 0 for label in free)
    fixed = set()
    for label in constant:
        # A pivot may have changed a parameter's draws, while keeping its label.
        is_unchanged = label not in parameters or np.array_equal(series[label], parameters[label])
        is_derived = not (is_variable(label) and is_unchanged)
        if (is_derived and all_free_move) or (not is_derived and is_fixed(label)):
            fixed.add(label)
    return fixed
