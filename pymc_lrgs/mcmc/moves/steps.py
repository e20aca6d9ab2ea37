"""Combine actions: several in turn, or one that is made only in some sweeps.

An action is a kernel with its arguments bound. One that evaluates a density returns its logarithm.
One that makes an update in a sweep returns zero, unless the update has failed.
"""

import math
from collections.abc import Sequence

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Action, Actions, Record


class Steps(Record):
    actions: Actions


@kernel
def take_steps(steps: Steps) -> float:
    """Call each in turn, and add up their log densities. Stop at one that is impossible."""
    log_density = 0.0
    for a in range(len(steps.actions)):
        log_density += steps.actions[a]()
        if not log_density > -math.inf:  # NaN counts as impossible too
            return -math.inf
    return log_density


@kernel
def discard(action: Action) -> None:
    """Call the action and drop its result, since a sweep reads a nonzero result as a failure."""
    action()


class Chance(Record):
    value: float  # a probability


@kernel
def now_and_then(rng: Writes[Stream], chance: Chance, action: Action) -> float:
    """Make an update with a probability that ignores the state, so the target stays invariant."""
    if uniform(rng) < chance.value:
        return action()
    return 0.0


class Choice(Record):
    count: int
    index: int


@kernel
def choose(rng: Writes[Stream], choice: Writes[Choice]) -> None:
    """Draw the index uniformly. A uniform number may be 1, but is never 0."""
    choice.index = int((1.0 - uniform(rng)) * choice.count)


@kernel
def _take_chosen(choice: Choice, steps: Steps) -> float:
    return steps.actions[choice.index]()


def as_chosen(choice: Choice, actions: Sequence[Action]) -> Action:
    """Give one action that calls whichever of these was last chosen."""
    return _take_chosen.bind(choice, Steps(actions=list(actions)))


def in_turn(actions: Sequence[Action]) -> Action:
    """Give one action that calls all of these, as `take_steps` does."""
    if len(actions) == 1:
        return actions[0]
    return take_steps.bind(Steps(actions=list(actions)))
