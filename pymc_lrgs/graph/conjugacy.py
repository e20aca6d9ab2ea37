"""Which of a model's variables the Gibbs sampler may take, read from the graph alone.

It takes a variable when it knows the variable's prior and every term that depends on it.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from ..likelihood.algebra import one_draw
from ..likelihood.marginal.curve import CurveMarginal
from ..likelihood.scatter import correlations_of, scatter_cov_from, scatter_of
from ..likelihood.total import Likelihood
from ..matrices import Array
from ..parameters import OF_POPULATION
from .distributions.base import distribution_of, parents_of
from .distributions.measurements import Measurements
from .tensors import is_known, static_shape, unwrap

_SCATTERS = ("scatter", "scatter_corr", "scatter_cov")
_MOST_POOLING = 12  # numbers. NUTS does better with more


@dataclass(frozen=True, eq=False)
class Regression:
    """One for which the Gibbs sampler has something to do."""

    prefix: str
    measurements: Measurements
    inputs: dict[str, Array]  # the variable that plays each part, whoever samples it
    priors: dict[str, Any]  # of those whose prior is known
    taken: dict[str, Array]  # its free variables for the Gibbs sampler


@dataclass(frozen=True, eq=False)
class Reading:
    regressions: list[Regression]
    refused: dict[str, str]  # the other free variables, each with the reason
    pooling: list[Array]  # those of them that only steer the normal priors of what is taken

    @property
    def taken(self) -> list[Array]:
        return [rv for regression in self.regressions for rv in regression.taken.values()]


@cache
def _derivations(m: int) -> tuple[Array, dict[str, Array]]:
    cov = pt.tensor(dtype="float64", shape=(m, m))
    return cov, {"scatter": scatter_of(cov, m), "scatter_corr": correlations_of(cov, m)}


def _scatter_cov(parents: dict[str, Array], terms: dict[str, Array], m: int) -> Array:
    """The variable itself if the scatters and correlations are still its own."""
    cov = terms.get("scatter_cov")
    stand_in, derived = _derivations(m)
    if cov is not None and all(
        equal_computations([parents[name]], [expected], [cov], [stand_in])
        for name, expected in derived.items()
        if name in parents
    ):
        return cov
    return scatter_cov_from(parents, m)


def _known_terms(
    likelihood: Array, terms: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The variable in each part, and the priors that are still attached as they were built."""
    inputs = {name: unwrap(parent) for name, parent in parents_of(likelihood).items()}
    if "scatter" in inputs:
        inputs["scatter_cov"] = _scatter_cov(
            inputs, terms, distribution_of(likelihood).likelihood.dataset.m
        )
    known = {}
    # Children before parents, so that each part is filled by what is really used.
    for name, term in sorted(terms.items(), key=lambda item: -len(list(ancestors([item[1]])))):
        if term is likelihood or inputs.setdefault(name, term) is not term:
            continue
        parents = {part: unwrap(parent) for part, parent in parents_of(term).items()}
        if all(inputs.setdefault(part, parent) is parent for part, parent in parents.items()):
            known[name] = term
    return inputs, known


def _foreign_children(
    model: pm.Model, likelihood: Array, inputs: dict[str, Array], known: dict[str, Array]
) -> dict[Array, str]:
    """For each variable that something unknown depends on, the name of that thing."""
    rvs = set(model.basic_RVs)
    children: dict[Any, str] = {}
    for child in [*model.basic_RVs, *model.potentials]:
        if child is likelihood or child in known.values():
            parts = [part for part in distribution_of(child).parents if part not in _SCATTERS]
            parts += ["scatter_cov"] * (child is likelihood and "scatter_cov" in inputs)
            through = [inputs[part] for part in parts if inputs[part] is not known.get(part)]
        else:
            through = child.owner.inputs if child in rvs else [child]
        for variable in ancestors(through, blockers=rvs):
            children.setdefault(variable, child.name)
    return children


def _check_dependence(model: pm.Model) -> None:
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


def _refusal(model: pm.Model, rv: Array, foreign: dict[Array, str], known: dict[str, Any]) -> str:
    dist = distribution_of(rv)
    if rv in foreign:
        return f"{foreign[rv]} depends on it"
    if model.rvs_to_transforms[rv] is not dist.transform:
        return "its transform was changed"
    return f"{dist.needs} was replaced" if dist.needs and dist.needs not in known else ""


def _at_nodes(likelihood: Likelihood, parents: dict[str, Array]) -> dict[str, Array]:
    """Give the kernels what they cannot compute: each node's likelihood, but for the population."""
    own = one_draw({n: v for n, v in parents.items() if not n.startswith(OF_POPULATION)})
    terms = [each.log_terms(likelihood.used(own))[0] for each in likelihood.marginals]
    found = {"node_terms": pt.concatenate([pt.logsumexp(each, axis=1) for each in terms], axis=1)}
    if likelihood.dataset.shared and isinstance(likelihood.marginal, CurveMarginal):
        found["node_places"] = pt.as_tensor(likelihood.marginal.true_covariates(own)[0])
    return found


def _read_regression(
    model: pm.Model, terms: dict[str, Array], wanted: set[str] | None, refused: dict[str, str]
) -> Regression | None:
    """Updates ``refused``."""
    likelihood = terms.get("measured")
    if "x_true" in terms and isinstance(distribution_of(terms["x_true"]), Measurements):
        # The true covariates are variables, and all that is ours is their population.
        likelihood = terms["x_true"]
        terms = {n: rv for n, rv in terms.items() if n.startswith(OF_POPULATION)}
    elif likelihood is None:
        return None
    dist = distribution_of(likelihood)
    if "x_true" in dist.parents and not dist.likelihood.relation.linear:
        return None
    inputs, known = _known_terms(likelihood, terms)
    if "error_cov" in inputs and not is_known(inputs["error_cov"]):
        refused.update(
            {rv.name: "error_cov is random" for rv in terms.values() if rv.name in refused}
        )
        return None
    foreign, taken = _foreign_children(model, likelihood, inputs, known), {}
    for name, rv in known.items():
        if rv not in model.free_RVs or not distribution_of(rv).conjugate:
            continue
        unwanted = "not asked for" if wanted is not None and rv.name not in wanted else ""
        if reason := _refusal(model, rv, foreign, known) or unwanted:
            refused[rv.name] = reason
        else:
            taken[name] = rv
    # The intercept is stored at the data's centre, so moving the slope would move it too.
    if "intercept" in terms and "intercept" not in taken and "slope" in taken:
        refused[taken.pop("slope").name] = "it must be sampled with intercept"
    for rv in taken.values():
        del refused[rv.name]
    prefix = likelihood.owner.op.prefix
    if "x_true" in dist.parents:
        _check_process(taken, refused, prefix)
    relation = dist.likelihood.relation
    if not relation.linear and (dist.likelihood.dataset.shared or not relation.built_in):
        inputs = {n: v for n, v in inputs.items() if n.startswith(OF_POPULATION)}
        inputs |= _at_nodes(dist.likelihood, parents_of(likelihood))
    inputs["measured"] = likelihood
    priors = {name: distribution_of(rv) for name, rv in known.items()}
    return Regression(prefix, dist, inputs, priors, taken) if taken else None


def read_model(model: pm.Model, wanted: set[str] | None = None) -> Reading:
    """``wanted`` limits the variables that are taken."""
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
    refused = {rv.name: "not a conjugate part of a regression" for rv in model.free_RVs}
    found = [_read_regression(model, terms, wanted, refused) for terms in by_prefix.values()]
    regressions = [regression for regression in found if regression is not None]
    return Reading(regressions, refused, _pooling(model, regressions, wanted))


def _pooling(
    model: pm.Model, regressions: list[Regression], wanted: set[str] | None
) -> list[Array]:
    rvs, steering, rest = set(model.basic_RVs), [], {}
    for rv in (rv for regression in regressions for rv in regression.taken.values()):
        parents = parents_of(rv)
        steering += [v for name, v in parents.items() if "_prior_" in name]
        rest[rv] = [v for name, v in parents.items() if "_prior_" not in name]
    upstream = set(ancestors(steering))
    found = [rv for rv in model.free_RVs if rv in upstream]
    for child in [*model.basic_RVs, *model.potentials] * bool(found):
        inputs = rest.get(child, child.owner.inputs if child in rvs else [child])
        if child not in found and not set(found).isdisjoint(ancestors(inputs, blockers=rvs)):
            return []
    plain = all(
        not distribution_of(rv) and "float" in rv.dtype and rv.name in (wanted or [rv.name])
        for rv in found
    )
    return (
        found if plain and sum(math.prod(static_shape(rv)) for rv in found) <= _MOST_POOLING else []
    )


def _check_process(taken: dict[str, Array], refused: dict[str, str], prefix: str) -> None:
    """No other step can move a partition, or values that its clusters share."""
    reasons = [refused[prefix + name] for name in ("x_true", "cluster") if prefix + name in refused]
    if "x_true" not in taken or reasons:
        raise ValueError(
            f"LRGSGibbs must sample x_true and cluster of the exact DirichletProcess, but cannot: "
            f"{(*reasons, 'x_true was replaced')[0]}. Use DirichletProcess(truncation=...) or "
            "GaussianMixture."
        )
