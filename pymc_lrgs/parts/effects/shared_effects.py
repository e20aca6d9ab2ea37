"""Shared errors as effects on the measurements.

Mode k has the amplitude a_k = u_k size_k. Here u_k is the standard normal ``shared_error[k]``. The
factor size_k is ``shared_size[size_of[k]]``, or 1 where size_of[k] is -1. Point i is measured as
(true value + shift_i) * exp(log_gain_i), plus its own error, where

    shift_i = sum over k of a_k shifts_ki,        log_gain_i = sum over k of a_k shares_ki.

So the known arrays ``shifts`` and ``shares`` are a mode's additive and fractional errors. A *dense*
mode is stored with an entry for every point. An error *by group* has one mode for each group, and
one (n, d) array of shifts for all those modes.

An `Effect` divides the points into levels: ``codes[i]`` is the level of point i, and
``index[level]`` lists the modes that act on that level. Its ``points`` are the indices 0 to n - 1
in order, perhaps with repeats.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters, backend, reshaped
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.effects.effect import Effect
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.shared_basis import SharedBasis


def _amplitudes(shared: SharedBasis, parameters: Parameters) -> Array:
    """Give a_k, as (draw, mode)."""
    whitened = parameters["shared_error"]
    is_fitted = shared.size_of >= 0
    if not is_fitted.any():
        return whitened
    fitted_sizes = parameters["shared_size"][:, shared.size_of.clip(0)]
    return whitened * backend(fitted_sizes).where(is_fitted, fitted_sizes, 1.0)


@dataclass(frozen=True, eq=False)
class DenseErrorEffect(Effect):
    """Modes that may move every point, so that all points are at one level."""

    shared: SharedBasis
    design: np.ndarray  # (mode, n, d)
    is_relative: bool  # the design holds shares, and else shifts
    p: int  # the number of covariates

    @cached_property
    def _variables(self) -> np.ndarray:
        """The variables that it moves."""
        return np.flatnonzero(self.design.any(axis=(0, 1)))

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        """Give the sum over dense modes of a_k design_k, as a (draw, point, d) array."""
        n_modes, n, d = self.design.shape
        variables = self._variables
        amplitudes = _amplitudes(self.shared, parameters)
        if self.shared.by_group:  # keep only the dense modes' amplitudes
            amplitudes = amplitudes[:, self.index[0]]

        # Multiply for those variables alone, and then put zeros in for the others.
        moves = amplitudes @ self.design[..., variables].reshape(n_modes, -1)
        moves = (reshaped(moves, n, len(variables), 1) * np.eye(d)[variables]).sum(axis=-2)
        if len(points) > n:  # some are repeated
            moves = moves[:, points]

        moves_covariates = bool(variables[0] < self.p)
        if self.is_relative:
            return Additions(log_gain=moves, scales_covariates=moves_covariates)
        return Additions(shift=moves, shifts_covariates=moves_covariates)


@dataclass(frozen=True, eq=False)
class GroupErrorEffect(Effect):
    """One mode for each group, which shifts only that group's points."""

    shared: SharedBasis
    design: np.ndarray  # (n, d): the shifts
    p: int  # the number of covariates

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        """Give the (draw, point, d) shift a_k design_i, where k is the mode of point i's group."""
        modes = self.index[self.codes[points], 0]
        amplitudes = _amplitudes(self.shared, parameters)[:, modes, None]
        return Additions(
            shift=amplitudes * self.design[points],
            shifts_covariates=bool(self.design[:, : self.p].any()),
        )


def shared_effects(
    shared: SharedBasis | None, groupings: Sequence[Grouping], p: int
) -> list[Effect]:
    """List the effects of these shared errors, in a table with p covariates."""
    if shared is None:
        return []
    effects: list[Effect] = []
    for design, is_relative in ((shared.shifts, False), (shared.shares, True)):
        if design is not None and design.any():
            one_level = np.zeros(design.shape[1], int)
            effects.append(
                DenseErrorEffect(one_level, shared.dense[None], shared, design, is_relative, p)
            )
    for error in shared.by_group:
        codes = groupings[error.grouping].codes
        # A group without a mode has shifts of zero, so any index will do for it.
        index = error.modes.clip(0)[:, None]
        effects.append(GroupErrorEffect(codes, index, shared, error.shifts, p))
    return effects


def shared_additions(
    shared: SharedBasis, groupings: Sequence[Grouping], parameters: Parameters, p: int
) -> Additions:
    """Give the shifts and gains of every point, without the groups' effects."""
    points = np.arange(shared.shifts.shape[1])
    effects = shared_effects(shared, groupings, p)
    return sum((effect.additions(parameters, points) for effect in effects), start=Additions())
