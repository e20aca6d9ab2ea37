"""The elliptical move of the traced variables, with every relation that depends on them."""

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
from pymc_lrgs.mcmc.moves.ellipse import ANY_UNITS, Ellipse, EllipticalMove, widths_along
from pymc_lrgs.mcmc.moves.steps import in_turn


class Transfer(Record):
    """Numbers to copy from one address to another, less a centre and over a scale."""

    sources: Integers
    targets: Integers
    center: Vector
    scale: Vector


@kernel
def transfer(own: Transfer) -> None:
    for a in range(len(own.sources)):
        set_float_at(own.targets[a], (float_at(own.sources[a]) - own.center[a]) / own.scale[a])


def _copy(source: np.ndarray, target: np.ndarray) -> Action:
    ends = {"sources": addresses_of(source), "targets": addresses_of(target)}
    return transfer.bind(Transfer(**ends, center=np.zeros(source.size), scale=np.ones(source.size)))


class Destination(NamedTuple):
    """Where a chain keeps some of a formula's outputs, and in which units. All are flat."""

    outputs: np.ndarray
    addresses: np.ndarray
    center: np.ndarray
    scale: np.ndarray


class JointMove(EllipticalMove):
    """Its position is the traced variables' coordinates, and then the position of each member."""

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
        """The formula takes the coordinates and then ``data``, and first gives their log density.

        ``follow_inputs`` are the chains' updates of whatever follows from the ``destinations``.
        """
        self._members, self.n_traced = members, formula.n_inputs - len(data)
        ends = np.cumsum([self.n_traced, *(len(each.ellipse.position) for each in members)])
        position, self._program = np.zeros(ends[-1]), new_program(formula)
        self.ellipse = Ellipse(centre=position.copy(), chol=np.eye(ends[-1]), position=position)
        self.ellipse.moves_per_sweep = max(each.ellipse.moves_per_sweep for each in members)
        self.coordinates, *parts = np.split(position, ends[:-1])
        own = (start + each.climbing for start, each in zip(ends, members, strict=False))
        self.climbing = np.concatenate([np.arange(self.n_traced), *own])
        registers = self._program.registers[:, 0, 0]
        registers[self.n_traced : formula.n_inputs] = data
        self._log_prior = in_turn(
            [_copy(self.coordinates, registers[: self.n_traced]), run.bind(self._program)]
        )
        outputs, targets, center, scale = map(np.concatenate, zip(*destinations, strict=True))
        sources = addresses_of(registers)[formula.outputs[outputs]]
        write = Transfer(sources=sources, targets=targets, center=center, scale=scale)
        begin = list[Action]()
        steps: list[Action] = [self._log_prior, transfer.bind(write), *follow_inputs]
        for member, part in zip(members, parts, strict=True):
            begin += [member.target[0], _copy(member.ellipse.position, part)]
            steps += [_copy(part, member.ellipse.position), member.target[1]]
        self._move(rng, in_turn(begin), in_turn(steps))

    def expected_chol(self) -> np.ndarray:
        return block_diag(np.eye(self.n_traced), *(each.expected_chol() for each in self._members))

    def prior_widths(self) -> np.ndarray:
        """Give the traced coordinates' widths under their own terms alone."""

        def at(coordinates: np.ndarray) -> float:
            self.coordinates[:] = coordinates
            return self._log_prior()

        widths = widths_along(at, here := self.coordinates.copy(), np.eye(self.n_traced), ANY_UNITS)
        at(here)
        return widths
