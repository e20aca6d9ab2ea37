"""The order of the updates, and the loop that makes draws from them."""

import math

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Integers, Matrix, Writes, float_at
from pymc_lrgs.jit.records import Action, Actions, Record
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.density.true_values import draw_moments
from pymc_lrgs.mcmc.failures import NOT_FINITE
from pymc_lrgs.mcmc.state import ChainState, Feature


class Sweep(Record):
    updates: Actions
    per_draw: float  # the number of sweeps in one draw
    before_record: Actions
    recorded: Integers  # the address of each number in a draw
    draws: Matrix


@kernel
def advance(sweep: Writes[Sweep], n_draws: int) -> float:
    """Fill the first rows of ``draws``. Returns zero, or why the chain stopped."""
    for i in range(n_draws):
        for _ in range(int(sweep.per_draw)):
            for u in range(len(sweep.updates)):
                failure = sweep.updates[u]()
                if failure != 0.0:
                    return failure
        for u in range(len(sweep.before_record)):
            sweep.before_record[u]()
        for j in range(len(sweep.recorded)):
            sweep.draws[i, j] = float_at(sweep.recorded[j])
            if not abs(sweep.draws[i, j]) < math.inf:
                return NOT_FINITE
    return 0.0


def auxiliary_updates(features: list[Feature]) -> list[Action]:
    """List the draws of labels and other latent variables, with which every sweep begins."""
    labels = [u for f in features for u in f.labels()]
    return labels + [u for f in features for u in f.given_labels()]


def ordered_updates(
    state: ChainState, features: list[Feature], likelihood: LogLikelihood
) -> list[Action]:
    """List the updates of one sweep. Within each stage, the features go in their given order."""
    updates = auxiliary_updates(features)
    if conjugate := [u for f in features for u in f.given_true_values()]:
        updates += [draw_moments.bind(state.rng, state.moments, state.record)]
    updates += conjugate + [u for f in features for u in f.collapsed_moves(likelihood)]
    return updates + [u for f in features for u in f.given_components()]
