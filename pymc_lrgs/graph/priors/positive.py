"""Add a positive parameter whose entries v may each have any prior p(v).

The Gibbs sampler's kernels cannot call PyMC, so each log p(v) is tabulated for them here. In this
file a *table* is such a list of log p(v), at nodes that are evenly spaced in log v. Its *peak* is
the node at which p(v) v, the density of log v, is greatest. The kernels take log p(v) as linear in
log v between the nodes, and take p(v) = 0 beyond the table. The graph keeps the exact p(v).
"""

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
from pymc_lrgs.graph.priors.elements import read_element_priors
from pymc_lrgs.graph.priors.pymc_distributions import is_distribution, resized
from pymc_lrgs.graph.tensors import is_constant, op_of, value_of
from pymc_lrgs.graph.transforms.bounded import PartlyFixedPositive
from pymc_lrgs.matrices import Array

# A table reaches at most this far from its peak, in log v. That is a factor of 5e8.
_REACH = 20.0
# It also stops where the log density of log v has fallen by this, which is 24 sigma of a normal.
_FALL = 300.0
# Its nodes are then at most about 1% apart in v.
_NODES = 4000
# Each pass narrows the range for the next, so that even a sharp prior ends with many nodes.
_PASSES = 3
# The first pass covers the support, as far as v^2 stays within floating point.
_LEAST_VALUE = 1e-150
_GREATEST_VALUE = 1e150
# It starts this far inside the support in log v, since the density at an end may not be finite.
_INSET = 1e-12
# Stands for log 0 in a table, since interpolating from an infinity gives NaN.
_LOG_OF_ZERO = -1e100
# exp(800) overflows and exp(-800) is zero, so a transform takes these to the ends of its range.
_EXTREME_COORDINATES = [-800.0, 800.0]
# Chains start between these quantiles of the prior. They are a convention.
_LOWEST_START = 0.1
_HIGHEST_START = 0.9


def _positive_support(dist: Array, name: str) -> np.ndarray:
    """Find the least and greatest values that a distribution allows, and refuse negative ones.

    PyMC's default transform maps the real line onto the support, so its limits are the two ends. A
    distribution on the whole real line has no transform.
    """
    transform = _default_transform(op_of(dist), dist)
    if transform is None:
        ends = np.array([-np.inf, np.inf])
    else:
        extremes = pt.constant(_EXTREME_COORDINATES, dtype="float64")
        with np.errstate(over="ignore"):
            ends = value_of(transform.backward(extremes, *dist.owner.inputs))
    if not ends[0] >= 0:
        raise ValueError(f"priors: {name} needs a positive distribution, such as pm.LogNormal.")
    return ends.astype(float)


def _tabulate(dist: Array, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate log p(v) evenly in log v. Returns log v at the table's two ends, and the table.

    The first pass spans the support. Each later pass spans the nodes of the pass before that lie
    within _REACH of the peak and within _FALL of its log density, and one more node on each side.
    """
    value = pt.dvector()
    logp = pm.logp(dist, value)
    low, high = np.log(support.clip(_LEAST_VALUE, _GREATEST_VALUE))
    low += _INSET
    high -= _INSET
    for _ in range(_PASSES):
        log_values = np.linspace(low, high, _NODES)
        with np.errstate(all="ignore"):
            table = logp.eval({value: np.exp(log_values)}, mode="FAST_COMPILE")
            table = np.nan_to_num(table, nan=-np.inf)
        log_mass = table + log_values  # the density of log v is p(v) v
        peak = log_mass.argmax()
        is_probable = log_mass >= log_mass[peak] - _FALL
        is_in_reach = abs(log_values - log_values[peak]) < _REACH
        kept = np.flatnonzero(is_probable & is_in_reach)
        low = log_values[max(kept[0] - 1, 0)]
        high = log_values[min(kept[-1] + 1, _NODES - 1)]
    return log_values[[0, -1]], table.astype(float).clip(_LOG_OF_ZERO)


def _can_tabulate(entry: Any) -> bool:
    """Say whether it is an unnamed distribution that depends on nothing else in the model.

    For example, ``pm.LogNormal.dist(0, 1)`` is. An ancestor with both a name and an ``owner`` is
    taken for a variable of the model. A leaf that is neither a constant nor a random generator is
    data, which may change after the table is made.
    """
    if not is_distribution(entry):
        return False
    if any(ancestor.name and ancestor.owner for ancestor in ancestors(entry.owner.inputs)):
        return False
    leaves = graph_inputs([entry])
    return all(is_constant(leaf) or isinstance(leaf.type, RandomType) for leaf in leaves)


def add_positive(
    build: Builder, name: str, entries: list[Any], guess: Array, needs: str | None = None
) -> None:
    """Add the parameter ``name``, given one item of ``entries`` for each of its entries.

    An item is a float, which fixes the entry, or a distribution, or a variable of the model.

    If every free entry's prior can be tabulated, the parameter is one random variable that the
    Gibbs sampler can take. It starts at ``guess``, clipped to lie between two quantiles of the
    prior. The sampler takes it only while the variable named by ``needs`` keeps its own prior.
    For example, ``shared_size`` needs ``shared_error``.

    Otherwise each distribution becomes a variable, and the parameter is a deterministic of those.
    """
    free_entries = [entry for entry in entries if not isinstance(entry, float)]
    if free_entries and all(_can_tabulate(entry) for entry in free_entries):
        _add_tabulated(build, name, entries, guess, needs)
        return
    for entry in filter(is_distribution, free_entries):
        _positive_support(entry, name)
    # No entry is None, so ``default`` is never called. Passing it makes every distribution a
    # variable, even a normal one.
    elements = read_element_priors(build, entries, name, default=lambda index: None)
    build.derived(name, elements.value)


def _add_tabulated(
    build: Builder, name: str, entries: list[Any], guess: Array, needs: str | None
) -> None:
    free = np.array([not isinstance(entry, float) for entry in entries])
    numbers = np.array([entry if isinstance(entry, float) else np.nan for entry in entries])
    dists = tuple(resized(entries[j], (), f"priors: {name}") for j in np.flatnonzero(free))
    supports = np.array([_positive_support(dist, name) for dist in dists])  # (free entries, 2)
    tables = [_tabulate(dist, support) for dist, support in zip(dists, supports, strict=True)]
    parameter = build.spec.parameters[name]
    prior = PositivePriors(
        name=name,
        dims=parameter.dims,
        start=numbers,
        free=free,
        needs=needs,
        dists=dists,
        log_ends=np.array([log_ends for log_ends, _ in tables]),
        log_prior=np.array([log_prior for _, log_prior in tables]),
    )
    lowest = prior.quantile(np.full(len(dists), _LOWEST_START))
    highest = prior.quantile(np.full(len(dists), _HIGHEST_START))
    start = np.clip(guess, lowest, highest)
    _, scale = parameter.center_and_scale(build.scaling)
    transform = PartlyFixedPositive(start, free, supports.T, scale)
    build.add(replace(prior, start=start, transform=transform, conjugate=build.conjugate))
