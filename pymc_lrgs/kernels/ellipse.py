"""Elliptical slice sampling about a Student-t (Nishihara, Murray and Adams 2014).

The true values are integrated out, so this move does not slow down when the scatter is small
beside the errors. It leaves them stale.
"""

import math

from .coordinates import hold_population, read_coordinates, write_coordinates
from .jit import inline, kernel
from .likelihood import log_likelihood
from .linalg import solve_lower
from .pointers import Vector
from .random import gamma, normal, uniform
from .state import State

REFERENCE_DOF = 8.0
# The bracket is by then far below rounding error, and the move stays where it is.
MOST_SHRINKS = 100


@inline
def _log_reference(size: int, norm: float) -> float:
    return -0.5 * (REFERENCE_DOF + size) * math.log(REFERENCE_DOF + norm)


@inline
def _log_target(s: State, values: Vector) -> float:
    log_prior = write_coordinates(s, values)
    if not log_prior > -math.inf:
        return -math.inf
    s.evaluations += 1
    return log_prior + log_likelihood(s, 0, s.n_components * s.n_widths)


@kernel
def move_on_ellipses(s: State) -> None:
    size, centre, root = s.n_coordinates, s.reference_centre, s.reference_root
    current, noise, whitened = s.ellipse[0], s.ellipse[1], s.ellipse[2]
    direction, proposal = s.ellipse[3], s.ellipse[4]
    read_coordinates(s, current)
    if s.n_moving_covariates:
        hold_population(s)
    height = _log_target(s, current)
    for _ in range(s.moves_per_sweep):
        s.moves += 1
        for i in range(size):
            whitened[i] = current[i] - centre[i]
        solve_lower(root, whitened, size)
        norm, cross, noise_norm = 0.0, 0.0, 0.0
        for i in range(size):
            norm += whitened[i] * whitened[i]
        width = math.sqrt(0.5 * (REFERENCE_DOF + norm) / gamma(s, 0.5 * (REFERENCE_DOF + size)))
        for i in range(size):
            noise[i] = width * normal(s)
            cross += noise[i] * whitened[i]
            noise_norm += noise[i] * noise[i]
            direction[i] = 0.0
            for j in range(i + 1):
                direction[i] += root[i, j] * noise[j]
        level = height - _log_reference(size, norm) + math.log(uniform(s))
        angle = 2.0 * math.pi * uniform(s)
        low, high = angle - 2.0 * math.pi, angle
        for shrink in range(MOST_SHRINKS + 1):
            if shrink == MOST_SHRINKS:
                angle = 0.0
            cos, sin = math.cos(angle), math.sin(angle)
            for i in range(size):
                proposal[i] = (
                    current[i] + (cos - 1.0) * (current[i] - centre[i]) + sin * direction[i]
                )
            height = _log_target(s, proposal)
            new_norm = cos * cos * norm + 2.0 * cos * sin * cross + sin * sin * noise_norm
            if height - _log_reference(size, new_norm) > level:
                break
            low, high = (angle, high) if angle < 0.0 else (low, angle)
            angle = low + (high - low) * uniform(s)
        for i in range(size):
            current[i] = proposal[i]
