"""Decide which of a model's free variables the Gibbs sampler samples, and how.

1. A variable of a regression gets a conjugate draw if `read_regression` finds that it has one.
2. The remaining variables are traced, if every one of them can be. The sampler then moves them by a
   compiled formula for their density.
3. If tracing fails, the hyperparameters of the coefficients' normal priors are slice-sampled,
   provided that they are few. Any variable still left goes to another step method, such as NUTS.

A *role* is the name by which a regression knows one of its inputs, such as "slope", whatever
variable the user has put there. "slope_fixed" holds the slope's fixed or tied entries. The
*settings* of its normal prior are "slope_prior_mean" and "slope_prior_sd". A variable is *refused*
if it gets no conjugate draw, and `Refusals` maps its name to the reason.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.data_shapes import check_data_are_arrays, check_shape_kept
from pymc_lrgs.graph.distributions.base import distribution_of, inputs_of, parents_of
from pymc_lrgs.graph.operations import Untraceable
from pymc_lrgs.graph.regression import (
    NO_CONJUGATE_DRAW,
    SCATTER_ROLES,
    Refusals,
    Regression,
    read_regression,
)
from pymc_lrgs.graph.tensors import static_shape
from pymc_lrgs.graph.traced import Traced, trace_variables
from pymc_lrgs.matrices import Array

# The roles that an expression of traced variables may fill, under a line and under a curve.
_TRACEABLE_IN_LINE = (*SCATTER_ROLES, "intercept", "slope", "intercept_fixed", "slope_fixed")
_TRACEABLE_IN_CURVE = (*SCATTER_ROLES, "curve_input", "shared_error", "shared_size")
_MOST_HYPERPARAMETERS = 12  # counted by entry. NUTS does better when there are more


class StepAssignment(NamedTuple):
    """The division of a model's free variables between the Gibbs sampler and other steps."""

    regressions: list[Regression]
    refused: Refusals  # the free variables that are neither conjugate nor traced
    hyperparameters: list[Array]  # those of the refused that `LRGSGibbs` slice-samples
    traced: Traced | None = None  # if there are traced variables, none is refused

    @property
    def sampled(self) -> set[str]:
        """The names of the variables that the compiled sampler moves."""
        names = {rv.name for regression in self.regressions for rv in regression.sampled.values()}
        if self.traced:
            names.update(self.traced.values)
        return names

    @property
    def reasons(self) -> str:
        """The refused variables, with the reason for each in brackets."""
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.refused.items():
            by_reason.setdefault(reason, []).append(name)
        return "; ".join(f"{', '.join(names)} ({reason})" for reason, names in by_reason.items())


def read_model(
    model: pm.Model, wanted: set[str] | None = None, trace: bool = True
) -> StepAssignment:
    """Decide which free variables the Gibbs sampler samples, among the ``wanted`` if given.

    ``trace`` allows step 2 above. That step also needs every refused variable to be wanted.
    """
    rvs_by_regression = _rvs_by_regression(model)
    _check_dependence(model)
    # `read_regression` removes each variable that it takes, and may give others a better reason.
    refused = {rv.name: NO_CONJUGATE_DRAW for rv in model.free_RVs}
    regressions = []
    for rvs in rvs_by_regression:
        regression = read_regression(model, rvs, wanted, refused)
        if regression is not None:
            regressions.append(regression)

    all_are_wanted = not wanted or set(refused) <= wanted
    if trace and refused and all_are_wanted:
        try:
            return _with_traced(model, regressions, refused)
        except Untraceable as error:
            for name, reason in refused.items():
                if reason == NO_CONJUGATE_DRAW:
                    refused[name] = f"{reason}, and the Gibbs sampler does not support {error}"
    regressions = [regression for regression in regressions if regression.sampled]
    return StepAssignment(regressions, refused, _hyperparameters(model, regressions, wanted))


def _rvs_by_regression(model: pm.Model) -> list[dict[str, Array]]:
    """Gather each regression's random variables by role, and refuse any impossible edit."""
    check_data_are_arrays(model)
    by_prefix: dict[str, dict[str, Array]] = {}
    for rv in model.basic_RVs:
        distribution = distribution_of(rv)
        if distribution is not None:
            for role, parent in parents_of(rv).items():
                check_shape_kept(model, parent, distribution.parent_shapes[role])
            rv.owner.op.check(model.rvs_to_values[rv], inputs_of(rv))
            by_prefix.setdefault(rv.owner.op.prefix, {})[distribution.name] = rv
    if not by_prefix:
        raise ValueError(
            "LRGSGibbs needs a model that pymc_lrgs.model(...) built, or joined with name=."
        )
    return list(by_prefix.values())


def _check_dependence(model: pm.Model) -> None:
    """Refuse an unused variable with an improper prior, and any parent outside the model."""
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    for rv in model.free_RVs:
        prior = distribution_of(rv)
        if rv not in used and prior is not None and not prior.proper:
            raise ValueError(
                f"Nothing depends on {rv.name} any more, and its prior is improper. Fix it too, "
                "or remove it with pm.do(..., prune_vars=True)."
            )
    inside = set(model.basic_RVs)
    outside = [rv for rv in model.root.basic_RVs if rv in used and rv not in inside]
    if outside:
        raise ValueError(
            f"{model.prefix!r} depends on {outside[0].name} of the enclosing model. Sample that "
            "model."
        )


def _with_traced(
    model: pm.Model, regressions: list[Regression], names: Collection[str]
) -> StepAssignment:
    """Trace the free variables that have these names, or raise `Untraceable`."""
    inputs = [_inputs_to_trace(model, regression) for regression in regressions]
    known_to_kernels = set()
    for regression in regressions:
        known_to_kernels.add(regression.inputs["measured"])
        known_to_kernels.update(regression.sampled.values())
    rvs = [rv for rv in model.free_RVs if rv.name in names]
    traced = trace_variables(model, rvs, known_to_kernels, inputs)

    # A regression in which nothing moves needs no chain.
    moving = [
        k for k, regression in enumerate(regressions) if regression.sampled or traced.inputs[k]
    ]
    return StepAssignment(
        regressions=[regressions[k] for k in moving],
        refused={},
        hyperparameters=[],
        traced=traced._replace(inputs=[traced.inputs[k] for k in moving]),
    )


def _inputs_to_trace(model: pm.Model, regression: Regression) -> dict[str, Array]:
    """Give a regression's inputs that are neither sampled nor fixed, or raise `Untraceable`."""
    is_line = regression.measurements.likelihood.spec.relation.closed_form
    traceable = _TRACEABLE_IN_LINE if is_line else _TRACEABLE_IN_CURVE
    free = set(model.free_RVs)
    rvs = set(model.basic_RVs)
    inputs = {}
    for role, variable in regression.other_inputs(model).items():
        if free.isdisjoint(ancestors([variable], blockers=rvs)):
            continue
        if _is_prior_setting(role):
            raise Untraceable(f"a hyperprior on the {role.partition('_prior_')[0]}")
        if role.rstrip("_0123456789") not in traceable:  # a curve's inputs are numbered
            raise Untraceable(f"another prior or an expression for {role}")
        inputs[role] = variable
    return inputs


def _is_prior_setting(role: str) -> bool:
    """Say whether it is the mean or the standard deviation of a coefficient's normal prior."""
    return role.endswith(("_prior_mean", "_prior_sd"))


def _hyperparameters(
    model: pm.Model, regressions: list[Regression], wanted: set[str] | None
) -> list[Array]:
    """Give the free variables on which the settings of the sampled coefficients' priors depend.

    The list is empty unless all of these candidates can be slice-sampled. That needs:

    1. No candidate enters a density except through a setting, or through a candidate's prior.
    2. Every candidate is continuous, is wanted, and is the user's own variable.
    3. They have at most _MOST_HYPERPARAMETERS entries in all.
    """
    settings = []
    other_parents = {}  # of each sampled variable
    for regression in regressions:
        for rv in regression.sampled.values():
            parents = parents_of(rv)
            settings += [parents[role] for role in parents if _is_prior_setting(role)]
            other_parents[rv] = [parents[role] for role in parents if not _is_prior_setting(role)]
    behind_settings = set(ancestors(settings))
    candidates = [rv for rv in model.free_RVs if rv in behind_settings]
    if not candidates or _act_elsewhere(model, candidates, other_parents):
        return []

    for rv in candidates:
        is_of_regression = distribution_of(rv) is not None
        is_wanted = not wanted or rv.name in wanted
        if is_of_regression or "float" not in rv.dtype or not is_wanted:
            return []
    size = sum(math.prod(static_shape(rv)) for rv in candidates)
    return candidates if size <= _MOST_HYPERPARAMETERS else []


def _act_elsewhere(
    model: pm.Model, candidates: list[Array], other_parents: dict[Array, list[Array]]
) -> bool:
    """Say whether a candidate enters the density of a potential, or of a non-candidate variable.

    For a variable that the Gibbs sampler samples, only its ``other_parents`` count. Those are its
    parents apart from the settings.
    """
    rvs = set(model.basic_RVs)
    for child in [*model.basic_RVs, *model.potentials]:
        if child in candidates:
            continue
        if child in other_parents:
            links = other_parents[child]
        elif child in rvs:
            links = child.owner.inputs
        else:
            links = [child]
        if not set(candidates).isdisjoint(ancestors(links, blockers=rvs)):
            return True
    return False
