"""What shared errors do to the points, for parameters that have a leading axis of draws."""

from collections.abc import Sequence

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, reshaped
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.shared_basis import SharedBasis


def _amplitudes(shared: SharedBasis, parameters: Parameters) -> Array:
    """Give each mode's standard normal amplitude, times any fitted size."""
    amplitudes, fitted = parameters["shared_error"], shared.size_of >= 0
    if not fitted.any():
        return amplitudes
    return amplitudes * (parameters["shared_size"][:, shared.size_of.clip(0)] * fitted + ~fitted)


def _sum_of_dense(shared: SharedBasis, modes: np.ndarray, parameters: Parameters) -> Array:
    """Weight (dense mode, n, d) modes by their amplitudes. Give None if they are all zero."""
    (count, n, d), used = modes.shape, np.flatnonzero(modes.any(axis=(0, 1)))
    if not len(used):
        return None
    amplitudes = _amplitudes(shared, parameters)
    amplitudes = amplitudes[:, shared.dense] if shared.by_group else amplitudes
    moved = amplitudes @ modes[..., used].reshape(count, -1)
    return (reshaped(moved, n, len(used), 1) * np.eye(d)[used]).sum(axis=-2)


def shared_shifts(
    shared: SharedBasis, groupings: Sequence[Grouping], parameters: Parameters
) -> Array:
    """Give the (draw, n, d) shifts in the units of the fit, or None if there are none."""
    total = _sum_of_dense(shared, shared.shifts, parameters)
    for error in shared.by_group:
        modes = error.modes[groupings[error.grouping].codes].clip(0)
        own = _amplitudes(shared, parameters)[:, modes, None] * error.shifts
        total = own if total is None else total + own
    return total


def log_gains(shared: SharedBasis, parameters: Parameters) -> Array:
    """Give the (draw, n, d) logarithms of the gains, or None if there are none."""
    return None if shared.shares is None else _sum_of_dense(shared, shared.shares, parameters)
