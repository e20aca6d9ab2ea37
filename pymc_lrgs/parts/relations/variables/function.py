"""Add a ``Curve``, whose mean is a function of the user's."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.priors.user import check_in_model
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.tracing import Untraceable, entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs, terms_behind
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.variables.curve import CurveBuilder


class UserFunction:
    """The user's function, kept as a graph that can be applied at any covariates.

    The function may be called only once, since it creates parameters. They become ``inputs``.
    """

    def __init__(self, build: Builder, function: Callable[[Array], Array], m: int) -> None:
        model, self.m, self.p = build.model.root, m, build.scaling.p
        self._x = pt.tensor("x_true", dtype="float64", shape=(None, self.p))
        mean = pt.as_tensor(function(self._x))
        if self._x in ancestors([*model.basic_RVs, *model.deterministics, *model.potentials]):
            raise ValueError(
                "relation: a variable that the Curve's function creates depends on x_true. Return "
                "the mean without naming it."
            )
        check_in_model(build, [mean], "relation: the Curve")
        rvs = set(model.basic_RVs)
        leaves = [v for v in ancestors([mean], rvs) if v in rvs or isinstance(v, SharedVariable)]
        self.inputs = {f"curve_input_{i}": leaf.type() for i, leaf in enumerate(leaves)}
        build.variables.update(zip(self.inputs, leaves, strict=True))
        self._mean = graph_replace(mean, dict(zip(leaves, self.inputs.values(), strict=True)))
        self._check_shape(leaves)

    def _check_shape(self, leaves: list[Array]) -> None:
        trial = [
            leaf.get_value()
            if isinstance(leaf, SharedVariable)
            else np.ones(static_shape(leaf), leaf.dtype)
            for leaf in leaves
        ]
        self.shapes = {name: each.shape for name, each in zip(self.inputs, trial, strict=True)}
        for k in (3, 7):
            try:
                with np.errstate(all="ignore"):
                    shape: object = self._compiled(np.ones((k, self.p)), *trial).shape
            except (ValueError, AssertionError, IndexError) as error:
                shape = f"an error ({str(error).splitlines()[0]})"
            if shape not in ((k, self.m), (k,) * (self.m == 1)) or not shape:
                raise ValueError(
                    f"relation: for x_true of shape ({k}, {self.p}), the Curve's function gives "
                    f"{shape}, not shape ({k}, {self.m}). It must take any number of rows, so pass "
                    "what differs by point as one more covariate."
                )

    @cached_property
    def _compiled(self) -> Callable[..., np.ndarray]:
        inputs = [self._x, *self.inputs.values()]
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        return pytensor.function(inputs, self._mean, mode="FAST_COMPILE", **options)

    def formula(self, relation: FunctionRelation) -> Formula:
        """Write it out for one row, in standard units. That may raise `Untraceable`."""
        standard, scaling = (
            pt.tensor("standard", dtype="float64", shape=(None, self.p)),
            relation.scaling,
        )
        # The second row shows whether one row's mean depends on another's covariates.
        given = {standard: new_inputs(2, self.p)}
        x = trace([relation.held_level(scaling.x_center + scaling.x_scale * standard)], given)[0]
        inputs = {self.inputs[name]: new_inputs(*shape) for name, shape in self.shapes.items()}
        mean = trace([self._mean], {self._x: x, **inputs})[0].reshape(2, self.m)[0]
        outputs, (first, second) = (
            list((mean - scaling.y_center) / scaling.y_scale),
            given[standard],
        )
        if not set(second).isdisjoint(terms_behind(outputs)):
            raise Untraceable("a mean that depends on other rows")
        return Formula([*first, *entries_of(list(inputs.values()))], outputs, changing=first)

    def __call__(self, x: Array, parameters: Parameters) -> Array:
        """Apply it to covariates (draw, k, p), for each draw of the parameters."""
        values = [parameters[name] for name in self.inputs]
        if backend(x, *values) is np:
            count = max(map(len, (x, *parameters.values())))
            draws = zip(np.broadcast_to(x, (count, *x.shape[1:])), *values, strict=True)
            return np.reshape([self._compiled(*draw) for draw in draws], (count, -1, self.m))
        inputs = [self._x, *self.inputs.values()]
        changes = {old: pt.as_tensor(new)[0] for old, new in zip(inputs, (x, *values), strict=True)}
        return graph_replace(self._mean, changes, strict=False).reshape((1, -1, self.m))


class FunctionBuilder(CurveBuilder):
    def add_mean(self, build: Builder, start: Start) -> tuple[Start, tuple[str, ...]]:
        function = UserFunction(build, self.description.function, self.spec.table.m)
        self.relation = relation = self.completed(function=function)
        try:
            formula, inputs = function.formula(relation), tuple(function.shapes.items())
            self.relation = replace(relation, formula=formula, inputs=inputs)
        except Untraceable as error:
            self.not_compiled = f"the Curve's function has {error}"
        return start, tuple(function.inputs)


def add_function_variables(builder: Builder) -> None:
    pass
