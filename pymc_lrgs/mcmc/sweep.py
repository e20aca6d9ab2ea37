"""The order of the updates in a sweep, and the loop that makes draws from them.

A sweep is a partially collapsed Gibbs sampler (van Dyk and Park 2008). A variable that one stage
integrates out is drawn afresh before any later stage conditions on it:

1. ``labels``: moves with the labels and true values summed out, and then the labels' draw.
2. ``given_labels``: draws with only the true values integrated out.
3. ``given_true_values``: the true values' draw, and the conjugate draws of Mantz (2016).
4. ``collapsed_moves``: slice moves with the true values integrated out again.
5. ``given_components``: draws that need neither, such as those of the hyperparameters.

Each part of the model has an ``Updates`` with a method of each of those names, which returns the
part's actions for that stage. ``ordered`` lists the ``Updates`` by their ``order``. An action
returns zero, or a code that says why the chain must stop.
"""

import math
from collections.abc import Sequence

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.pointers import Integers, Matrix, Writes, float_at
from pymc_lrgs.jit.records import Action, Actions, Record
from pymc_lrgs.mcmc.density.labels import draw_labels, draw_scatter_components
from pymc_lrgs.mcmc.density.true_values import draw_moments
from pymc_lrgs.mcmc.failures import NOT_FINITE
from pymc_lrgs.mcmc.moves.delayed import with_delayed_acceptance
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, Updates


class Sweep(Record):
    updates: Actions
    per_draw: float  # the number of sweeps in one draw
    after_sweeps: Actions  # updates that are made once in a draw
    before_record: Actions
    recorded: Integers  # the address of each number in a draw
    draws: Matrix  # (draw, recorded number)


@inline
def _update_in_turn(updates: Actions) -> float:
    """Make these updates. Return zero, or the code of the first that fails."""
    for u in range(len(updates)):
        failure = updates[u]()
        if failure != 0.0:
            return failure
    return 0.0


@kernel
def advance(sweep: Writes[Sweep], n_draws: int) -> float:
    """Make ``n_draws`` draws, into ``draws[:n_draws]``. Return zero, or a failure's code.

    A draw is ``per_draw`` sweeps, the updates ``after_sweeps``, the ``before_record`` steps, and
    then a copy of the numbers at the ``recorded`` addresses.
    """
    for i in range(n_draws):
        for _ in range(int(sweep.per_draw)):
            failure = _update_in_turn(sweep.updates)
            if failure != 0.0:
                return failure
        failure = _update_in_turn(sweep.after_sweeps)
        if failure != 0.0:
            return failure
        for u in range(len(sweep.before_record)):
            sweep.before_record[u]()
        for j in range(len(sweep.recorded)):
            sweep.draws[i, j] = float_at(sweep.recorded[j])
            if not abs(sweep.draws[i, j]) < math.inf:
                return NOT_FINITE
    return 0.0


def label_draws(state: ChainState) -> list[Action]:
    """List the updates that draw each point's label, and sort the points by it."""
    return [*_draw_of_labels(state), *state.sort()]


def _draw_of_labels(state: ChainState) -> list[Action]:
    """List the labels' draw, which is empty if there is only one label to choose.

    Under a Dirichlet process, the population's own updates draw each point's cluster. Only the
    scatter component is then drawn here, by a kernel that needs the points to be sorted.
    """
    if state.problem.has_clusters:
        if state.line.n_scatter_components == 1:
            return []
        draw = draw_scatter_components.bind(state.rng, state.allocations, state.record)
        return [*state.sort(), draw]
    if state.n_labels == 1:
        return []
    return [draw_labels.bind(state.rng, state.allocations, state.record)]


class LabelUpdates(Updates):
    """The draw of the labels, which every chain has."""

    order = Order.LABELS

    def labels(self) -> list[Action]:
        return label_draws(self.state)


def auxiliary_updates(ordered: Sequence[Updates]) -> list[Action]:
    """List stages 1 and 2, which draw the labels and other latent variables."""
    actions = [action for updates in ordered for action in updates.labels()]
    actions += [action for updates in ordered for action in updates.given_labels()]
    return actions


def _collapsed_moves(state: ChainState, ordered: Sequence[Updates]) -> list[Action]:
    """List stage 4. If its moves have only a rough normaliser, one test corrects them all."""
    moves = [action for updates in ordered for action in updates.collapsed_moves()]
    parameters = [array for updates in ordered for array in updates.values.values()]
    for normaliser in state.target.normalisers:
        if normaliser.test and moves:
            moves = [with_delayed_acceptance(state.rng, normaliser.test, moves, parameters)]
    return moves


def sweep_updates(state: ChainState, ordered: Sequence[Updates]) -> list[Action]:
    """List the updates of one sweep. Within each stage they keep the order that is given."""
    actions = auxiliary_updates(ordered)
    conjugate = [action for updates in ordered for action in updates.given_true_values()]
    if conjugate:
        actions.append(draw_moments.bind(state.rng, state.moments, state.record))
    actions += conjugate
    actions += _collapsed_moves(state, ordered)
    actions += [action for updates in ordered for action in updates.given_components()]
    return actions
