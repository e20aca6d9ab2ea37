"""Add ``error_scale`` and ``x_scatter``, the parameters of the errors themselves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from ...data.dataset import Dataset
from ...data.error_priors import ErrorPriors
from ...matrices import Array
from ...parameters import PARAMETERS
from ...priors import Priors
from ..builder import Builder
from ..distributions.positive import PositivePriors
from ..distributions.transforms import PartlyFixedPositive
from ..tensors import is_constant, op_of, value_of
from .user import is_distribution, read_element_priors, resized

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


def _add_parameter(build: Builder, name: str, entries: list[Any]) -> None:
    """Add one variable for all entries if the Gibbs sampler can take it, and else one for each."""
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
        name=name, dims=PARAMETERS[name].dims, start=numbers, free=free, **settings
    )
    scale = PARAMETERS[name].center_and_scale(build.scaling)[1]
    # It starts as near to doing nothing as its prior finds plausible.
    neutral = np.ones(len(free)) if name == "error_scale" else 0.2 * scale
    start = np.clip(neutral, *(prior.quantile(np.full(len(own), q)) for q in (0.1, 0.9)))
    transform = PartlyFixedPositive(start, free, ends.T, scale)
    build.add(replace(prior, start=start, transform=transform))


def add_error_parameters(build: Builder, dataset: Dataset, priors: Priors) -> tuple[str, ...]:
    """Add what the priors say of the errors, and name the variables that the likelihood takes."""
    given = ErrorPriors.read(priors, dataset, dataset.log)
    for name, entries in (("error_scale", given.scale), ("x_scatter", given.x_scatter)):
        if name in given.parameters:
            _add_parameter(build, name, entries)
        elif getattr(priors, name) is not None:
            build.record(name, np.array(entries), PARAMETERS[name].dims)
    return given.parameters
