"""Record what each variable of a regression is a function of, to tell later which are fixed.

That cannot be settled when the model is built, because ``pm.do`` may yet fix a variable. Any
deterministic that depends only on fixed variables is then fixed too.

A *named* variable is a random variable or a deterministic of the model. The record is a
`Dependence`, a dict with three kinds of item:

    a random variable       "scatter_cov": None
    a deterministic         "scatter": ["scatter_cov"], the nearest named variables behind it
    an entry not sampled    "slope[y, x]": ["b"] if it is tied to b, or [] if it is a number
"""

from itertools import product

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Switch
from pytensor.tensor.shape import SpecifyShape

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.tensors import is_constant, op_of, value_of
from pymc_lrgs.matrices import Array
from pymc_lrgs.spec import Dependence


def _nearest(inputs: list[Array], named: set[Array]) -> list[Array]:
    """Find the named variables from which these are computed, without going beyond any."""
    return [variable for variable in ancestors(inputs, blockers=named) if variable in named]


def _entry_of(value: Array, index: tuple[int, ...], named: set[Array]) -> Array:
    """Find the tensor from which ``value[index]`` is taken.

    A parameter with tied entries is built as nested calls of switch(constant mask, chosen, other).
    This follows the branch that each mask takes at the index.
    """
    op = op_of(value)
    if value in named:
        return value
    if isinstance(op, SpecifyShape):
        return _entry_of(value.owner.inputs[0], index, named)
    if isinstance(getattr(op, "scalar_op", None), Switch):
        mask, chosen, other = value.owner.inputs
        if is_constant(mask) and mask.type.shape == value.type.shape:
            return _entry_of(chosen if value_of(mask)[index] else other, index, named)
    return value


def _entries(builder: Builder, name: str, named: set[Array]) -> Dependence:
    """Give an item for each entry of this parameter that is fixed or tied, and so not sampled."""
    variable = builder.variables[name]
    labels = [builder.labels[dim] for dim in builder.spec.parameters[name].dims]
    shape = tuple(map(len, labels))
    dist = distribution_of(variable)
    if dist is not None:
        # A normal prior has a mask ``fixed``, and the prior of a positive parameter has a mask
        # ``free``. Under any other prior, every entry is sampled.
        is_sampled = np.ones(shape, bool)
        is_sampled.flat = ~getattr(dist, "fixed", np.False_) & getattr(dist, "free", np.True_)
        value = parents_of(variable).get(f"{name}_fixed")  # None if they are plain numbers
    elif variable in builder.model.deterministics:
        is_sampled = np.zeros(shape, bool)
        value = variable.owner.inputs[0]
    else:
        return {}  # it has a distribution of the user's, or is a constant
    dependence: Dependence = {}
    for index, entry in zip(np.ndindex(shape), product(*labels), strict=True):
        if not is_sampled[index]:
            sources = [] if value is None else _nearest([_entry_of(value, index, named)], named)
            key = f"{builder.prefix}{name}[{', '.join(entry)}]"
            dependence[key] = [source.name for source in sources]
    return dependence


def dependence_of(builder: Builder) -> Dependence:
    """Give the `Dependence` of the regression's variables so far, and of all that they use."""
    root = builder.model.root
    random = set(root.basic_RVs)
    named = random | set(root.deterministics)
    dependence: Dependence = {}
    start = [*builder.model.basic_RVs, *builder.model.deterministics]
    for variable in ancestors(start):
        if variable in random:
            dependence[variable.name] = None
        elif variable in named:
            sources = _nearest(variable.owner.inputs, named)
            dependence[variable.name] = [source.name for source in sources]
    for name in builder.present(*builder.spec.reported_parameters):
        dependence |= _entries(builder, name, named)
    return dependence
