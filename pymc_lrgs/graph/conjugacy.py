"""Which of a model's variables the Gibbs sampler may take, read from the graph alone.

It takes a variable when it knows the variable's prior and every term that depends on it.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from .algebra import Tensor, correlations_of, scatter_cov_from, scatter_of
from .likelihood import Marginal
from .tensors import is_known, unwrap
from .term import law_of, parents_of


@dataclass(frozen=True, eq=False)
class Regression:
    """One for which the Gibbs sampler has something to do."""

    prefix: str
    likelihood: Marginal
    inputs: dict[str, Tensor]  # the variable that plays each part, whoever samples it
    laws: dict[str, Any]  # of those whose prior is known
    taken: dict[str, Tensor]  # its free variables for the Gibbs sampler


@dataclass(frozen=True, eq=False)
class Reading:
    regressions: list[Regression]
    refused: dict[str, str]  # the other free variables, each with the reason

    @property
    def taken(self) -> list[Tensor]:
        return [rv for regression in self.regressions for rv in regression.taken.values()]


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
    inputs = {name: unwrap(parent) for name, parent in parents_of(likelihood).items()}
    if "scatter" in inputs:
        inputs["scatter_cov"] = _scatter_cov(inputs, terms, law_of(likelihood).sample.m)
    known = {}
    # Children before parents, so that each part is filled by what is really used.
    for name, term in sorted(terms.items(), key=lambda item: -len(list(ancestors([item[1]])))):
        # Under relation=, the measurements hang from the true values and are not ours to read.
        if term is likelihood or name == "measured" or inputs.setdefault(name, term) is not term:
            continue
        parents = {part: unwrap(parent) for part, parent in parents_of(term).items()}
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
            through = [inputs[part] for part in parts if inputs[part] is not known.get(part)]
        else:
            through = child.owner.inputs if child in rvs else [child]
        for variable in ancestors(through, blockers=rvs):
            children.setdefault(variable, child.name)
    return children


def _check_dependence(model: pm.Model) -> None:
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    for rv in model.free_RVs:
        if rv not in used and (law := law_of(rv)) and not law.proper:
            raise ValueError(
                f"Nothing depends on {rv.name} any more, and its prior is improper. Fix it too, "
                "or remove it with pm.do(..., prune_vars=True)."
            )
    for rv in (set(model.root.basic_RVs) - set(model.basic_RVs)) & used:
        raise ValueError(
            f"{model.prefix!r} depends on {rv.name} of the enclosing model. Sample that model."
        )


def _refusal(model: pm.Model, rv: Tensor, foreign: dict[Tensor, str], known: dict[str, Any]) -> str:
    law = law_of(rv)
    if rv in foreign:
        return f"{foreign[rv]} depends on it"
    if model.rvs_to_transforms[rv] is not law.transform:
        return "its transform was changed"
    return f"{law.needs} was replaced" if law.needs and law.needs not in known else ""


def _read_regression(
    model: pm.Model, terms: dict[str, Tensor], wanted: set[str] | None, refused: dict[str, str]
) -> Regression | None:
    """Updates ``refused``."""
    likelihood = next((rv for rv in terms.values() if isinstance(law_of(rv), Marginal)), None)
    if likelihood is None:
        return None
    inputs, known = _known_terms(likelihood, terms)
    if "error_cov" in inputs and not is_known(inputs["error_cov"]):
        refused.update(
            {rv.name: "error_cov is random" for rv in terms.values() if rv.name in refused}
        )
        return None
    foreign, taken = _foreign_children(model, likelihood, inputs, known), {}
    for name, rv in known.items():
        if rv not in model.free_RVs or not law_of(rv).conjugate:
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
    law, prefix = law_of(likelihood), likelihood.owner.op.prefix
    if "x_true" in law.parents:
        _check_process(taken, refused, prefix)
    inputs["measured"] = likelihood
    laws = {name: law_of(rv) for name, rv in known.items()}
    return Regression(prefix, law, inputs, laws, taken) if taken else None


def read_model(model: pm.Model, wanted: set[str] | None = None) -> Reading:
    """``wanted`` limits the variables that are taken."""
    by_prefix: dict[str, dict[str, Tensor]] = {}
    for rv in model.basic_RVs:
        if law := law_of(rv):
            rv.owner.op.check(model.rvs_to_values[rv], rv.owner.inputs[2:])
            by_prefix.setdefault(rv.owner.op.prefix, {})[law.name] = rv
    if not by_prefix:
        raise ValueError(
            "LRGSGibbs needs a model that pymc_lrgs.model(...) built, or joined with name=."
        )
    _check_dependence(model)
    refused = {rv.name: "not a conjugate part of a regression" for rv in model.free_RVs}
    found = [_read_regression(model, terms, wanted, refused) for terms in by_prefix.values()]
    return Reading([regression for regression in found if regression is not None], refused)


def _check_process(taken: dict[str, Tensor], refused: dict[str, str], prefix: str) -> None:
    """No other step can move a partition, or values that its clusters share."""
    reasons = [refused[prefix + name] for name in ("x_true", "cluster") if prefix + name in refused]
    if "x_true" not in taken or reasons:
        raise ValueError(
            f"LRGSGibbs must sample x_true and cluster of the exact DirichletProcess, but cannot: "
            f"{(*reasons, 'x_true was replaced')[0]}. Use DirichletProcess(truncation=...) or "
            "GaussianMixture."
        )
