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

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.entries import entry_keys, formulas_by_entry, nearest
from pymc_lrgs.jit.formula import terms_behind
from pymc_lrgs.matrices import Array
from pymc_lrgs.spec import Dependence


def _sources_by_entry(model: pm.Model, value: Array, named: set[Array]) -> np.ndarray | None:
    """Give, for each entry of a tensor, the list of the named entries that it is computed from.

    Gives None if the entries cannot be followed one by one.
    """
    traced = formulas_by_entry(model, value, named)
    if traced is None:
        return None
    formulas, key_of = traced
    sources = np.empty(formulas.shape, object)
    for index, formula in np.ndenumerate(formulas):
        sources[index] = [key_of[term] for term in terms_behind([formula]) if term in key_of]
    return sources


def _of_deterministic(model: pm.Model, variable: Array, named: set[Array]) -> Dependence:
    (value,) = variable.owner.inputs
    dependence: Dependence = {variable.name: [source.name for source in nearest([value], named)]}
    by_entry = _sources_by_entry(model, value, named)
    if by_entry is not None:
        keys = entry_keys(model, variable, by_entry.shape)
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
    keys = entry_keys(model, variable, dist.start.shape)
    value = parents_of(variable).get(f"{dist.name}_fixed")  # None if they are plain numbers
    by_entry = None if value is None else _sources_by_entry(model, value, named)
    of_all = [] if value is None else [source.name for source in nearest([value], named)]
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
