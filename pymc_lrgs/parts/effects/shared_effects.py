"""Shared errors as effects on the measurements.

Mode k has the amplitude a_k = u_k size_k, where u_k is standard normal and size_k is 1 unless it is
fitted. At point i,

    shift_i = sum over k of a_k shifts_ki,        log gain_i = sum over k of a_k shares_ki.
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
        n_modes, n, d = self.design.shape
        variables = self._variables
        amplitudes = _amplitudes(self.shared, parameters)
        if self.shared.by_group:  # there are other modes than these
            amplitudes = amplitudes[:, self.index[0]]

        # Multiply for those variables alone, and then put zeros in for the others.
        moves = amplitudes @ self.design[..., variables].reshape(n_modes, -1)
        moves = (reshaped(moves, n, len(variables), 1) * np.eye(d)[variables]).sum(axis=-2)
        if len(points) > n:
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
