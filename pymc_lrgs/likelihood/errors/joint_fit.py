"""Fit sums of normals to many positive functions of several variables at once.

The misfit is that of ``normal_sums``. Each function is known at places that were drawn from a wider
distribution. Its values there are exact, so the fit is a regression, with no sampling noise for a
function that the sum can follow. The number of terms doubles until the misfit is small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .joint_terms import JointTerms, gradient_and_hessian, quadratic_features

_SIZES, _GOOD_MISFIT, _STEPS = (1, 2, 4, 8, 16), 4e-4, 40
_PLACES_PER_PARAMETER, _FEWEST_PLACES = 5, 128
# Each size may take this many operations a step, and so many more for each point. Where that is
# not enough for all, the points that are followed worst come first.
_WORK, _WORK_PER_POINT = 4e9, 2e5
_CHUNK = 400_000  # numbers in a Jacobian, so that it stays in the cache


class Target(NamedTuple):
    """Functions at some places. A sum over the places, times ``measure``, is an integral."""

    places: np.ndarray  # (n, k, place)
    value: np.ndarray  # (n, place)
    measure: np.ndarray  # (n, place)

    def of_points(self, index: np.ndarray) -> "Target":
        return Target(*(part[index] for part in self))

    def halves(self) -> list["Target"]:
        pairs = zip(*(np.split(part, 2, axis=-1) for part in self), strict=True)
        return [Target(places, value, 2 * measure) for places, value, measure in pairs]

    @property
    def shares(self) -> np.ndarray:
        """The measure, over each function's integral."""
        return self.measure / ((self.measure * self.value).sum(axis=1, keepdims=True) + 1e-300)

    def misfit(self, terms: JointTerms) -> np.ndarray:
        error = np.sqrt(terms.at(self.places)[0].sum(axis=1)) - np.sqrt(self.value)
        return 4 * (self.shares * error**2).sum(axis=1)


def _step(terms: JointTerms, target: Target, damping: np.ndarray) -> JointTerms:
    """Make one step of Levenberg and Marquardt's method."""
    (parts, w), weights = terms.at(target.places), np.sqrt(target.shares)
    (n, count, k), root_of_sum = terms.centre.shape, np.sqrt(parts.sum(axis=1))
    parts = (parts * (weights / root_of_sum)[:, None]).astype(np.float32)
    features = quadratic_features(w.clip(-30, 30).astype(np.float32))
    jacobian = (features * parts[:, :, None]).reshape(n, -1, parts.shape[-1])
    normal = (jacobian @ jacobian.swapaxes(1, 2)).astype(float)
    ridge = damping[:, None] * (np.diagonal(normal, axis1=1, axis2=2) + 1e-5)
    residual = 2 * weights * (np.sqrt(target.value) - root_of_sum)
    pull = jacobian @ residual[..., None].astype(np.float32)
    step = np.linalg.solve(normal + ridge[:, None] * np.eye(ridge.shape[1]), pull)
    step = step.reshape(n, count, -1)
    # A term moves by at most its width, and its precision stays positive.
    gradient, hessian = gradient_and_hessian(step, k)
    length = np.linalg.norm(hessian, axis=(2, 3)) / 0.6
    length = np.maximum(length, np.maximum(np.linalg.norm(gradient, axis=2), abs(step[..., 0])))
    step /= length.clip(1)[..., None]
    return terms.times_exp(step[..., 0], *gradient_and_hessian(step, k))


def _improve(terms: JointTerms, target: Target) -> None:
    """Move the terms, in place, until each point's misfit settles."""
    misfit, rows = target.misfit(terms), np.arange(len(target.value))
    single = terms.centre.shape[1] == 1
    damping = np.full(len(rows), 1e-4 if single else 1e-2)
    for _ in range(_STEPS):
        own = target.of_points(rows)
        trial = _step(terms.of_points(rows), own, damping[rows])
        gain = 1 - (new := own.misfit(trial)) / (misfit[rows] + 1e-300)
        better = gain > 0
        for whole, part in zip((*terms, misfit), (*trial, new), strict=True):
            whole[rows[better]] = part[better]
        damping[rows] = (damping[rows] * np.where(better, 0.3, 6.0)).clip(1e-6)
        # A single term goes on to the end, so that a normal function is followed exactly.
        enough = misfit[rows] < (1e-22 if single else _GOOD_MISFIT / 2)
        if not len(rows := rows[~(enough | (abs(gain) < 5e-3) | (damping[rows] > 1e3))]):
            break


def _first_guess(fewer: JointTerms | None, target: Target) -> JointTerms:
    """Match the moments, or else split each term along the skewness that it fails to follow."""
    if fewer is None:
        masses = target.measure * target.value + 1e-300
        return JointTerms.matching(target.places, masses[:, None], 1e-9)
    parts, w = fewer.at(target.places)
    unexplained = parts * (target.shares * (target.value / parts.sum(axis=1) - 1))[:, None]
    skewness = w * ((w * w).sum(axis=2, keepdims=True).clip(max=100) - w.shape[2] - 2)
    return fewer.halved((skewness * unexplained[:, :, None]).sum(axis=-1), apart=0.55)


def fit_joint(
    target_at: Callable[[np.ndarray, int], Target], n: int, k: int
) -> tuple[list[tuple[np.ndarray, JointTerms]], np.ndarray]:
    """Fit n functions of k variables. ``target_at(points, count)`` gives some at so many places.

    The results are the points that take each number of terms, with those, and each one's misfit.
    """
    rows, misfit, best = np.arange(n), np.full(n, np.inf), np.zeros(n, int)
    rounds: list[tuple[np.ndarray, JointTerms]] = []
    fewer = None
    for size in _SIZES:
        parameters = size * (k + 1) * (k + 2) // 2
        count = 2 ** int(np.ceil(np.log2(max(_FEWEST_PLACES, _PLACES_PER_PARAMETER * parameters))))
        if fewer is not None:
            most = int((_WORK + _WORK_PER_POINT * n) / (count * parameters * (parameters + 60)))
            worst = np.argsort(-misfit[rows], kind="stable")[:most]
            if not len(worst := worst[misfit[rows[worst]] > _GOOD_MISFIT]):
                break
            rows, fewer = rows[worst], fewer.of_points(worst)
        fitted, chunks = [], min(len(rows), 1 + len(rows) * count * parameters // _CHUNK)
        for chunk in np.array_split(np.arange(len(rows)), chunks):
            # The misfit is judged at places that the fit has not seen.
            seen, unseen = target_at(points := rows[chunk], 2 * count).halves()
            fitted.append(terms := _first_guess(fewer and fewer.of_points(chunk), seen))
            _improve(terms, seen)
            better = (own := unseen.misfit(terms)) < misfit[points]
            misfit[points[better]], best[points[better]] = own[better], size
        fewer = JointTerms(*map(np.concatenate, zip(*fitted, strict=True)))
        rounds.append((rows, fewer))
    chosen = [best[rows] == size for (rows, _), size in zip(rounds, _SIZES, strict=False)]
    found = zip(rounds, chosen, strict=True)
    return [(rows[own], terms.of_points(own)) for (rows, terms), own in found if own.any()], misfit
