"""Generalised elliptical slice sampling (Nishihara, Murray and Adams 2014).

The target p(x), in k dimensions, is written as t(x) r(x). The reference distribution t is a
Student-t with centre mu, scale matrix L L' and nu degrees of freedom, which tuning fits to the
target. The residual is r = p / t. With w = L^-1 (x - mu), one move is:

    1. s ~ InverseGamma((nu + k) / 2, (nu + w'w) / 2). Given s, the reference is N(mu, s L L').
    2. e ~ N(0, s I). With x it spans an ellipse, x(a) = mu + (x - mu) cos a + L e sin a.
    3. Draw the slice's level, log r(x) + log Uniform(0, 1).
    4. Draw angles a, from a bracket that shrinks towards a = 0, until log r(x(a)) is above it.

Steps 2 to 4 are the elliptical slice sampler of Murray, Adams and MacKay (2010).

If the reference fits some coordinates badly, they shorten the steps of all. So w may be divided
into ranges, which the moves take in turn. Given s, the entries of w are independent under the
reference, so the ellipse lies in one range of w, and the others stay as they are.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import dot, solve_lower, stack_vector
from pymc_lrgs.jit.pointers import Integers, Matrix, Vector, Writes
from pymc_lrgs.jit.random import Stream, gamma, normal, uniform
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.moves.slices import MAX_SHRINKS

# nu. Any value leaves the target invariant. This one is a convention, for tails beyond a normal's.
REFERENCE_DOF = 8.0

# One try of `widths_along` changes a width by at most this factor, since p need not be normal.
_LARGEST_CHANGE = 4.0
# A try that changes it by less than this factor is the last, since a rough width is enough.
_SETTLED_CHANGE = 2.0
# Tries for a width that is about right already. They reach a factor of 4^7, or about 16,000.
_WIDTH_TRIES = 7
# Tries for a width that may be in any units. They reach a factor of 4^60, or about 1e36.
TRIES_IN_ANY_UNITS = 60
# A second difference is raised to this, so that a flat direction does not divide by zero.
_LEAST_CURVATURE = 1e-9
# A width beyond this grew at nearly all of those 60 tries, so its direction is taken to be flat.
_FLAT_WIDTH = 1e30


class Ellipse(Record):
    center: Vector  # mu
    chol: Matrix  # L, which is lower triangular
    position: Vector  # x, at which the target is evaluated
    moves_per_sweep: int
    divisions: Integers  # the indices at which a new range of w begins, after the first
    moves: int  # made since the last `count_evaluations`
    evaluations: int  # of the target, likewise
    evaluations_per_move: float  # as of `count_evaluations`


@inline
def _log_reference(size: int, distance2: float) -> float:
    """Return log t(x) = -(nu + k) / 2 log(nu + w'w), up to a constant. ``distance2`` is w'w."""
    return -0.5 * (REFERENCE_DOF + size) * math.log(REFERENCE_DOF + distance2)


@kernel
def move_on_ellipses(
    rng: Writes[Stream], ellipse: Writes[Ellipse], begin: Action, target: Action
) -> None:
    """Make one sweep's moves.

    ``begin`` sets the position from the chain's state. ``target`` sets the state from the
    position, and returns log p(x).
    """
    if not ellipse.moves_per_sweep:
        return
    size = len(ellipse.center)
    center = ellipse.center
    chol = ellipse.chol
    position = ellipse.position
    current = stack_vector(size)  # x, before the move
    noise = stack_vector(size)  # e
    whitened = stack_vector(size)  # w
    direction = stack_vector(size)  # L e
    turning = stack_vector(size)  # w within the range, and zero outside it
    radius = stack_vector(size)  # L times that, which is x - mu if there is one range
    n_ranges = len(ellipse.divisions) + 1
    begin()
    logp = target()
    ellipse.evaluations += 1
    for move in range(ellipse.moves_per_sweep):
        ellipse.moves += 1
        which = move % n_ranges
        first = ellipse.divisions[which - 1] if which > 0 else 0
        end = ellipse.divisions[which] if which < n_ranges - 1 else size

        # 1. The scale of the reference.
        for i in range(size):
            current[i] = position[i]
            whitened[i] = position[i] - center[i]
        solve_lower(chol, whitened, size)
        distance2 = dot(whitened, whitened, size)
        scale = 0.5 * (REFERENCE_DOF + distance2) / gamma(rng, 0.5 * (REFERENCE_DOF + size))

        # 2. The ellipse.
        noise_sd = math.sqrt(scale)
        for i in range(size):
            is_in_range = first <= i < end
            noise[i] = noise_sd * normal(rng) if is_in_range else 0.0
            turning[i] = whitened[i] if is_in_range else 0.0
            direction[i] = dot(chol[i], noise, i + 1)
            radius[i] = dot(chol[i], turning, i + 1)
        turning2 = dot(turning, turning, size)
        cross = dot(noise, turning, size)
        noise2 = dot(noise, noise, size)

        # 3. The level.
        level = logp - _log_reference(size, distance2) + math.log(uniform(rng))

        # 4. The angle.
        angle = 2.0 * math.pi * uniform(rng)
        low = angle - 2.0 * math.pi
        high = angle
        for shrink in range(MAX_SHRINKS + 1):
            if shrink == MAX_SHRINKS:
                angle = 0.0  # stay at x
            cos = math.cos(angle)
            sin = math.sin(angle)
            for i in range(size):
                # x(a) is written as a step from x, so that a = 0 gives x without rounding.
                position[i] = current[i] + (cos - 1.0) * radius[i] + sin * direction[i]
            logp = target()
            ellipse.evaluations += 1
            # w(a) = w cos a + e sin a, so its squared length needs no further solve.
            new_distance2 = distance2 + 2.0 * cos * sin * cross + sin * sin * (noise2 - turning2)
            if logp - _log_reference(size, new_distance2) > level:
                break
            if angle < 0.0:
                low = angle
            else:
                high = angle
            angle = low + (high - low) * uniform(rng)


@kernel
def count_evaluations(ellipse: Writes[Ellipse]) -> None:
    """Report the mean evaluations per move since the last call."""
    ellipse.evaluations_per_move = ellipse.evaluations / max(ellipse.moves, 1)
    ellipse.evaluations = 0
    ellipse.moves = 0


def widths_along(
    logp: Callable[[np.ndarray], float], here: np.ndarray, directions: np.ndarray, tries: int
) -> np.ndarray:
    """Estimate the standard deviation of p along each column, as a multiple of that column.

    If p is normal along a step h, with standard deviation sigma, then wherever x is

        2 log p(x) - log p(x + h) - log p(x - h) = (h / sigma)^2.

    So each try divides the step by the square root of this second difference.
    """
    logp_here = logp(here)
    widths = np.ones(directions.shape[1])
    for k, direction in enumerate(directions.T):
        for _ in range(tries):
            step = widths[k] * direction
            curvature = abs(2 * logp_here - logp(here + step) - logp(here - step))
            if curvature < math.inf:
                change = max(curvature, _LEAST_CURVATURE) ** -0.5
                change = float(np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
            else:  # the step left the support
                change = 1 / _LARGEST_CHANGE
            widths[k] *= change
            if 1 / _SETTLED_CHANGE < change < _SETTLED_CHANGE:
                break
    # Along a direction that is flat, any width is as good as another.
    return np.where(widths < _FLAT_WIDTH, widths, 1.0)


class EllipticalMove:
    """A move and its reference distribution, which tuning fits to the positions of the draws."""

    enabled = False  # whether the sweep makes this move
    ellipse: Ellipse
    # The coordinates that may be taken to their mode, as a start.
    optimised_coordinates = np.zeros(0, int)

    def _move(self, rng: Stream, begin: Action, logp: Action) -> Action:
        """Bind the move to its target. The arguments are those of `move_on_ellipses`."""
        self.target = begin, logp
        self.action: Action = move_on_ellipses.bind(rng, self.ellipse, begin, logp)
        return self.action

    def conditional_widths(self, directions: np.ndarray) -> np.ndarray:
        """Give the target's `widths_along` these columns, at the present state."""
        begin, logp = self.target
        position = self.ellipse.position

        def logp_at(coordinates: np.ndarray) -> float:
            position[:] = coordinates
            return logp()

        begin()
        here = position.copy()
        widths = widths_along(logp_at, here, directions, _WIDTH_TRIES)
        logp_at(here)  # puts the state back
        return widths

    def expected_chol(self) -> np.ndarray:
        """Return a Cholesky factor of the shape that the coordinates' covariance should have."""
        return np.eye(len(self.ellipse.position))

    def retune(self) -> None:
        """Fit any other setting of the move to the present state. Only tuning may do so."""
