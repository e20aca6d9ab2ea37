"""One elliptical move of the traced variables and of every regression that depends on them.

Let u be the traced variables' unconstrained coordinates, and x_r the position of regression r's
elliptical move, which is a *member* of this one. The position is (u, x_1, x_2, ...), and

    log p(u, x_1, x_2, ...) = log p(u) + sum_r log p_r(x_r, data_r | inputs_r(u)).

The *inputs* are the quantities that a regression reads from u. A compiled formula gives log p(u)
and the inputs, in an array of *registers*. Each member's ``target`` is a pair of actions: one sets
x_r from the chain's state, and the other sets the state from x_r and returns log p_r.

p(u) includes the Jacobian of the map from u to the traced variables. An *action* is a compiled
callback. ``in_turn(actions)`` calls the actions in order and returns the sum of their results, to
which a mere copy adds nothing. So the list ``logp`` below gives the sum above.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.formula import Formula
from pymc_lrgs.jit.pointers import Integers, Vector, addresses_of, float_at, set_float_at
from pymc_lrgs.jit.program import new_program, run
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.moves.ellipse import TRIES_IN_ANY_UNITS, Ellipse, EllipticalMove, widths_along
from pymc_lrgs.mcmc.moves.steps import in_turn


class Transfer(Record):
    """Numbers to copy between addresses, as target = (source - center) / scale."""

    sources: Integers
    targets: Integers
    center: Vector
    scale: Vector


@kernel
def transfer(numbers: Transfer) -> None:
    """Set each target to (source - center) / scale."""
    for a in range(len(numbers.sources)):
        value = float_at(numbers.sources[a])
        set_float_at(numbers.targets[a], (value - numbers.center[a]) / numbers.scale[a])


def copy_between(sources: np.ndarray, targets: np.ndarray) -> Action:
    """Give an update that copies the numbers at some addresses to others."""
    size = len(sources)
    numbers = Transfer(sources=sources, targets=targets, center=np.zeros(size), scale=np.ones(size))
    return transfer.bind(numbers)


def _copy(source: np.ndarray, target: np.ndarray) -> Action:
    """Give an update that copies one array into another."""
    return copy_between(addresses_of(source), addresses_of(target))


class Destination(NamedTuple):
    """Where a chain keeps some of a formula's outputs, and in which units. All are flat."""

    outputs: np.ndarray  # indices among the formula's outputs
    addresses: np.ndarray
    center: np.ndarray
    scale: np.ndarray


def _write_outputs(
    formula: Formula, registers: np.ndarray, destinations: Sequence[Destination]
) -> Action:
    """Give an update that copies a formula's outputs from its registers to their destinations."""
    outputs = np.concatenate([destination.outputs for destination in destinations])
    numbers = Transfer(
        sources=addresses_of(registers)[formula.outputs[outputs]],
        targets=np.concatenate([destination.addresses for destination in destinations]),
        center=np.concatenate([destination.center for destination in destinations]),
        scale=np.concatenate([destination.scale for destination in destinations]),
    )
    return transfer.bind(numbers)


class JointMove(EllipticalMove):
    """The move of (u, x_1, x_2, ...). Its ``coordinates`` are a view of u."""

    enabled = True

    def __init__(
        self,
        rng: Stream,
        members: Sequence[EllipticalMove],
        formula: Formula,
        data: np.ndarray,
        destinations: Sequence[Destination],
        follow_inputs: Sequence[Action],
    ) -> None:
        """The formula takes u and then ``data``, and its first output is log p(u).

        ``follow_inputs`` are the chains' updates of whatever follows from the ``destinations``.
        """
        self._members = members
        self.n_traced = formula.n_inputs - len(data)
        member_sizes = [len(member.ellipse.position) for member in members]
        ends = np.cumsum([self.n_traced, *member_sizes])
        member_starts = ends[:-1]
        size = ends[-1]

        position = np.zeros(size)
        self.ellipse = Ellipse(center=np.zeros(size), chol=np.eye(size), position=position)
        self.ellipse.moves_per_sweep = max(member.ellipse.moves_per_sweep for member in members)
        self.coordinates, *member_positions = np.split(position, member_starts)
        # The entries of the position that tuning first takes to a mode.
        optimised_coordinates = [np.arange(self.n_traced)]
        for start, member in zip(member_starts, members, strict=True):
            optimised_coordinates.append(start + member.optimised_coordinates)
        self.optimised_coordinates = np.concatenate(optimised_coordinates)

        self._program = new_program(formula)
        # The array is (register, block, lane). There is only one u, so one lane is used.
        registers = self._program.registers[:, 0, 0]  # u and then ``data`` come first
        registers[self.n_traced : formula.n_inputs] = data
        set_inputs = _copy(self.coordinates, registers[: self.n_traced])
        self._log_prior = in_turn([set_inputs, run.bind(self._program)])

        begin: list[Action] = []
        logp = [self._log_prior, _write_outputs(formula, registers, destinations), *follow_inputs]
        for member, member_position in zip(members, member_positions, strict=True):
            member_begin, member_logp = member.target
            begin += [member_begin, _copy(member.ellipse.position, member_position)]
            logp += [_copy(member_position, member.ellipse.position), member_logp]
        self._move(rng, in_turn(begin), in_turn(logp))

    def expected_chol(self) -> np.ndarray:
        """Give tuning a guess at the covariance's factor: I for u, and then each member's guess."""
        member_chols = [member.expected_chol() for member in self._members]
        return block_diag(np.eye(self.n_traced), *member_chols)

    def prior_widths(self) -> np.ndarray:
        """Give the width of each coordinate of u under p(u) alone."""

        def log_prior_at(coordinates: np.ndarray) -> float:
            self.coordinates[:] = coordinates
            return self._log_prior()

        here = self.coordinates.copy()
        widths = widths_along(log_prior_at, here, np.eye(self.n_traced), TRIES_IN_ANY_UNITS)
        log_prior_at(here)  # puts the state back
        return widths
