"""Move the hyperparameters of a hierarchy of traced variables, with their children following.

In the traced coordinates u, a hierarchy is a *funnel*: a narrow spread holds the children close
together, and they hold it narrow. The non-centred coordinates v (graph/hierarchy.py) have no such
neck. So after the joint move of u, hyperparameters are slice-sampled with the rest of v fixed, on

    log p(v) = log p(u(v)) + log |du / dv|.

To use both forms in turn is interweaving (Yu and Meng 2011), which suits any spread.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.formula import Formula
from pymc_lrgs.jit.pointers import Integers, Vector, Writes, addresses_of
from pymc_lrgs.jit.program import new_program, run
from pymc_lrgs.jit.random import Stream, uniform
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.moves.joint import JointMove, copy_between
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.moves.steps import in_turn

_MOST_MOVES = 4  # in one sweep, which then cost about as much as the joint move
_BRACKET = 6.0  # a slice's first width, in the joint move's standard deviations


class NonCentred(Record):
    v: Vector
    hyperparameters: Integers  # their indices in v
    moved: int  # the index that is being moved


@kernel
def hyperparameter_logp(move: Writes[NonCentred], logp: Action, value: float) -> float:
    """Set one entry of v, and return log p(v)."""
    move.v[move.moved] = value
    return logp()


@kernel
def move_hyperparameters(
    rng: Writes[Stream], move: Writes[NonCentred], ellipse: Ellipse, begin: Action, logp: LogDensity
) -> None:
    """Move up to _MOST_MOVES hyperparameters in turn, from one at random. ``begin`` sets v."""
    if not ellipse.moves_per_sweep:  # tuning has yet to find the widths
        return
    begin()
    count = len(move.hyperparameters)
    first = int(count * uniform(rng))
    for turn in range(min(count, _MOST_MOVES)):
        k = move.hyperparameters[(first + turn) % count]
        move.moved = k
        variance = 0.0
        for j in range(k + 1):
            variance += ellipse.chol[k, j] * ellipse.chol[k, j]
        slice_sample(rng, logp, move.v[k], _BRACKET * math.sqrt(variance))


def _applying(formula: Formula, source: np.ndarray, data: np.ndarray, target: np.ndarray) -> Action:
    """Give the action that maps ``source`` to ``target``, and returns the first output."""
    program = new_program(formula)
    registers = program.registers[:, 0, 0]
    registers[len(source) : formula.n_inputs] = data
    addresses = addresses_of(registers)
    read = copy_between(addresses_of(source), addresses[: len(source)])
    write = copy_between(addresses[formula.outputs[1:]], addresses_of(target))
    return in_turn([read, run.bind(program), write])


def non_centred_move(
    rng: Stream,
    joint: JointMove,
    to_non_centred: Formula,
    to_centred: Formula,
    hyperparameters: np.ndarray,
    data: np.ndarray,
) -> Action:
    """Give the move, which must come straight after the ``joint`` one, and use its target."""
    move = NonCentred(v=np.zeros(joint.n_traced), hyperparameters=hyperparameters)
    _, log_target = joint.target
    begin = _applying(to_non_centred, joint.coordinates, data, move.v)
    logp = in_turn([_applying(to_centred, move.v, data, joint.coordinates), log_target])
    of_value = hyperparameter_logp.bind(move, logp)
    return move_hyperparameters.bind(rng, move, joint.ellipse, begin, of_value)
