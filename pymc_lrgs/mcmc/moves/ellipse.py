"""Elliptical slice sampling about a Student-t (Nishihara, Murray and Adams 2014).

The target is the reference t times what is left, and the t is a scale mixture of normals. Given
the scale, the point and a draw from that normal span an ellipse, along which what is left is
slice-sampled. The move knows nothing of the model.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import dot, solve_lower, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes
from pymc_lrgs.jit.random import Stream, gamma, normal, uniform
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.moves.slices import MAX_SHRINKS

REFERENCE_DOF = 8.0
# Tries at finding a width, each of which may change it fourfold.
_WIDTH_TRIES, ANY_UNITS = 7, 60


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


def widths_along(
    logp: Callable[[np.ndarray], float], here: np.ndarray, directions: np.ndarray, tries: int
) -> np.ndarray:
    """Find about how many of each column make one sigma, from the curvature of ``logp`` here."""
    peak, widths = logp(here), np.ones(directions.shape[1])
    for k, direction in enumerate(directions.T):
        for _ in range(tries):
            step = widths[k] * direction
            fall = abs(2 * peak - logp(here + step) - logp(here - step))
            change = float(np.clip(max(fall, 1e-9) ** -0.5, 0.25, 4.0)) if fall < math.inf else 0.25
            widths[k] *= change
            if 0.5 < change < 2:
                break
    # Along a direction that is flat, any width is as good as another.
    return np.where(widths < 1e30, widths, 1.0)


class EllipticalMove:
    """A move and its reference, which tuning sets from the positions of the draws."""

    enabled = False  # whether the sweep makes this move
    ellipse: Ellipse
    climbing = np.zeros(0, int)  # the coordinates that may be taken to their mode, as a start

    def _move(self, rng: Stream, begin: Action, logp: Action) -> Action:
        """``begin`` sets the position from the state. ``logp`` does the reverse, and scores it."""
        self.target = begin, logp
        self.action: Action = move_on_ellipses.bind(rng, self.ellipse, begin, logp)
        return self.action

    def conditional_widths(self, directions: np.ndarray) -> np.ndarray:
        """Give the target's `widths_along` these columns, at the present state."""
        (begin, logp), position = self.target, self.ellipse.position

        def at(place: np.ndarray) -> float:
            position[:] = place
            return logp()

        begin()
        widths = widths_along(at, here := position.copy(), directions, _WIDTH_TRIES)
        at(here)
        return widths

    def expected_chol(self) -> np.ndarray:
        """Return a Cholesky factor of the shape that the coordinates' covariance should have."""
        return np.eye(len(self.ellipse.position))

    def retune(self) -> None:
        """Fit anything else of its own to the present state. Only tuning may do so."""
