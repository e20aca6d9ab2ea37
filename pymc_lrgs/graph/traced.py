"""Variables that have no conjugate draw, written as a formula so that the kernels can move them.

They are the parameters of a ``Curve``, a coefficient that is tied or whose prior is not normal,
and the amplitudes of a curve's shared errors. All that depends on them must be either a term of
the density that involves no other variable, or an input of a regression that a chain can take.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.type import TensorType

from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.tracing import Untraceable, entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs
from pymc_lrgs.matrices import Array

MOST_TRACED = 64  # counted by entry. NUTS does better when there are more
Layout = dict[str, tuple[slice, tuple[int, ...]]]  # the place and shape of each array in a row


class Traced(NamedTuple):
    """The formula takes the coordinates and then the data. Its first output is the log density."""

    formula: Formula
    coordinates: Layout  # among its inputs, by the name of the value variable
    data: list[SharedVariable]
    values: Layout  # among its outputs: each variable in its own units
    inputs: list[Layout]  # likewise, each regression's inputs that depend on them, by role


def _layout(shapes: Mapping[str, tuple[int, ...]], first: int) -> tuple[Layout, int]:
    found = {}
    for name, shape in shapes.items():
        found[name] = slice(first, first := first + math.prod(shape)), shape
    return found, first


def _log_density(model: pm.Model, variables: list[Array], known: set[Array]) -> Array:
    """Add up the terms that involve the variables, apart from those that the chains know."""
    rvs, terms = set(model.basic_RVs), []
    for term in [*model.basic_RVs, *model.potentials]:
        parents = ancestors(term.owner.inputs if term in rvs else [term], blockers=rvs)
        if term not in known and (term in variables or not set(variables).isdisjoint(parents)):
            if isinstance(distribution_of(term), Measurements):
                raise Untraceable(f"the density of {term.name}")
            terms.append(term)
    return model.logp(terms)


def trace_variables(
    model: pm.Model,
    variables: list[Array],
    known: set[Array],
    inputs: Sequence[Mapping[str, Array]],
) -> Traced:
    """Write the formula, or raise `Untraceable`.

    The chains have the densities of the ``known`` variables, and each takes some ``inputs``.
    """
    for rv in (rv for rv in variables if "float" not in rv.dtype):
        raise Untraceable(f"the discrete variable {rv.name}")
    if not any(inputs):
        raise Untraceable("variables on which no regression depends")
    if (count := sum(math.prod(static_shape(rv)) for rv in variables)) > MOST_TRACED:
        raise Untraceable(f"{count} numbers, where {MOST_TRACED} is the most")
    results = model.replace_rvs_by_values(
        [*variables, *(v for own in inputs for v in own.values())]
    )
    graphs = [_log_density(model, variables, known), *results]
    data = [
        leaf
        for leaf in graph_inputs(graphs)
        if isinstance(leaf, SharedVariable) and isinstance(leaf.type, TensorType)
    ]
    given = {model.rvs_to_values[rv]: new_inputs(*_free_shape(model, rv)) for rv in variables}
    coordinates = _layout({value.name: terms.shape for value, terms in given.items()}, 0)[0]
    given |= {leaf: new_inputs(*leaf.get_value(borrow=True).shape) for leaf in data}
    outputs = trace(graphs, given)
    shapes, layouts, end = (each.shape for each in outputs[1:]), [], 1
    for names in ([rv.name for rv in variables], *inputs):
        layout, end = _layout({name: next(shapes) for name in names}, end)
        layouts.append(layout)
    formula = Formula(entries_of(list(given.values())), entries_of(outputs))
    return Traced(formula, coordinates, data, layouts[0], layouts[1:])


def _free_shape(model: pm.Model, rv: Array) -> tuple[int, ...]:
    """Give the shape of a variable's unconstrained value."""
    if None not in (shape := model.rvs_to_values[rv].type.shape):
        return shape
    transform = model.rvs_to_transforms[rv]
    return static_shape(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
