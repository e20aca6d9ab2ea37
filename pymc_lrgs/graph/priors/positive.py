"""Add a positive parameter whose entries may each have any prior."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.positive import PositivePriors
from pymc_lrgs.graph.distributions.transforms import PartlyFixedPositive
from pymc_lrgs.graph.priors.user import is_distribution, read_element_priors, resized
from pymc_lrgs.graph.tensors import is_constant, op_of, value_of
from pymc_lrgs.matrices import Array
from pymc_lrgs.parameters import PARAMETERS

_NODES = 4000  # of a prior's table
# A table reaches as far as the prior's density falls by this, in its logarithm, and at most this
# many e-folds from its peak.
_FALL, _REACH = 300.0, 20.0


def _ends(dist: Array, name: str) -> np.ndarray:
    """Find the least and greatest values that a distribution allows."""
    transform, ends = _default_transform(op_of(dist), dist), np.array([-np.inf, np.inf])
    if transform is not None:
        with np.errstate(over="ignore"):
            ends = value_of(
                transform.backward(
                    pt.constant([-800.0, 800.0], dtype="float64"), *dist.owner.inputs
                )
            )
    if not ends[0] >= 0:
        raise ValueError(f"priors: {name} needs a positive distribution, such as pm.LogNormal.")
    return ends.astype(float)


def _table(dist: Array, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate a log density evenly in the value's logarithm. Give the table's ends, and it."""
    value = pt.dvector()
    logp, (low, high) = pm.logp(dist, value), np.log(ends.clip(1e-150, 1e150))
    low, high = low + 1e-12, high - 1e-12
    for _ in range(3):
        logs = np.linspace(low, high, _NODES)
        with np.errstate(all="ignore"):
            table = np.nan_to_num(
                logp.eval({value: np.exp(logs)}, mode="FAST_COMPILE"), nan=-np.inf
            )
        mass = table + logs
        near = np.flatnonzero(
            (mass >= mass.max() - _FALL) & (abs(logs - logs[mass.argmax()]) < _REACH)
        )
        low, high = logs[max(near[0] - 1, 0)], logs[min(near[-1] + 1, _NODES - 1)]
    return logs[[0, -1]], table.astype(float).clip(-1e100)


def _has_numbers_for_parameters(entry: Any) -> bool:
    """Say whether it is an unnamed distribution that depends on nothing else in the model."""
    if not is_distribution(entry):
        return False
    leaves = graph_inputs([entry])
    named = any(each.name and each.owner for each in ancestors(entry.owner.inputs))
    return not named and all(
        is_constant(each) or isinstance(each.type, RandomType) for each in leaves
    )


def add_positive(
    build: Builder, name: str, entries: list[Any], guess: Array, needs: str | None = None
) -> None:
    """Add one variable for all entries if the Gibbs sampler can take it, and else one for each.

    It starts as near to ``guess`` as its prior finds plausible.
    """
    free = np.array([not isinstance(entry, float) for entry in entries])
    own = [entry for entry, is_free in zip(entries, free, strict=True) if is_free]
    if not own or not all(map(_has_numbers_for_parameters, own)):
        for entry in filter(is_distribution, own):
            _ends(entry, name)
        # Every entry is given, so none needs a default.
        build.derived(name, read_element_priors(build, entries, name, lambda index: None).value)
        return
    dists = tuple(resized(entry, (), f"priors: {name}") for entry in own)
    ends = np.array([_ends(dist, name) for dist in dists])
    log_ends, log_prior = map(np.array, zip(*map(_table, dists, ends), strict=True))
    numbers = np.array([entry if isinstance(entry, float) else np.nan for entry in entries])
    settings: dict[str, Any] = {"dists": dists, "log_ends": log_ends, "log_prior": log_prior}
    prior = PositivePriors(
        name=name, dims=PARAMETERS[name].dims, start=numbers, free=free, needs=needs, **settings
    )
    scale = PARAMETERS[name].center_and_scale(build.scaling)[1]
    start = np.clip(guess, *(prior.quantile(np.full(len(own), q)) for q in (0.1, 0.9)))
    transform = PartlyFixedPositive(start, free, ends.T, scale)
    build.add(replace(prior, start=start, transform=transform, conjugate=build.conjugate))
