"""Delayed acceptance: make many moves on a cheap stand-in for the target, and test them once.

Let the target be p / Z, and the stand-in p / Z~. Moves that are reversible with respect to the
stand-in take the parameters from theta to theta'. To accept that with the chance

    min(1, exp(E(theta) - E(theta'))),      E = log Z - log Z~,

leaves the target invariant (Liu 2001, section 9.4.3; Christen and Fox 2005). A list of reversible
moves is itself reversible if it is run forwards or backwards with equal chance.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.pointers import Integers, Vector, Writes, addresses_of, float_at, set_float_at
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Action, Actions, Record

# Two values of log Z~ that agree to this share are taken to be for the same parameters. It allows
# only for the rounding of a sum whose terms have changed places.
_ROUNDING = 1e-13


class DelayedAcceptance(Record):
    log_exact: Action  # gives log Z afresh
    log_rough: Action  # gives log Z~ afresh, and brings up to date whatever the moves keep of it
    moves: Actions
    addresses: Integers  # of every number that the moves may change
    saved: Vector
    # The two at the end of the last call. If Z~ is still the same, Z need not be evaluated again.
    last_exact: float
    last_rough: float
    # For tuning.
    n_tried: int
    n_accepted: int


def new_delayed_acceptance(log_exact: Action, log_rough: Action) -> DelayedAcceptance:
    """Make the record, whose moves are yet to be given to `with_delayed_acceptance`."""
    return DelayedAcceptance(log_exact=log_exact, log_rough=log_rough, last_rough=math.nan)


@inline
def _excess(test: Writes[DelayedAcceptance]) -> float:
    """Return E at the present parameters."""
    log_rough = test.log_rough()
    if not abs(log_rough - test.last_rough) <= _ROUNDING * abs(log_rough):
        test.last_exact = test.log_exact()
    test.last_rough = log_rough
    return test.last_exact - log_rough


@kernel
def move_and_test(rng: Writes[Stream], test: Writes[DelayedAcceptance]) -> None:
    """Make the moves, and undo them all if the test fails."""
    excess = _excess(test)
    log_exact = test.last_exact
    log_rough = test.last_rough
    for a in range(len(test.addresses)):
        test.saved[a] = float_at(test.addresses[a])

    n_moves = len(test.moves)
    is_backwards = uniform(rng) < 0.5
    for u in range(n_moves):
        test.moves[n_moves - 1 - u if is_backwards else u]()

    test.n_tried += 1
    if excess - _excess(test) > math.log(uniform(rng)):
        test.n_accepted += 1
        return
    for a in range(len(test.addresses)):
        set_float_at(test.addresses[a], test.saved[a])
    test.last_exact = log_exact
    test.last_rough = log_rough


def with_delayed_acceptance(
    rng: Stream, test: DelayedAcceptance, moves: Sequence[Action], parameters: Sequence[np.ndarray]
) -> Action:
    """Give one update that makes these reversible moves of these arrays, and then the test."""
    test.moves = list(moves)
    test.addresses = np.concatenate([addresses_of(array) for array in parameters])
    test.saved = np.zeros(len(test.addresses))
    return move_and_test.bind(rng, test)
