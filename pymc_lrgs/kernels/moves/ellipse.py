"""Elliptical slice sampling about a Student-t (Nishihara, Murray and Adams 2014).

The target is the reference t times what is left, and the t is a scale mixture of normals. Given
the scale, the point and a draw from that normal span an ellipse, along which what is left is
slice-sampled. The move knows nothing of the model.
"""

import math

from ...simd.jit import inline, kernel
from ...simd.linalg import dot, solve_lower, stack_vector
from ...simd.pointers import Matrix, Vector, Writes
from ...simd.random import Stream, gamma, normal, uniform
from ...simd.records import Action, Record
from .slices import MAX_SHRINKS

REFERENCE_DOF = 8.0


class Ellipse(Record):
    centre: Vector  # the reference t's location
    chol: Matrix  # the lower Cholesky factor of its scale matrix
    position: Vector  # the coordinates at which the target is evaluated
    moves_per_sweep: int
    moves: int
    evaluations: int
    evaluations_per_move: float  # as of ``count_evaluations``


@inline
def _log_reference(size: int, norm: float) -> float:
    """Return the reference t's log density at a squared Mahalanobis distance of ``norm``."""
    return -0.5 * (REFERENCE_DOF + size) * math.log(REFERENCE_DOF + norm)


@kernel
def move_on_ellipses(
    rng: Writes[Stream], ellipse: Writes[Ellipse], begin: Action, target: Action
) -> None:
    """``begin`` sets the position from the state; ``target`` does the reverse, and returns logp."""
    if not ellipse.moves_per_sweep:
        return
    size = len(ellipse.centre)
    centre, chol, position = ellipse.centre, ellipse.chol, ellipse.position
    current, noise = stack_vector(size), stack_vector(size)
    whitened, direction = stack_vector(size), stack_vector(size)
    begin()
    logp = target()
    ellipse.evaluations += 1
    for _ in range(ellipse.moves_per_sweep):
        ellipse.moves += 1
        for i in range(size):
            current[i], whitened[i] = position[i], position[i] - centre[i]
        solve_lower(chol, whitened, size)
        norm = dot(whitened, whitened, size)
        width = math.sqrt(0.5 * (REFERENCE_DOF + norm) / gamma(rng, 0.5 * (REFERENCE_DOF + size)))
        for i in range(size):
            noise[i] = width * normal(rng)
            direction[i] = dot(chol[i], noise, i + 1)
        cross, noise_norm = dot(noise, whitened, size), dot(noise, noise, size)
        level = logp - _log_reference(size, norm) + math.log(uniform(rng))
        angle = 2.0 * math.pi * uniform(rng)
        low, high = angle - 2.0 * math.pi, angle
        for shrink in range(MAX_SHRINKS + 1):
            if shrink == MAX_SHRINKS:
                angle = 0.0
            cos, sin = math.cos(angle), math.sin(angle)
            for i in range(size):
                inward = (cos - 1.0) * (current[i] - centre[i])
                position[i] = current[i] + inward + sin * direction[i]
            logp = target()
            ellipse.evaluations += 1
            new_norm = cos * cos * norm + 2.0 * cos * sin * cross + sin * sin * noise_norm
            if logp - _log_reference(size, new_norm) > level:
                break
            low, high = (angle, high) if angle < 0.0 else (low, angle)
            angle = low + (high - low) * uniform(rng)


@kernel
def count_evaluations(ellipse: Writes[Ellipse]) -> None:
    """Report the mean evaluations per move since the last call."""
    ellipse.evaluations_per_move = ellipse.evaluations / max(ellipse.moves, 1)
    ellipse.evaluations = ellipse.moves = 0
