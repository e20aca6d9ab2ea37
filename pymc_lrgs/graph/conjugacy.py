"""Which of a model's variables the Gibbs sampler may take, read from the graph alone.

It takes a variable when it knows the variable's prior and every term that depends on it.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Identity

from ..data.sample import Sample
from .algebra import Tensor, correlations_of, scatter_cov_from, scatter_of
from .likelihood import Marginal
from .term import law_of, parents_of, value_of


@dataclass(frozen=True, eq=False)
class Reading:
    likelihood: Marginal | None
    sample: Sample | None
    inputs: dict[str, Tensor]  # the variable that plays each part, whoever samples it
    laws: dict[str, Any]  # of those whose prior is known
    taken: dict[str, Tensor]  # free variables for the Gibbs sampler
    refused: dict[str, str]  # the other free variables, each with the reason


def _unwrap(variable: Tensor) -> Tensor:
    """See through the copies that naming and cloning make."""
    for _ in range(100):
        op = getattr(variable.owner, "op", None)
        if not (isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)):
            break
        variable = variable.owner.inputs[0]
    return variable


@cache
def _derivations(m: int) -> tuple[Tensor, dict[str, Tensor]]:
    cov = pt.tensor(dtype="float64", shape=(m, m))
    return cov, {"scatter": scatter_of(cov, m), "scatter_corr": correlations_of(cov, m)}


def _scatter_cov(parents: dict[str, Tensor], terms: dict[str, Tensor], m: int) -> Tensor:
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
    likelihood: Tensor, terms: dict[str, Tensor]
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The variable in each part, and the priors that are still attached as they were built."""
    inputs = {name: _unwrap(parent) for name, parent in parents_of(likelihood).items()}
    if "scatter" in inputs:
        inputs["scatter_cov"] = _scatter_cov(inputs, terms, law_of(likelihood).sample.m)
    known = {}
    # Children before parents, so that each part is filled by what is really used.
    for name, term in sorted(terms.items(), key=lambda item: -len(list(ancestors([item[1]])))):
        # Under relation=, the measurements hang from the true values and are not ours to read.
        if term is likelihood or name == "measured" or inputs.setdefault(name, term) is not term:
            continue
        parents = {part: _unwrap(parent) for part, parent in parents_of(term).items()}
        if all(inputs.setdefault(part, parent) is parent for part, parent in parents.items()):
            known[name] = term
    return inputs, known


def _foreign_children(
    model: pm.Model, likelihood: Tensor, inputs: dict[str, Tensor], known: dict[str, Tensor]
) -> dict[Tensor, str]:
    """For each variable that something unknown depends on, the name of that thing."""
    rvs = set(model.basic_RVs)
    children: dict[Any, str] = {}
    for child in [*model.basic_RVs, *model.potentials]:
        if child is likelihood or child in known.values():
            parts = [part for part in law_of(child).parents if not part.startswith("scatter")]
            parts += ["scatter_cov"] * (child is likelihood and "scatter_cov" in inputs)
            through = [inputs[part] for part in parts if inputs[part] not in rvs]
        else:
            through = child.owner.inputs if child in rvs else [child]
        for variable in ancestors(through, blockers=rvs):
            children.setdefault(variable, child.name)
    return children


def _refuse_improper_orphans(model: pm.Model) -> None:
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    for rv in model.free_RVs:
        if rv not in used and (law := law_of(rv)) and not law.proper:
            raise ValueError(
                f"Nothing depends on {rv.name} any more, and its prior is improper. Fix it too, "
                "or remove it with pm.do(..., prune_vars=True)."
            )


def read_model(model: pm.Model, wanted: set[str] | None = None) -> Reading:
    """``wanted`` limits the variables that are taken."""
    terms = {law.name: rv for rv in model.basic_RVs if (law := law_of(rv))}
    if not terms:
        raise ValueError("LRGSGibbs needs a model that pymc_lrgs.model(...) built.")
    _refuse_improper_orphans(model)
    refused = {rv.name: "not a conjugate part of the regression" for rv in model.free_RVs}
    likelihood = next((rv for rv in terms.values() if isinstance(law_of(rv), Marginal)), None)
    if likelihood is None:
        return Reading(None, None, {}, {}, {}, refused)

    inputs, known = _known_terms(likelihood, terms)
    foreign = _foreign_children(model, likelihood, inputs, known)
    taken = {}
    for name, rv in known.items():
        if rv not in model.free_RVs or not law_of(rv).conjugate:
            continue
        if rv in foreign:
            refused[rv.name] = f"{foreign[rv]} depends on it"
        elif model.rvs_to_transforms[rv] is not law_of(rv).transform:
            refused[rv.name] = "its transform was changed"
        elif (needs := law_of(rv).needs) and needs not in known:
            refused[rv.name] = f"{needs} was replaced"
        elif wanted is not None and rv.name not in wanted:
            refused[rv.name] = "not asked for"
        else:
            taken[name] = rv
    # The intercept is stored at the data's centre, so moving the slope would move it too.
    if "intercept" in terms and "intercept" not in taken and "slope" in taken:
        refused[taken.pop("slope").name] = "it must be sampled with intercept"
    for rv in taken.values():
        del refused[rv.name]

    law = law_of(likelihood)
    sample, error_cov = law.sample, inputs.pop("error_cov", None)
    if error_cov is not None:
        if set(ancestors([error_cov])) & set(model.basic_RVs):
            reason = "error_cov is random"
            return Reading(None, None, {}, {}, {}, {rv.name: reason for rv in model.free_RVs})
        sample = replace(sample, cov=value_of(error_cov))
    if likelihood in model.observed_RVs:
        sample = replace(sample, values=value_of(model.rvs_to_values[likelihood]))
    else:
        inputs["measured"] = likelihood
    for derived in ("scatter", "scatter_corr"):
        inputs.pop(derived, None)
    if "x_true" in law.parents:
        _check_process(taken, refused)
    laws = {name: law_of(rv) for name, rv in known.items()}
    return Reading(law, sample, inputs, laws, taken, refused)


def _check_process(taken: dict[str, Tensor], refused: dict[str, str]) -> None:
    """No other step can move a partition, or values that its clusters share."""
    if "x_true" not in taken or "cluster" in refused:
        reason = refused.get("x_true") or refused.get("cluster") or "x_true was replaced"
        raise ValueError(
            f"LRGSGibbs must sample x_true and cluster of the exact DirichletProcess, but cannot: "
            f"{reason}. Use DirichletProcess(truncation=...) or GaussianMixture."
        )
