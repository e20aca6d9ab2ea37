"""Add a ``Curve``, whose mean is a function of the user's.

The function takes true covariates (k, p), for any k, to the mean responses (k, m). It creates its
own parameters, as PyMC variables.

The likelihood applies the function's PyTensor graph. The Gibbs sampler's kernels need it as
formulas: lists of operations on single numbers. Tracing writes those, by running the graph on
arrays of placeholders from `new_inputs`. If it cannot, the curve is left to NUTS.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.operations import Untraceable
from pymc_lrgs.graph.priors.pymc_distributions import check_in_model
from pymc_lrgs.graph.stabilising import stabilised
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.tracing import entries_of, trace_as_written
from pymc_lrgs.inputs.messages import refuse_rows, warn
from pymc_lrgs.jit.formula import new_inputs, terms_behind
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.domain import Domain
from pymc_lrgs.parts.relations.forms.function import FunctionRelation
from pymc_lrgs.parts.relations.forms.function_formula import FunctionFormula, split_formula
from pymc_lrgs.parts.relations.variables.calling import call_on_covariates
from pymc_lrgs.parts.relations.variables.curve import add_curve_variables, leave_to_nuts
from pymc_lrgs.parts.relations.variables.gradients import with_finite_gradient
from pymc_lrgs.parts.relations.variables.jumps import with_jumps_as_written
from pymc_lrgs.spec import Spec

# The values of k at which the shape of the function's result is checked. One value is not enough,
# since a result of fixed length might equal it by chance.
_TRIAL_LENGTHS = (3, 7)
_PRIOR_DRAWS = 100  # at which the function's domain is tried


def add_function_variables(builder: Builder) -> None:
    # That adds what every curve has, and calls `_add_mean` for the mean's own parameters.
    add_curve_variables(builder, _add_mean)


def _add_mean(builder: Builder) -> tuple[str, ...]:
    """Call the user's function, store it in the relation, and name the likelihood's inputs."""
    function = UserFunction(builder, builder.spec.relation.description.function)
    builder.update_relation(function=function)
    if function.may_be_undefined:
        _try_domain(builder, function.leaves)
    try:
        formula = function.formula(builder.spec)
    except Untraceable as error:
        leave_to_nuts(builder, f"the Curve's function has {error}")
    else:
        builder.update_relation(formula=formula, inputs=tuple(function.shapes.items()))
    return tuple(function.inputs)


def _try_domain(builder: Builder, leaves: dict[str, Array]) -> None:
    """Try the function at draws from the priors, and record whether its domain depends on them.

    If it does not, a point that lies outside it is refused. An ``initval`` may lead to parameters
    that the draws missed, so nothing is then refused.
    """
    variables = list(leaves.values())
    try:
        draws = variables and pm.draw(variables, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # a prior is improper, or has no way to be drawn from
        builder.update_relation(domain_moves=True)
        return
    domain = Domain(builder.spec)
    chances = domain.chances(dict(zip(leaves, draws, strict=True)))
    initvals = builder.model.root.rvs_to_initial_values
    has_initval = any(initvals.get(leaf) is not None for leaf in variables)
    is_outside = domain.is_detected & (chances == 0).all(axis=0)
    if np.ptp(chances, axis=0).any() or (has_initval and is_outside.any()):
        builder.update_relation(domain_moves=True)
        return
    refuse_rows(
        is_outside,
        "relation",
        "the Curve's function is undefined, for every draw from the priors, at the x",
        "Define it there, as pm.math.maximum(x, 0) ** b does, or give a parameter an initval.",
    )


class UserFunction:
    """The user's function, kept as a graph that can be applied at any covariates.

    The function may be called only once, since it creates parameters. In the graph that is kept,
    each parameter and each ``pm.Data`` is replaced by a placeholder in ``inputs``. ``leaves`` has
    the variables themselves. The graph is made numerically stable once, for every use of it.
    """

    def __init__(self, builder: Builder, function: Callable[[Array], Array]) -> None:
        self.m = builder.spec.table.m
        self.p = builder.spec.table.p
        self._x = pt.tensor("x_true", dtype="float64", shape=(None, self.p))
        mean = _as_mean(call_on_covariates(function, self._x))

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
        self.leaves = {f"curve_input_{i}": leaf for i, leaf in enumerate(leaves)}
        self.inputs = {name: leaf.type() for name, leaf in self.leaves.items()}
        for name, leaf in self.leaves.items():
            builder.unnamed_input(name, leaf)
        if leaves:
            mean = graph_replace(mean, dict(zip(leaves, self.inputs.values(), strict=True)))

        trial_values = dict(zip(self.inputs, map(_trial_value, leaves), strict=True))
        self.shapes = {name: value.shape for name, value in trial_values.items()}
        as_written = self._compile(mean)  # a rewrite may hide a wrong shape
        for k in _TRIAL_LENGTHS:
            self._check_shape(as_written, k, list(trial_values.values()))

        (self._mean,) = stabilised([with_jumps_as_written(mean, self._x)])
        self._differentiable = with_finite_gradient(self._mean)
        self.may_be_undefined = self._differentiable is not self._mean
        self._warn_of_idle_parameters(rvs)

    def _check_shape(self, function: Callable, k: int, trial_values: list[np.ndarray]) -> None:
        """Refuse a function that does not give k means for k points."""
        allowed = [(k, 1), (k,)] if self.m == 1 else [(k, self.m)]
        try:
            with np.errstate(all="ignore"):
                outcome: object = function(np.ones((k, self.p)), *trial_values).shape
        except (ValueError, AssertionError, IndexError) as error:
            outcome = f"an error ({str(error).splitlines()[0]})"
        if outcome not in allowed:
            raise ValueError(
                f"relation: for x_true of shape ({k}, {self.p}), the Curve's function gives "
                f"{outcome}, not shape ({k}, {self.m}). It must take any number of rows, so pass "
                "what differs by point as one more covariate."
            )

    def _warn_of_idle_parameters(self, rvs: set[Array]) -> None:
        """Warn of a parameter that cancels, as it may beside z == 1, which is simply False."""
        used = set(ancestors([self._mean]))
        idle = [
            leaf.name
            for name, leaf in self.leaves.items()
            if leaf in rvs and self.inputs[name] not in used
        ]
        if idle:
            warn(
                f"relation: the Curve's mean does not depend on {', '.join(idle)}. If the function "
                "compares with == or !=, use pm.math.eq or pm.math.neq: on PyTensor's variables "
                "those operators do not compare values."
            )

    def _compile(self, mean: Array) -> Callable[..., np.ndarray]:
        """Give a function that runs the graph in NumPy, with no further rewrite."""
        return pytensor.function(
            [self._x, *self.inputs.values()],
            mean,
            mode=Mode("py", optimizer=None),
            on_unused_input="ignore",
            allow_input_downcast=True,
        )

    @cached_property
    def _compiled(self) -> Callable[..., np.ndarray]:
        return self._compile(self._mean)

    def formula(self, spec: Spec) -> FunctionFormula:
        """Write the function out for one point, or raise `Untraceable`. The formulas give

            (function(x) - y_center) / y_scale,

        where x is first clipped to a range around the data, as `clip_tails` says.
        """
        relation = spec.relation
        assert isinstance(relation, FunctionRelation)
        scaling = relation.scaling
        # It is traced for two points, to see whether one's mean depends on the other's covariates.
        # Tracing gives each output as an array of terms, and ``terms_behind`` gives all the terms
        # on which some terms depend.
        given_x = new_inputs(2, self.p)
        standard_x = new_inputs(self.p)
        x = given_x.copy()
        for j in _moving_covariates(spec):
            change = standard_x[j] - scaling.standard_x(given_x[0])[j]
            x[0, j] += change * scaling.x_scale[j]
        (clipped,) = trace_as_written([relation.clip_tails(self._x)], {self._x: x})

        inputs = {self.inputs[name]: new_inputs(*shape) for name, shape in self.shapes.items()}
        (means,) = trace_as_written([self._mean], {self._x: clipped, **inputs})
        outputs = list((means.reshape(2, self.m)[0] - scaling.y_center) * (1 / scaling.y_scale))
        if not set(given_x[1]).isdisjoint(terms_behind(outputs)):
            raise Untraceable("a mean that depends on other rows")
        return split_formula(outputs, [*standard_x], [*given_x[0]], entries_of([*inputs.values()]))

    def __call__(self, x: Array, parameters: Parameters) -> Array:
        """Give the means (draw, k, m) at covariates (draw, k, p), for each draw of the inputs."""
        values = [parameters[name] for name in self.inputs]
        if backend(x, *parameters.values()) is np:
            n_draws = max(len(array) for array in (x, *parameters.values()))
            x = np.broadcast_to(x, (n_draws, *x.shape[1:]))
            with np.errstate(all="ignore"):  # a NaN means that x is outside the function's domain
                means = [self._compiled(*draw) for draw in zip(x, *values, strict=True)]
            return np.reshape(means, (n_draws, -1, self.m))
        # In a graph there is only one draw.
        replacements = {self._x: pt.as_tensor(x)[0]}
        for placeholder, value in zip(self.inputs.values(), values, strict=True):
            replacements[placeholder] = pt.as_tensor(value)[0]
        mean = graph_replace(self._differentiable, replacements, strict=False)
        return mean.reshape((1, -1, self.m))


def _moving_covariates(spec: Spec) -> list[int]:
    """List the covariates in which the kernels' nodes move: by shared errors, or with no grid."""
    moving = set()
    if len(spec.table.uncertain_covariates) > 1:
        moving.update(spec.table.uncertain_covariates)
    if spec.effects.shared is not None:
        moving.update(j for j in spec.effects.shared.variables if j < spec.table.p)
    return sorted(moving)


def _as_mean(result: object) -> Array:
    try:
        return pt.as_tensor(result)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"relation: the Curve's function returned {type(result).__name__}. It must return the "
            "means as one PyTensor variable. Compute them with pm.math, and join several "
            "responses with pm.math.stack(..., axis=1)."
        ) from error


def _trial_value(leaf: Array) -> np.ndarray:
    """Give a value of the right shape and type for a parameter or a ``pm.Data``."""
    if isinstance(leaf, SharedVariable):
        return leaf.get_value()
    return np.ones(static_shape(leaf), leaf.dtype)
