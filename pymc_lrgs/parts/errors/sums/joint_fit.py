"""Fit sums of normals to many positive functions of several variables at once.

The misfit is that of ``normal_sums``. There are two methods, and each function keeps its best sum.

A function that is nearly normal is fitted by least squares, with 1, 2, 4 and then 8 terms. Its
values are exact wherever they are asked for, so this is a regression with no sampling noise.

Any other is cut into pieces, by sharing it out among all combinations of its variables' own terms.
Each piece becomes the term with its moments. That takes dozens of terms, but cannot go astray.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_lrgs.inputs.error_form import NormalSums
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.sums.joint_terms import (
    JointTerms,
    gradient_and_hessian,
    quadratic_features,
)
from pymc_lrgs.parts.errors.sums.normal_sums import SIZES

_SIZES, _STEPS = (1, 2, 4, 8), 20
_GOOD_MISFIT, _FAIR_MISFIT, _NEARLY_NORMAL = 5e-4, 4e-3, 0.08
_PLACES_PER_PARAMETER, _FEWEST_PLACES, _WIDENING = 5, 128, 1.5
_REACH = 4.0  # in sigma: beyond this, a plateau or a long tail matters ever less
# Each size may take this many operations a step, and so many more for each point. Where that is
# not enough for all, the points that are followed worst come first.
_WORK, _WORK_PER_POINT = 3e9, 2e5
_CHUNK = 300_000  # numbers in the largest array, so that it stays in the cache
_PLACES_FOR_PIECES, _MOST_PIECES, _LEAST_PIECE, _MOST_NUMBERS = 2048, 125, 1e-4, 4e6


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
        """The weight of each place in the misfit."""
        tapered = self.measure / (1 + (self.places / _REACH) ** 4).prod(axis=1)
        return tapered / ((tapered * self.value).sum(axis=1, keepdims=True) + 1e-300)

    def misfit(self, terms: JointTerms) -> np.ndarray:
        error = np.sqrt(terms.at(self.places)[0].sum(axis=1)) - np.sqrt(self.value)
        return 4 * (self.shares * error**2).sum(axis=1)


# It takes some points, and (k, place) coordinates in which their functions are roughly standard
# normal. Its measure is that of a unit volume of those coordinates.
Functions = Callable[[np.ndarray, np.ndarray], Target]
Round = tuple[np.ndarray, JointTerms]  # some points, and their terms


@cache
def _standard_draws(count: int, k: int) -> np.ndarray:
    # The seed is fixed, because a model must not depend on when it was built.
    return special.ndtri(stats.qmc.Sobol(k, seed=0).random(count).clip(1e-9, 1 - 1e-9)).T


def _at_random(functions: Functions, points: np.ndarray, count: int, k: int) -> Target:
    """Evaluate the functions at quasi-random places."""
    draws = _standard_draws(count, k)
    target = functions(points, _WIDENING * draws)
    volume = np.exp(((draws**2 + LOG_2_PI) / 2).sum(axis=0)) * _WIDENING**k / count
    return target._replace(measure=target.measure * volume)


def _chunks(count: int, size: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), min(count, 1 + count * size // _CHUNK))


def _joined(parts: list[JointTerms]) -> JointTerms:
    return JointTerms(*map(np.concatenate, zip(*parts, strict=True)))


def _worst(misfit: np.ndarray, above: float, most: float) -> np.ndarray:
    order = np.argsort(-misfit, kind="stable")[: int(most)]
    return order[misfit[order] > above]


def _step(terms: JointTerms, target: Target, damping: np.ndarray) -> JointTerms:
    """Make one step of Levenberg and Marquardt's method."""
    (parts, w), weights = terms.at(target.places), np.sqrt(target.shares)
    (n, count, k), root_of_sum = terms.centre.shape, np.sqrt(parts.sum(axis=1))
    parts *= (weights / root_of_sum)[:, None]
    # Single precision is faster, unless its numbers are tiny.
    parts = (parts * (parts > 1e-10)).astype(np.float32)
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
        if not len(rows := rows[~(enough | (abs(gain) < 0.02) | (damping[rows] > 1e3))]):
            break


def _first_guess(fewer: JointTerms | None, target: Target) -> JointTerms:
    """Match the moments, or else split each term along the skewness that it fails to follow."""
    if fewer is None:
        masses = target.shares * target.value + 1e-300
        terms = JointTerms.matching(target.places, masses[:, None], 1e-9)
        fitted = terms.at(target.places)[0][:, 0]
        gain = masses.sum(axis=1) / (target.shares * fitted).sum(axis=1)
        return terms._replace(log_height=terms.log_height + np.log(gain)[:, None])
    parts, w = fewer.at(target.places)
    unexplained = parts * (target.shares * (target.value / parts.sum(axis=1) - 1))[:, None]
    skewness = w * ((w * w).sum(axis=2, keepdims=True).clip(max=100) - w.shape[2] - 2)
    return fewer.halved((skewness * unexplained[:, :, None]).sum(axis=-1), apart=0.55)


def _by_least_squares(
    functions: Functions, n: int, k: int
) -> Iterator[tuple[np.ndarray, JointTerms, np.ndarray]]:
    """For each number of terms, give the points that were fitted, their terms and their misfits."""
    rows, misfit, fewer = np.arange(n), np.zeros(n), None
    for size in _SIZES:
        parameters = size * (k + 1) * (k + 2) // 2
        count = 2 ** int(np.ceil(np.log2(max(_FEWEST_PLACES, _PLACES_PER_PARAMETER * parameters))))
        if fewer is not None:
            most = (_WORK + _WORK_PER_POINT * n) / (count * parameters * (parameters + 60))
            promising = (misfit < 2 * _NEARLY_NORMAL / size) | (k > 3)
            if not len(worst := _worst(misfit * promising, _GOOD_MISFIT, most)):
                return
            rows, fewer = rows[worst], fewer.of_points(worst)
        fitted, misfit = [], np.empty(len(rows))
        for chunk in _chunks(len(rows), count * parameters):
            # The misfit is judged at places that the fit has not seen.
            seen, unseen = _at_random(functions, rows[chunk], 2 * count, k).halves()
            fitted.append(terms := _first_guess(fewer and fewer.of_points(chunk), seen))
            _improve(terms, seen)
            misfit[chunk] = unseen.misfit(terms)
        yield rows, (fewer := _joined(fitted)), misfit


def _in_pieces(target: Target, margins: list[NormalSums]) -> JointTerms:
    """Share each function out among the combinations of terms, and match each piece's moments."""
    n, k, count = target.places.shape
    best = [sums.misfit.clip(_FAIR_MISFIT / 4).argmin(axis=1) for sums in margins]
    for largest in reversed(range(len(SIZES))):
        sizes = [(np.arange(n), own.clip(max=largest)) for own in best]
        used = [(sums.weight[at] > 0).any(axis=0) for sums, at in zip(margins, sizes, strict=True)]
        if math.prod(own.sum() for own in used) <= _MOST_PIECES:
            break
    masses, widths = (target.value * target.measure)[:, None], np.zeros((n, 1, k))
    for j, (sums, at, own) in enumerate(zip(margins, sizes, used, strict=True)):
        weight, centre, width = (part[at][:, own, None] for part in sums[:3])
        logs = np.log(weight / width + 1e-300) - ((target.places[:, [j]] - centre) / width) ** 2 / 2
        shares = special.softmax(np.where(weight > 0, logs, -np.inf), axis=1).clip(1e-30)
        masses = (masses[:, :, None] * shares[:, None]).reshape(n, -1, count)
        widths = (widths[:, :, None] + (width * np.eye(k)[j])[:, None]).reshape(n, -1, k)
    # A piece that has fallen on very few places must not become a spike.
    masses += 1e-100 * masses.max(axis=(1, 2), keepdims=True)
    fewness = ((masses / masses.sum(axis=2, keepdims=True)) ** 2).sum(axis=2, keepdims=True)
    terms = JointTerms.matching(target.places, masses, (fewness**2 + 1e-9) * widths**2 / 4)
    size = terms.log_weight - np.log1p((terms.centre / _REACH) ** 2).sum(axis=-1)
    negligible = size < special.logsumexp(size, axis=1, keepdims=True) + np.log(_LEAST_PIECE)
    return terms._replace(log_height=np.where(negligible, -np.inf, terms.log_height))


def fit_joint(
    functions: Functions, margins: Callable[[np.ndarray], list[NormalSums]], n: int, k: int
) -> tuple[list[Round], np.ndarray]:
    """Fit n functions of k variables. ``margins`` gives some points' sums for each variable alone.

    The results are the points that take each kind of sum, with their terms, and all the misfits.
    """
    rounds, misfit, best = list[Round](), np.full(n, np.inf), np.zeros(n, int)

    def add(points: np.ndarray, terms: JointTerms, own: np.ndarray) -> None:
        better = own < misfit[points]
        misfit[points[better]], best[points[better]] = own[better], len(rounds)
        rounds.append((points, terms))

    for found in _by_least_squares(functions, n, k):
        add(*found)
    points = np.sort(_worst(misfit, _FAIR_MISFIT, _MOST_NUMBERS / _MOST_PIECES / k))
    alone = margins(points) if len(points) else []
    for chunk in _chunks(len(points), _PLACES_FOR_PIECES * _MOST_PIECES // 4) if alone else ():
        target = _at_random(functions, points[chunk], _PLACES_FOR_PIECES, k)
        terms = _in_pieces(target, [NormalSums(*(part[chunk] for part in sums)) for sums in alone])
        add(points[chunk], terms, Target(*(part[..., :256] for part in target)).misfit(terms))
    kept = [(points, terms, best[points] == i) for i, (points, terms) in enumerate(rounds)]
    return [(points[own], terms.of_points(own)) for points, terms, own in kept if own.any()], misfit
