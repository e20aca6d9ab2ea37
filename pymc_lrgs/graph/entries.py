"""Follow each entry of a tensor back to the entries of the named variables that it is made from.

An entry's *key* is its name in a summary, such as "slope[y, x]".
"""

import math
from collections.abc import Collection
from itertools import product

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.tracing import trace_as_written
from pymc_lrgs.jit.formula import new_inputs
from pymc_lrgs.matrices import Array

# Entries are followed one by one only through arrays of at most this size. That covers any slope
# matrix, and keeps out arrays by point, which would take long.
_MOST_ENTRIES = 256


def nearest(values: list[Array], named: Collection[Array]) -> list[Array]:
    """Find the named variables from which these are computed, without going beyond any."""
    return [variable for variable in ancestors(values, blockers=named) if variable in named]


def entry_keys(model: pm.Model, variable: Array, shape: tuple[int, ...]) -> list[str]:
    """Give the keys of a variable's entries, in C order."""
    if not shape:
        return [variable.name]
    dims = model.named_vars_to_dims.get(variable.name) or (None,) * len(shape)
    labels = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
    return [f"{variable.name}[{', '.join(map(str, entry))}]" for entry in product(*labels)]


def formulas_by_entry(
    model: pm.Model, value: Array, named: Collection[Array]
) -> tuple[np.ndarray, dict[object, str]] | None:
    """Write each entry of a tensor as a formula in single numbers, or give None if that fails.

    So stack([b, 1]) or b * [1, 0] shows a second entry that is free of b. Also give the key of each
    symbol in those formulas, which stands for one entry of a ``named`` variable.
    """
    key_of: dict[object, str] = {}
    inputs = {}
    for variable in ancestors([value], blockers=named):
        if variable in named:
            shape = static_shape(variable)
            if math.prod(shape) > _MOST_ENTRIES:
                return None
            inputs[variable] = new_inputs(*shape)
            keys = entry_keys(model, variable, shape)
            key_of.update(zip(inputs[variable].flat, keys, strict=True))
        elif isinstance(variable, SharedVariable):  # pm.Data, as it is now
            inputs[variable] = variable.get_value()
    try:
        (formulas,) = trace_as_written([value], inputs)
    except Exception:
        # Any graph of the user's may come here, even one meant only for NUTS. No failure to trace
        # it may stop the model from being built, and the answer for the whole tensor still holds.
        return None
    return (formulas, key_of) if formulas.size <= _MOST_ENTRIES else None
