"""Where each chain begins.

With outliers the posterior may have modes that a chain seldom leaves. A short run in each
candidate weighs it, and the chains are dealt out among those that compete, so R-hat shows them.
"""

import logging
from collections.abc import Collection, Mapping

import numpy as np

from ..parameters import Values
from .parameter_map import ParameterMap
from .tuning import Basin, TunedChain

_log = logging.getLogger("pymc.lrgs")
# A mode with this much less log mass than the best holds under 2% of the posterior.
_NEGLIGIBLE = 4.0


def _chain_number(rng: np.random.Generator) -> int:
    """PyMC does not tell a step its chain, but spawns the chains' generators in order."""
    return sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ()))


def _overlap(first: Basin, second: Basin) -> bool:
    roots = first.root @ first.root.T + second.root @ second.root.T
    apart = first.centre - second.centre
    return bool(apart @ np.linalg.solve(roots, apart) < 4.0)


def start_chain(
    mapping: ParameterMap,
    values: Values,
    movable: Collection[str],
    rng: np.random.Generator,
    **options: bool,
) -> TunedChain:
    """From ``values``, of which those named in ``movable`` were not chosen by the user."""

    def begin(changes: Mapping[str, np.ndarray]) -> TunedChain:
        chain = TunedChain(mapping, rng, **options)
        chain.load(mapping.hold(values | {n: changes[n] for n in changes if n in movable}))
        chain.disperse(movable)
        return chain

    line = {"intercept", "slope"} & set(mapping.priors)
    if len(mapping.likelihood.modes) < 2 or not line or not line <= set(movable):
        return begin({})
    chains = [begin(mode) for mode in mapping.likelihood.modes]
    basins = [chain.survey() for chain in chains]
    least = max(basin.log_mass for basin in basins) - _NEGLIGIBLE
    rivals: list[int] = []
    for i, basin in enumerate(basins):
        if not basin.log_mass < least and not any(_overlap(basin, basins[j]) for j in rivals):
            rivals.append(i)
    number = _chain_number(rng)
    if len(rivals) > 1 and number == 0:
        _log.info(
            f"{len(rivals)} choices of outliers fit about equally well. Chains start in each."
        )
    return chains[rivals[number % len(rivals)]]
