"""The order in which a result lists a model's variables.

The relation comes first, and variables with an entry for each point come last. One rule overrides
that, because ``summary`` of ArviZ 1 would otherwise put numbers on the wrong rows. It labels a
variable's rows in that variable's own order of dimensions. But it lays out the numbers in the order
in which the dimensions first appear in the whole result. So:

    If any variable has the dimension a before b, then a must appear in the result before b does.

For example, ``population_mean`` is (component, covariate). With several of each, something that has
components must therefore come before ``slope``, which has covariates. The variable with the fewest
entries is brought forward, and here that is ``population_weight``. A dimension of length one has no
effect on the layout, and is ignored.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum, auto

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.matrices import Array

Sizes = dict[str, int]  # the length of each of one variable's dimensions, in their order
_UNKNOWN_LENGTH = 2  # stands in for that of a dimension with no labels, which may exceed one


class _Section(IntEnum):
    """The sections of a result, in order."""

    OWN_RELATION = auto()  # the parameters of a relation that the user wrote
    REPORTED = auto()  # the parameters that `summary` has rows for
    OTHER = auto()  # whatever is no parameter of a regression, such as the user's deterministics
    UNREPORTED = auto()
    POPULATION = auto()
    PER_POINT = auto()


def result_order(model: pm.Model) -> list[str]:
    """Name the free variables and the deterministics, in the order of a result."""
    sections = dict(_sections(model))
    others = [variable.name for variable in model.unobserved_RVs if variable.name not in sections]
    sections = dict.fromkeys(others, _Section.OTHER) | sections
    return _with_dimensions_in_order(model, sorted(sections, key=sections.__getitem__))


def in_result_order(model: pm.Model, variables: Sequence[Array]) -> list[Array]:
    """Sort variables by `result_order`. Any others, such as unconstrained values, go last."""
    places = {name: place for place, name in enumerate(result_order(model))}
    return sorted(variables, key=lambda variable: places.get(variable.name, len(places)))


def order_free_variables(model: pm.Model) -> None:
    """Apply the rule to a new regression's free variables, here and in any enclosing model.

    In a plain ``pm.Model``, ``pm.sample`` lists the free variables in the order of ``free_RVs``. It
    lists the deterministics after them all, so no order serves one that should come earlier.
    """
    names = _with_dimensions_in_order(model, [variable.name for variable in model.unobserved_RVs])
    places = {name: place for place, name in enumerate(names)}
    level = model
    while level is not None:
        level.free_RVs.sort(key=lambda rv: places.get(rv.name, -1))  # older ones stay in front
        level = level.parent


def mislabelled(model: pm.Model) -> list[str]:
    """Name the variables that break the rule in the order in which ``pm.sample`` records them."""
    names = [variable.name for variable in model.unobserved_value_vars]
    dims_by_name = {name: list(_sizes(model, name)) for name in names}
    appearance = [dim for dims in dims_by_name.values() for dim in dims]
    return [
        name for name, dims in dims_by_name.items() if dims != sorted(dims, key=appearance.index)
    ]


def _sections(model: pm.Model) -> Iterator[tuple[str, _Section]]:
    """Give the name and section of each variable that belongs to a regression."""
    unobserved = {variable.name: variable for variable in model.unobserved_RVs}
    for measured in _measured_variables(model):
        spec = distribution_of(measured).likelihood.spec
        prefix = measured.owner.op.prefix
        if not spec.relation.built_in:
            behind_measured = set(ancestors([measured]))
            for name, variable in unobserved.items():
                if variable in behind_measured and name.removeprefix(prefix) not in spec.parameters:
                    yield name, _Section.OWN_RELATION
        for name, parameter in spec.parameters.items():
            if prefix + name not in unobserved:
                continue
            if parameter.per_point:
                yield prefix + name, _Section.PER_POINT
            elif parameter.reported:
                yield prefix + name, _Section.REPORTED
            elif name in spec.population.parameters:
                yield prefix + name, _Section.POPULATION
            else:
                yield prefix + name, _Section.UNREPORTED
        for name in unobserved:
            if f"{prefix}point" in model.named_vars_to_dims.get(name, ()):
                yield name, _Section.PER_POINT


def _measured_variables(model: pm.Model) -> list[Array]:
    """Give the variable ``measured`` of each regression in the model."""
    distributions = {rv: distribution_of(rv) for rv in model.basic_RVs}
    return [rv for rv, found in distributions.items() if found and found.name == "measured"]


def _sizes(model: pm.Model, name: str) -> Sizes:
    """Give a variable's named dimensions, without those of length one."""
    sizes = {}
    for dim in filter(None, model.named_vars_to_dims.get(name, ())):
        labels = model.coords[dim]
        sizes[dim] = _UNKNOWN_LENGTH if labels is None else len(labels)
    return {dim: length for dim, length in sizes.items() if length > 1}


def _with_dimensions_in_order(model: pm.Model, names: Sequence[str]) -> list[str]:
    """Apply `in_order_of_dimensions` to these variables of a model."""
    return in_order_of_dimensions({name: _sizes(model, name) for name in names})


def in_order_of_dimensions(variables: dict[str, Sizes]) -> list[str]:
    """Keep the order of these variables, but bring forward those that the rule needs."""
    left = dict(variables)
    # For each dimension that has not appeared yet, those that must do so first.
    earlier: dict[str, set[str]] = {}
    for sizes in left.values():
        for axis, dim in enumerate(sizes):
            earlier.setdefault(dim, set()).update(list(sizes)[:axis])

    ordered = []
    while left:
        name = _next_variable(left, earlier)
        ordered.append(name)
        for dim in left.pop(name):
            earlier.pop(dim, None)
    return ordered


def _next_variable(left: dict[str, Sizes], earlier: dict[str, set[str]]) -> str:
    """Choose the first variable left, or else the smallest that has a dimension which it awaits.

    If all of those must wait too, the search goes on to the dimensions that they await.
    """

    def awaited_by(name: str) -> set[str]:
        needed = {first for dim in left[name] for first in earlier.get(dim, ())}
        return (needed & earlier.keys()) - left[name].keys()

    first = next(iter(left))
    candidates = [first]
    for _ in left:
        ready = [name for name in candidates if not awaited_by(name)]
        if ready:
            return min(ready, key=lambda name: math.prod(left[name].values()))
        awaited = set().union(*map(awaited_by, candidates))
        candidates = [name for name, sizes in left.items() if awaited & sizes.keys()]
    return first  # no order obeys the rule, as when a variable of the user's is a transposed slope
