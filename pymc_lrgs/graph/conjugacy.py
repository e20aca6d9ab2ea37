"""Which of a model's variables the Gibbs sampler may take, read from the graph alone.

It takes a variable when it knows the variable's prior and every density that depends on it.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.distributions.base import distribution_of, parents_of
from pymc_lrgs.graph.distributions.measurements import Measurements
from pymc_lrgs.graph.tensors import is_known, static_shape, unwrap
from pymc_lrgs.graph.traced import Traced, trace_variables
from pymc_lrgs.graph.tracing import Untraceable
from pymc_lrgs.likelihood.algebra import Parameters, one_draw
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import OF_POPULATION
from pymc_lrgs.parts.relations.forms.curve_marginal import CurveMarginal
from pymc_lrgs.parts.scatter.density import correlations_of, scatter_cov_from, scatter_of

_SCATTERS = ("scatter", "scatter_corr", "scatter_cov")
# The inputs that traced variables may set.
_OF_LINE = (*_SCATTERS, "intercept", "slope", "intercept_fixed", "slope_fixed")
_OF_CURVE = (*_SCATTERS, "curve_input", "shared_error", "shared_size")
_NO_DRAW = "not a conjugate part of a regression"
_MOST_HYPERPARAMETERS = 12  # counted by entry. NUTS does better when there are more


class Regression(NamedTuple):
    """One regression in a model, as the Gibbs sampler sees it."""

    prefix: str
    measurements: Measurements
    inputs: dict[str, Array]  # the variable in each role, whichever step samples it
    priors: dict[str, Any]  # the Distribution of each variable whose prior is as built
    taken: dict[str, Array]  # its free variables for the Gibbs sampler

    def other_inputs(self, model: pm.Model) -> dict[str, Array]:
        """Give the inputs that it does not sample, with the value of any that is observed."""
        others = {name: v for name, v in self.inputs.items() if name not in self.taken}
        if "scatter_cov" in self.taken:
            others = {n: v for n, v in others.items() if n not in ("scatter", "scatter_corr")}
        return others | {
            name: model.rvs_to_values[v] for name, v in others.items() if v in model.observed_RVs
        }


class StepAssignment(NamedTuple):
    """The division of a model's free variables between the Gibbs sampler and other steps."""

    regressions: list[Regression]
    refused: dict[str, str]  # the other free variables, each with the reason
    hyperparameters: list[Array]  # those of them that the step slice-samples
    traced: Traced | None = None  # if so, it holds all the others, and none is refused

    @property
    def taken(self) -> set[str]:
        """The names of the variables that the compiled sampler moves."""
        names = {rv.name for regression in self.regressions for rv in regression.taken.values()}
        return names | set(self.traced.values if self.traced else ())

    @property
    def reasons(self) -> str:
        """The refused variables, with the reason for each in brackets."""
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.refused.items():
            by_reason.setdefault(reason, []).append(name)
        return "; ".join(f"{', '.join(names)} ({reason})" for reason, names in by_reason.items())


def _scatter_cov(parents: Parameters, rvs: Parameters, m: int) -> Array:
    """Give the variable ``scatter_cov``, or rebuild it if its derived parts were edited."""
    cov = rvs.get("scatter_cov")
    derivations = {"scatter": scatter_of, "scatter_corr": correlations_of}
    intact = cov is not None and all(
        equal_computations([parents[name]], [derive(cov, m)])
        for name, derive in derivations.items()
        if name in parents
    )
    return cov if intact else scatter_cov_from(parents, m)


def _intact_priors(likelihood: Array, rvs: Parameters) -> tuple[dict[str, Array], Parameters]:
    """Find the variable in each role, such as "slope", and those whose priors are as built."""
    inputs = {name: unwrap(parent) for name, parent in parents_of(likelihood).items()}
    if "scatter" in inputs:
        m = distribution_of(likelihood).likelihood.spec.table.m
        inputs["scatter_cov"] = _scatter_cov(inputs, rvs, m)
    intact = {}
    # Children before parents, so that each role is filled by what is really used.
    for name, rv in sorted(rvs.items(), key=lambda item: -len(list(ancestors([item[1]])))):
        if rv is likelihood or inputs.setdefault(name, rv) is not rv:
            continue
        parents = {role: unwrap(parent) for role, parent in parents_of(rv).items()}
        if all(inputs.setdefault(role, parent) is parent for role, parent in parents.items()):
            intact[name] = rv
    return inputs, intact


def _outside_dependents(
    model: pm.Model, likelihood: Array, inputs: Parameters, intact: Parameters
) -> dict[Array, str]:
    """Map variables to a dependent whose density the Gibbs updates omit, such as a potential."""
    rvs = set(model.basic_RVs)
    children: dict[Any, str] = {}
    for child in [*model.basic_RVs, *model.potentials]:
        if child is likelihood or child in intact.values():
            roles = [role for role in distribution_of(child).parents if role not in _SCATTERS]
            roles += ["scatter_cov"] * (child is likelihood and "scatter_cov" in inputs)
            through = [inputs[role] for role in roles if inputs[role] is not intact.get(role)]
        else:
            through = child.owner.inputs if child in rvs else [child]
        for variable in ancestors(through, blockers=rvs):
            children.setdefault(variable, child.name)
    return children


def _check_dependence(model: pm.Model) -> None:
    """Refuse an unused variable with an improper prior, and any parent outside the model."""
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    for rv in model.free_RVs:
        if rv not in used and (dist := distribution_of(rv)) and not dist.proper:
            raise ValueError(
                f"Nothing depends on {rv.name} any more, and its prior is improper. Fix it too, "
                "or remove it with pm.do(..., prune_vars=True)."
            )
    for rv in (set(model.root.basic_RVs) - set(model.basic_RVs)) & used:
        raise ValueError(
            f"{model.prefix!r} depends on {rv.name} of the enclosing model. Sample that model."
        )


def _refusal(model: pm.Model, rv: Array, dependents: dict[Array, str], intact: Parameters) -> str:
    """Say why the Gibbs sampler cannot take a conjugate variable, or nothing if it can."""
    dist = distribution_of(rv)
    if rv in dependents:
        return f"{dependents[rv]} depends on it"
    if model.rvs_to_transforms[rv] is not dist.transform:
        return "its transform was changed"
    return f"{dist.needs} was replaced" if dist.needs and dist.needs not in intact else ""


def _node_inputs(likelihood: Likelihood, parents: Parameters) -> dict[str, Array]:
    """Give the kernels each quadrature node's log likelihood, leaving out the population's."""
    own = one_draw({n: v for n, v in parents.items() if not n.startswith(OF_POPULATION)})
    spec = likelihood.spec
    logps = [each.log_terms(likelihood.used(own))[0] for each in likelihood.marginals]
    found = {"node_terms": pt.concatenate([pt.logsumexp(each, axis=1) for each in logps], axis=1)}
    if (spec.effects.shared or spec.effects.groupings) and isinstance(
        likelihood.marginal, CurveMarginal
    ):
        found["node_places"] = pt.as_tensor(likelihood.marginal.population_values(own)[0])
    return found


def _read_regression(
    model: pm.Model, rvs: Parameters, wanted: set[str] | None, refused: dict[str, str]
) -> Regression | None:
    """Take one regression's variables out of ``refused``, and note there why any must stay."""
    likelihood, x_true = rvs.get("measured"), rvs.get("x_true")
    own = distribution_of(likelihood)
    if x_true is None or (own and own.likelihood.relation.linear):
        return _read_likelihood(model, likelihood, rvs, wanted, refused) if own else None
    if own and not getattr(own.likelihood.relation, "not_compiled", True):
        left = dict(refused)
        found = _read_likelihood(model, likelihood, rvs, wanted, left)
        if found and "x_true" in found.taken:
            refused.clear()
            refused.update(left)
            return found
    if not isinstance(distribution_of(x_true), Measurements):
        return None
    # Another step moves the true covariates, and all that is ours is their population.
    rvs = {name: rv for name, rv in rvs.items() if name.startswith(OF_POPULATION)}
    return _read_likelihood(model, x_true, rvs, wanted, refused)


def _read_likelihood(
    model: pm.Model,
    likelihood: Array,
    rvs: Parameters,
    wanted: set[str] | None,
    refused: dict[str, str],
) -> Regression | None:
    dist = distribution_of(likelihood)
    relation = dist.likelihood.relation
    if "x_true" in dist.parents and not relation.linear and "x_true" not in rvs:
        return None
    inputs, intact = _intact_priors(likelihood, rvs)
    if "error_cov" in inputs and not is_known(inputs["error_cov"]):
        refused |= {rv.name: "error_cov is random" for rv in rvs.values() if rv.name in refused}
        return None
    dependents, taken = _outside_dependents(model, likelihood, inputs, intact), {}
    for name, rv in intact.items():
        if rv not in model.free_RVs or not distribution_of(rv).conjugate:
            continue
        unwanted = "not asked for" if wanted is not None and rv.name not in wanted else ""
        if reason := _refusal(model, rv, dependents, intact) or unwanted:
            refused[rv.name] = reason
        else:
            taken[name] = rv
    # The intercept is stored at the data's centre, so moving the slope would move it too.
    if "intercept" in rvs and "intercept" not in taken and "slope" in taken:
        refused[taken.pop("slope").name] = "it must be sampled with intercept"
    for rv in taken.values():
        del refused[rv.name]
    prefix = likelihood.owner.op.prefix
    if "x_true" in dist.parents and relation.linear:
        _check_process(taken, refused, prefix)
    if reason := getattr(relation, "not_compiled", ""):
        own = [name for name, why in refused.items() if name.startswith(prefix) and why == _NO_DRAW]
        refused |= dict.fromkeys(own, reason)
        inputs = {n: v for n, v in inputs.items() if n.startswith(OF_POPULATION)}
        inputs |= _node_inputs(dist.likelihood, parents_of(likelihood))
    inputs["measured"] = likelihood
    priors = {name: distribution_of(rv) for name, rv in intact.items()}
    return Regression(prefix, dist, inputs, priors, taken)


def _traced(model: pm.Model, regressions: list[Regression], names: Collection[str]) -> Traced:
    """Trace the variables that have these names, or raise `Untraceable`."""
    known = {rv for each in regressions for rv in (each.inputs["measured"], *each.taken.values())}
    inputs = [
        {name: v for name, v in each.other_inputs(model).items() if not _is_fixed(model, v)}
        for each in regressions
    ]
    for regression, own in zip(regressions, inputs, strict=True):
        roles = _OF_LINE if regression.measurements.likelihood.relation.linear else _OF_CURVE
        for name in (name for name in own if name.rstrip("_0123456789") not in roles):
            raise Untraceable(f"a random {name}")
    return trace_variables(model, [rv for rv in model.free_RVs if rv.name in names], known, inputs)


def _is_fixed(model: pm.Model, variable: Array) -> bool:
    rvs = set(model.basic_RVs)
    return set(model.free_RVs).isdisjoint(ancestors([variable], blockers=rvs))


def read_model(
    model: pm.Model, wanted: set[str] | None = None, trace: bool = True
) -> StepAssignment:
    """Decide which free variables the Gibbs sampler takes, among the ``wanted`` if given.

    With ``trace``, it takes those that have no conjugate draw too, if it can take them all.
    """
    by_prefix: dict[str, dict[str, Array]] = {}
    for rv in model.basic_RVs:
        if dist := distribution_of(rv):
            rv.owner.op.check(model.rvs_to_values[rv], rv.owner.inputs[2:])
            by_prefix.setdefault(rv.owner.op.prefix, {})[dist.name] = rv
    if not by_prefix:
        raise ValueError(
            "LRGSGibbs needs a model that pymc_lrgs.model(...) built, or joined with name=."
        )
    _check_dependence(model)
    refused = {rv.name: _NO_DRAW for rv in model.free_RVs}
    found = [_read_regression(model, rvs, wanted, refused) for rvs in by_prefix.values()]
    regressions = [regression for regression in found if regression is not None]
    if refused and trace and set(refused) <= (wanted or set(refused)):
        try:
            traced = _traced(model, regressions, refused)
            used = [k for k, each in enumerate(regressions) if each.taken or traced.inputs[k]]
            traced = traced._replace(inputs=[traced.inputs[k] for k in used])
            return StepAssignment([regressions[k] for k in used], {}, [], traced)
        except Untraceable as error:
            reason = f"{_NO_DRAW}, and the compiled move cannot take {error}"
            refused = {name: reason if why == _NO_DRAW else why for name, why in refused.items()}
    regressions = [regression for regression in regressions if regression.taken]
    return StepAssignment(regressions, refused, _hyperparameters(model, regressions, wanted))


def _hyperparameters(
    model: pm.Model, regressions: list[Regression], wanted: set[str] | None
) -> list[Array]:
    """Find the variables that act only through the mean and sd of coefficients' normal priors.

    They are slice-sampled all or none: all must be continuous and wanted, and few enough.
    """
    rvs, moments, rest = set(model.basic_RVs), [], {}
    for rv in (rv for regression in regressions for rv in regression.taken.values()):
        parents = parents_of(rv)
        moments += [v for name, v in parents.items() if "_prior_" in name]
        rest[rv] = [v for name, v in parents.items() if "_prior_" not in name]
    upstream = set(ancestors(moments))
    found = [rv for rv in model.free_RVs if rv in upstream]
    for child in [*model.basic_RVs, *model.potentials] * bool(found):
        inputs = rest.get(child, child.owner.inputs if child in rvs else [child])
        if child not in found and not set(found).isdisjoint(ancestors(inputs, blockers=rvs)):
            return []
    plain = all(
        not distribution_of(rv) and "float" in rv.dtype and rv.name in (wanted or [rv.name])
        for rv in found
    )
    few = plain and sum(math.prod(static_shape(rv)) for rv in found) <= _MOST_HYPERPARAMETERS
    return found if few else []


def _check_process(taken: Parameters, refused: dict[str, str], prefix: str) -> None:
    """Refuse to leave the exact Dirichlet process to another step, since none can move it."""
    reasons = [refused[prefix + name] for name in ("x_true", "cluster") if prefix + name in refused]
    if "x_true" not in taken or reasons:
        raise ValueError(
            f"LRGSGibbs must sample x_true and cluster of the exact DirichletProcess, but cannot: "
            f"{(*reasons, 'x_true was replaced')[0]}. Use DirichletProcess(truncation=...) or "
            "GaussianMixture."
        )
