"""Take a large table's line and mixture to a peak of the posterior, before tuning.

Under a cut, the slopes depend on the population's shape near that cut. Given the labels, a mixture
takes steps of about 1 / sqrt(n), so a large one would not find its shape within any tuning, and the
chains would disagree. BFGS, with the labels summed over, needs only some thousand evaluations.
This sets only a start, so its constants are conventions.
"""

import numpy as np
from scipy import optimize

from pymc_lrgs.mcmc.moves.ellipse import widths_along
from pymc_lrgs.mcmc.updates import Optimisable
from pymc_lrgs.sampling.chain import Chain

_FEWEST_POINTS = 20_000  # with fewer, the chain gets there by itself
_MOST_ITERATIONS = 150
_WIDTH_TRIES = 7
_FIRST_WIDTH = 0.01  # in standard units
# These two are in conditional standard deviations, which are far shorter than a mixture's ridges.
_DIFFERENCE_STEP = 1e-4
_GRADIENT_TOLERANCE = 0.01
_IMPOSSIBLE_LOSS = 1e30  # BFGS needs finite numbers


def _ascend(population: Optimisable, relation: Optimisable) -> None:
    """Maximise the sum of what the two return. The relation's includes the likelihood."""
    of_population = population.read()
    start = np.concatenate([of_population, relation.read()])

    def logp(x: np.ndarray) -> float:
        log_prior = population.write(x[: len(of_population)])
        return log_prior + relation.write(x[len(of_population) :])

    at_start = logp(start)
    axes = _FIRST_WIDTH * np.eye(len(start))
    widths = _FIRST_WIDTH * widths_along(logp, start, axes, _WIDTH_TRIES)

    def loss(z: np.ndarray) -> float:
        fall = at_start - logp(start + widths * z)
        return fall if abs(fall) < _IMPOSSIBLE_LOSS else _IMPOSSIBLE_LOSS

    options = {"gtol": _GRADIENT_TOLERANCE, "eps": _DIFFERENCE_STEP, "maxiter": _MOST_ITERATIONS}
    best = optimize.minimize(loss, np.zeros(len(start)), method="BFGS", options=options)
    logp(start + widths * best.x if best.fun < 0 else start)


def ascend(chain: Chain) -> bool:
    """Take the chain to a peak, if it is of that kind. Say whether it was."""
    state = chain.state
    if state.points.n < _FEWEST_POINTS or not state.has_unobservable_components:
        return False
    relation = chain.move.with_labels_summed()
    populations = [updates.whole_population() for updates in chain.updates]
    population = next(filter(None, populations), None)
    if population is None or relation is None:
        return False
    with np.errstate(all="ignore"):
        _ascend(population, relation)
    return True
