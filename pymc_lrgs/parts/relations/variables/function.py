"""Add a ``Curve``, whose mean is a function of the user's.

The function takes true covariates (k, p), for any k, to the mean responses (k, m). It creates its
own parameters, as PyMC variables.

The likelihood applies the function's PyTensor graph. The Gibbs sampler's kernels need it as a
`Formula`: a list of operations on single numbers. `trace` writes that, by running the graph on
arrays of placeholders from `new_inputs`. If it cannot, the curve is left to NUTS.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.priors.pymc_distributions import check_in_model
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.tracing import Untraceable, entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs, terms_behind
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.variables.curve import add_curve_variables, leave_to_nuts

# The values of k at which the shape of the function's result is checked. One value is not enough,
# since a result of fixed length might equal it by chance.
_TRIAL_LENGTHS = (3, 7)


def add_function_variables(builder: Builder) -> None:
    # That adds what every curve has, and calls `_add_mean` for the mean's own parameters.
    add_curve_variables(builder, _add_mean)


def _add_mean(builder: Builder) -> tuple[str, ...]:
    """Call the user's function, store it in the relation, and name the likelihood's inputs."""
    function = UserFunction(builder, builder.spec.relation.description.function)
    builder.update_relation(function=function)
    relation = builder.spec.relation
    assert isinstance(relation, FunctionRelation)
    try:
        formula = function.formula(relation)
    except Untraceable as error:
        leave_to_nuts(builder, f"the Curve's function has {error}")
    else:
        builder.update_relation(formula=formula, inputs=tuple(function.shapes.items()))
    return tuple(function.inputs)


class UserFunction:
    """The user's function, kept as a graph that can be applied at any covariates.

    The function may be called only once, since it creates parameters. In the graph that is kept,
    each parameter and each ``pm.Data`` is replaced by a placeholder in ``inputs``.
    """

    def __init__(self, builder: Builder, function: Callable[[Array], Array]) -> None:
        self.m = builder.spec.table.m
        self.p = builder.spec.table.p
        self._x = pt.tensor("x_true", dtype="float64", shape=(None, self.p))
        mean = pt.as_tensor(function(self._x))

        model = builder.model.root
        if self._x in ancestors([*model.basic_RVs, *model.deterministics, *model.potentials]):
            raise ValueError(
                "relation: a variable that the Curve's function creates depends on x_true. Return "
                "the mean without naming it."
            )
        check_in_model(builder, [mean], "relation: the Curve")

        # The leaves are the parameters and the ``pm.Data`` that the mean reads. The search stops at
        # a parameter, so it does not reach the variables in that parameter's prior.
        rvs = set(model.basic_RVs)
        leaves = [
            variable
            for variable in ancestors([mean], blockers=rvs)
            if variable in rvs or isinstance(variable, SharedVariable)
        ]
        self.inputs: dict[str, Array] = {}
        for i, leaf in enumerate(leaves):
            self.inputs[f"curve_input_{i}"] = leaf.type()
            builder.unnamed_input(f"curve_input_{i}", leaf)
        self._mean = graph_replace(mean, dict(zip(leaves, self.inputs.values(), strict=True)))

        trial_values = dict(zip(self.inputs, map(_trial_value, leaves), strict=True))
        self.shapes = {name: value.shape for name, value in trial_values.items()}
        for k in _TRIAL_LENGTHS:
            self._check_shape(k, list(trial_values.values()))

    def _check_shape(self, k: int, trial_values: list[np.ndarray]) -> None:
        """Refuse a function that does not give k means for k points."""
        allowed = [(k, 1), (k,)] if self.m == 1 else [(k, self.m)]
        try:
            with np.errstate(all="ignore"):
                outcome: object = self._compiled(np.ones((k, self.p)), *trial_values).shape
        except (ValueError, AssertionError, IndexError) as error:
            outcome = f"an error ({str(error).splitlines()[0]})"
        if outcome not in allowed:
            raise ValueError(
                f"relation: for x_true of shape ({k}, {self.p}), the Curve's function gives "
                f"{outcome}, not shape ({k}, {self.m}). It must take any number of rows, so pass "
                "what differs by point as one more covariate."
            )

    @cached_property
    def _compiled(self) -> Callable[..., np.ndarray]:
        return pytensor.function(
            [self._x, *self.inputs.values()],
            self._mean,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
            allow_input_downcast=True,
        )

    def formula(self, relation: FunctionRelation) -> Formula:
        """Write the function out for one point, in standard units, or raise `Untraceable`.

        The formula takes the point's p covariates, and then every entry of ``inputs``. It gives

            (function(x) - y_center) / y_scale,   where x = x_center + x_scale standard_x.

        x is first clipped to a range around the data, since the function may be undefined in the
        far tails of the quadrature. ``changing`` marks the arguments that differ from node to node.
        """
        scaling = relation.scaling
        # It is traced for two points, to see whether one's mean depends on the other's covariates.
        # ``trace(outputs, {variable: placeholders})`` gives each output as an array of terms, and
        # ``terms_behind`` gives all the terms on which some terms depend.
        two_points = new_inputs(2, self.p)
        first_point, second_point = two_points
        standard_x = pt.tensor("standard", dtype="float64", shape=(None, self.p))
        x = relation.clip_tails(scaling.x_center + scaling.x_scale * standard_x)
        traced_x = trace([x], {standard_x: two_points})[0]

        inputs = {self.inputs[name]: new_inputs(*shape) for name, shape in self.shapes.items()}
        means = trace([self._mean], {self._x: traced_x, **inputs})[0].reshape(2, self.m)
        outputs = list((means[0] - scaling.y_center) / scaling.y_scale)
        if not set(second_point).isdisjoint(terms_behind(outputs)):
            raise Untraceable("a mean that depends on other rows")
        arguments = [*first_point, *entries_of(list(inputs.values()))]
        return Formula(arguments, outputs, changing=first_point)

    def __call__(self, x: Array, parameters: Parameters) -> Array:
        """Give the means (draw, k, m) at covariates (draw, k, p), for each draw of the inputs."""
        values = [parameters[name] for name in self.inputs]
        if backend(x, *values) is np:
            n_draws = max(len(array) for array in (x, *parameters.values()))
            x = np.broadcast_to(x, (n_draws, *x.shape[1:]))
            means = [self._compiled(*draw) for draw in zip(x, *values, strict=True)]
            return np.reshape(means, (n_draws, -1, self.m))
        # In a graph there is only one draw.
        replacements = {self._x: pt.as_tensor(x)[0]}
        for placeholder, value in zip(self.inputs.values(), values, strict=True):
            replacements[placeholder] = pt.as_tensor(value)[0]
        return graph_replace(self._mean, replacements, strict=False).reshape((1, -1, self.m))


def _trial_value(leaf: Array) -> np.ndarray:
    """Give a value of the right shape and type for a parameter or a ``pm.Data``."""
    if isinstance(leaf, SharedVariable):
        return leaf.get_value()
    return np.ones(static_shape(leaf), leaf.dtype)
