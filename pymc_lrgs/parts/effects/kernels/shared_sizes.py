"""The move of a shared error's fitted size s, which is the prior width of its k amplitudes a.

Here a ~ N(0, s^2 I), so a is s times the standard normal amplitudes of the model's variable. The
columns of V are the modes, which shift the measurements by V a. The residuals e are those of the
measurements less V a. Given the labels, and with the true values integrated out, e is normal with
mean 0 and precision J.

Two slice moves of log s are interweaved (Yu and Meng 2011). The first is centred: it holds a fixed,
and mixes well if the data determine a. The second is non-centred: it holds a / s fixed, and mixes
well if they do not. With the Jacobian ds / d log s = s, their log targets are

    centred:        log p(s) + log s - k log s - |a|^2 / (2 s^2)
    non-centred:    log p(s) + log s + g t - q t^2 / 2,      t = s / (s at the start) - 1.

The second takes a to a + t a, and e to e - t V a. So the log likelihood is quadratic in t, with
g = (V a)' J e and q = (V a)' J (V a). The centred move changes neither g nor q.
"""

import math

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import dot
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.moves.scalars import Scalars, log_scalar_prior
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.parts.effects.kernels.amplitudes import (
    Amplitudes,
    Directions,
    likelihood_derivatives,
    set_shifts,
    step_with_weights,
)

# The first width of the slice's bracket, in log s. It affects only the speed.
_BRACKET = 2.0


class SizeMove(Record):
    """One fitted size, and what its log targets need, as of the start of a move."""

    size: Scalars  # with one free entry
    scaling: Directions  # one direction: a for this error's modes, and 0 for the others
    start: float  # s
    non_centred: int  # which of the two moves this is
    n_modes: float  # k
    squared_norm: float  # |a|^2
    gradient: float  # g
    curvature: float  # q


@kernel
def size_logp(move: Writes[SizeMove], log_size: float) -> float:
    """Set the size, and return the log target."""
    size = math.exp(log_size)
    move.size.values[move.size.free[0]] = size
    log_prior = log_scalar_prior(move.size) + log_size
    if move.non_centred:
        t = size / move.start - 1.0
        return log_prior + t * (move.gradient - 0.5 * move.curvature * t)
    return log_prior - move.n_modes * log_size - 0.5 * move.squared_norm / (size * size)


@kernel
def move_size(
    rng: Writes[Stream], shared: Writes[Amplitudes], move: Writes[SizeMove], logp: LogDensity
) -> None:
    """Make both moves. ``logp`` is `size_logp`, whose last call leaves the accepted size set."""
    index = move.size.free[0]
    direction = move.scaling.amplitudes[0]
    shifts = move.scaling.shifts[0]
    for k in range(len(shared.size_of)):  # the direction is 0 for any further amplitudes
        direction[k] = shared.values[k] if shared.size_of[k] == index else 0.0
    set_shifts(shifts, shared, direction)
    move.squared_norm = dot(direction, direction, len(direction))
    move.gradient, move.curvature = likelihood_derivatives(shared, shifts)
    for non_centred in range(2):
        move.non_centred = non_centred
        move.start = shared.sizes[index]
        slice_sample(rng, logp, math.log(move.start), _BRACKET)
    # Take a to a + t a at the accepted t, and update the points and the stored J e to match.
    step_with_weights(shared, direction, shifts, shared.sizes[index] / move.start - 1.0)
