"""Variables that have no conjugate draw, written as a formula so that the kernels can move them.

These *traced* variables are the parameters of a ``Curve``, a coefficient that is tied or whose
prior is not normal, and the amplitudes of a curve's shared errors. Let u be their unconstrained
coordinates. The formula computes

    (u, data)  ->  (log p(u), the variables' values, each regression's inputs).

``data`` are the model's ``pm.Data``. A regression's *inputs* are the expressions in u that its
likelihood takes. Each is keyed by its *role*, which is the likelihood's name for it, such as
"slope".

The model's density has one factor for each random variable and each potential. p(u) is the
Jacobian of the map from u, times every factor that involves u, except the factors of the *known*
variables. Those are the measurements and the variables that have conjugate draws, and the kernels
compute their factors. If a factor of p(u) also involves a variable that is not traced, then
`trace` finds no input for that variable, and raises `Untraceable`.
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
from pymc_lrgs.graph.operations import Untraceable
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.tracing import entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs
from pymc_lrgs.matrices import Array

MOST_TRACED = 64  # counted by entry. NUTS does better when there are more
# For arrays that lie end to end in one vector, the slice and the shape of each, by name.
Layout = dict[str, tuple[slice, tuple[int, ...]]]


class Traced(NamedTuple):
    """The formula, and where each array is among its inputs and outputs."""

    formula: Formula
    coordinates: Layout  # u among its inputs, by the name of the value variable
    data: list[SharedVariable]  # its remaining inputs
    values: Layout  # among its outputs: each variable, constrained and in its own units
    inputs: list[Layout]  # likewise, each regression's inputs that depend on u, by role


def trace_variables(
    model: pm.Model,
    variables: list[Array],
    known: set[Array],
    inputs: Sequence[Mapping[str, Array]],
) -> Traced:
    """Write the formula for these traced ``variables``, or raise `Untraceable`.

    ``inputs`` has one mapping, from role to expression, for each regression.
    """
    _check_traceable(variables, inputs)
    input_graphs = [graph for by_role in inputs for graph in by_role.values()]
    value_graphs = model.replace_rvs_by_values([*variables, *input_graphs])
    graphs = [_log_density(model, variables, known), *value_graphs]
    data = [
        leaf
        for leaf in graph_inputs(graphs)
        if isinstance(leaf, SharedVariable) and isinstance(leaf.type, TensorType)
    ]

    # `new_inputs` gives an array of placeholders, one for each number that the formula takes.
    u_terms = {
        model.rvs_to_values[rv]: new_inputs(*_unconstrained_shape(model, rv)) for rv in variables
    }
    data_terms = {leaf: new_inputs(*leaf.get_value(borrow=True).shape) for leaf in data}
    given = u_terms | data_terms
    outputs = trace(graphs, given)
    formula = Formula(entries_of(list(given.values())), entries_of(outputs))

    coordinates, _ = _layout({u.name: terms.shape for u, terms in u_terms.items()}, start=0)
    shapes = (output.shape for output in outputs[1:])  # output 0 is log p(u)
    values, end = _layout({rv.name: next(shapes) for rv in variables}, start=1)
    input_layouts = []
    for by_role in inputs:
        layout, end = _layout({role: next(shapes) for role in by_role}, start=end)
        input_layouts.append(layout)
    return Traced(formula, coordinates, data, values, input_layouts)


def _check_traceable(variables: list[Array], inputs: Sequence[Mapping[str, Array]]) -> None:
    for rv in variables:
        if "float" not in rv.dtype:
            raise Untraceable(f"the discrete variable {rv.name}")
    if not any(inputs):
        raise Untraceable("variables on which no regression depends")
    count = sum(math.prod(static_shape(rv)) for rv in variables)
    if count > MOST_TRACED:
        raise Untraceable(f"{count} numbers, where {MOST_TRACED} is the most")


def _log_density(model: pm.Model, variables: list[Array], known: set[Array]) -> Array:
    """Give the graph of log p(u)."""
    rvs = set(model.basic_RVs)
    terms = []
    for term in [*model.basic_RVs, *model.potentials]:
        if term in known:
            continue
        arguments = term.owner.inputs if term in rvs else [term]
        parents = ancestors(arguments, blockers=rvs)
        if term not in variables and set(variables).isdisjoint(parents):
            continue
        if isinstance(distribution_of(term), Measurements):
            raise Untraceable(f"the density of {term.name}")
        terms.append(term)
    return model.logp(terms)


def _unconstrained_shape(model: pm.Model, rv: Array) -> tuple[int, ...]:
    shape = model.rvs_to_values[rv].type.shape
    if None not in shape:
        return shape
    transform = model.rvs_to_transforms[rv]
    if transform is None:
        return static_shape(rv)
    return static_shape(transform.forward(rv, *rv.owner.inputs))


def _layout(shapes: Mapping[str, tuple[int, ...]], start: int) -> tuple[Layout, int]:
    """Lay arrays end to end from index ``start``. Returns their layout, and where it ends."""
    layout = {}
    for name, shape in shapes.items():
        end = start + math.prod(shape)
        layout[name] = (slice(start, end), shape)
        start = end
    return layout, start
