"""Record what each variable of a regression is a function of, to tell later which are fixed.

That cannot be settled when the model is built, because ``pm.do`` may yet fix a variable. Any
deterministic that depends only on fixed variables is then fixed too.

A *named* variable is a random variable or a deterministic of the model. The record is a
`Dependence`, a dict with three kinds of item:

    a random variable    "scatter_cov": None
    a deterministic      "scatter": ["scatter_cov"], the nearest named variables behind it
    one entry of either  "slope[y, x]": ["b[0]"] if it is tied to b[0], or [] if it is a number

An entry that has no item of its own goes by its variable's.
"""

import math
from itertools import product

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.tracing import trace
from pymc_lrgs.jit.formula import new_inputs, terms_behind
from pymc_lrgs.matrices import Array
from pymc_lrgs.spec import Dependence

# Entries are followed one by one only through arrays of at most this size. That covers any slope
# matrix, and keeps out arrays by point, which would take long and make the record large.
_MOST_ENTRIES = 256


def _nearest(values: list[Array], named: set[Array]) -> list[Array]:
    """Find the named variables from which these are computed, without going beyond any."""
    return [variable for variable in ancestors(values, blockers=named) if variable in named]


def _entry_keys(model: pm.Model, variable: Array, shape: tuple[int, ...]) -> list[str]:
    """Name a variable's entries as a summary does, such as "slope[y, x]", in C order."""
    if not shape:
        return [variable.name]
    dims = model.named_vars_to_dims.get(variable.name) or (None,) * len(shape)
    labels = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
    return [f"{variable.name}[{', '.join(map(str, entry))}]" for entry in product(*labels)]


def _sources_by_entry(model: pm.Model, value: Array, named: set[Array]) -> np.ndarray | None:
    """Give, for each entry of a tensor, the list of the named entries that it is computed from.

    Tracing writes each entry out as a formula in single numbers, so that stack([b, 1]) or
    b * [1, 0] shows a second entry that is free of b. Gives None if that cannot be done.
    """
    key_of: dict[object, str] = {}  # by the symbol that stands for one entry of a named variable
    inputs = {}
    for variable in ancestors([value], blockers=named):
        if variable in named:
            shape = static_shape(variable)
            if math.prod(shape) > _MOST_ENTRIES:
                return None
            inputs[variable] = new_inputs(*shape)
            keys = _entry_keys(model, variable, shape)
            key_of.update(zip(inputs[variable].flat, keys, strict=True))
        elif isinstance(variable, SharedVariable):  # pm.Data, as it is now
            inputs[variable] = variable.get_value()
    try:
        (formulas,) = trace([value], inputs)
    except Exception:
        # Any graph of the user's may come here, even one meant only for NUTS. No failure to trace
        # it may stop the model from being built, and the answer for the whole tensor still holds.
        return None
    if formulas.size > _MOST_ENTRIES:
        return None
    sources = np.empty(formulas.shape, object)
    for index, formula in np.ndenumerate(formulas):
        sources[index] = [key_of[term] for term in terms_behind([formula]) if term in key_of]
    return sources


def _of_deterministic(model: pm.Model, variable: Array, named: set[Array]) -> Dependence:
    (value,) = variable.owner.inputs
    dependence: Dependence = {variable.name: [source.name for source in _nearest([value], named)]}
    by_entry = _sources_by_entry(model, value, named)
    if by_entry is not None:
        keys = _entry_keys(model, variable, by_entry.shape)
        dependence.update(zip(keys, by_entry.flat, strict=True))
    return dependence


def _of_random_variable(model: pm.Model, variable: Array, named: set[Array]) -> Dependence:
    """One of this package's priors may leave some entries unsampled: fixed, or tied to others."""
    dependence: Dependence = {variable.name: None}
    dist = distribution_of(variable)
    # A normal prior has a flat mask ``fixed``, and that of a positive parameter has one ``free``.
    is_unsampled = getattr(dist, "fixed", np.False_) | ~getattr(dist, "free", np.True_)
    if not is_unsampled.any():
        return dependence
    keys = _entry_keys(model, variable, dist.start.shape)
    value = parents_of(variable).get(f"{dist.name}_fixed")  # None if they are plain numbers
    by_entry = None if value is None else _sources_by_entry(model, value, named)
    of_all = [] if value is None else [source.name for source in _nearest([value], named)]
    for k in np.flatnonzero(is_unsampled):
        dependence[keys[k]] = of_all if by_entry is None else by_entry.flat[k]
    return dependence


def dependence_of(builder: Builder) -> Dependence:
    """Give the `Dependence` of the regression's variables so far, and of all that they use."""
    model = builder.model.root
    random = set(model.basic_RVs)
    named = random | set(model.deterministics)
    dependence: Dependence = {}
    for variable in ancestors([*builder.model.basic_RVs, *builder.model.deterministics]):
        if variable in random:
            dependence |= _of_random_variable(model, variable, named)
        elif variable in named:
            dependence |= _of_deterministic(model, variable, named)
    return dependence
