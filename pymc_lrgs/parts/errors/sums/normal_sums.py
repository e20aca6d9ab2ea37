"""Fit sums of a few normals to many positive curves at once.

The misfit is four times the squared Hellinger distance, which is close to the mean square of the
relative error. Where it is least, the error is uncorrelated with a shift or a stretch of the curve,
so it does not add up over many points.
"""

import numpy as np

from pymc_lrgs.inputs.error_form import NormalSums

SIZES = (1, 2, 3, 4, 6, 8, 11)  # the numbers of terms that are tried
GOOD_MISFIT = 1e-4
_STEPS, _PLACES, _MOST_SHAPES = 50, 90, 1500


def bin_shapes(shapes: np.ndarray, steps: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Bin points by the (k, n) numbers that set their curves' shapes, so that each is fitted once.

    The results are each bin's mean shape, as (k, bin), and each point's bin.
    """
    for coarser in 2.0 ** np.arange(40):
        cells = np.floor((shapes.T / (coarser * np.array(steps))).round(6) + 0.5)
        _, own, count = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        if len(count) <= _MOST_SHAPES:
            break
    return np.array([np.bincount(own, each) / count for each in shapes]), own


def places_between(
    low: np.ndarray, high: np.ndarray, peak: np.ndarray, fine: np.ndarray, count: int = _PLACES
) -> tuple[np.ndarray, np.ndarray]:
    """Lay out places that are closest about the peak, with the length that each stands for."""
    ends = np.arcsinh((low - peak) / fine), np.arcsinh((high - peak) / fine)
    warped = np.linspace(*ends, count, axis=1)[..., 0]
    return peak + fine * np.sinh(warped), np.cosh(warped)


def _first_guess(places: np.ndarray, curve: np.ndarray, size: int) -> np.ndarray:
    """Spread terms along each curve. Their log heights, centres and log widths are axis 1."""
    shares = np.cumsum((curve / curve.max(axis=1, keepdims=True)) ** 0.15 + 1e-9, axis=1)
    cuts = np.linspace(0.005, 0.995, 2 * size + 1)
    marks = np.array([np.interp(cuts * s[-1], s, u) for s, u in zip(shares, places, strict=True)])
    centres, spacing = marks[:, 1::2], np.diff(marks[:, ::2], axis=1)
    heights = np.array([np.interp(*row) for row in zip(centres, places, curve, strict=True)])
    widths = spacing * (0.7 if size > 1 else 0.12)
    return np.stack([np.log(0.75 * heights + 1e-9), centres, np.log(widths)], axis=1)


def _evaluate(guess: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each term's value and standard distance, as (curve, term, place)."""
    z = (places[:, None] - guess[:, 1, :, None]) * np.exp(-guess[:, 2, :, None])
    return np.exp((guess[:, 0, :, None] - z * z / 2).clip(-200)), z


def fit_normal_sums(
    places: np.ndarray,
    curve: np.ndarray,
    measure: np.ndarray,
    size: int,
    start: np.ndarray | None = None,
    steps: int = _STEPS,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit sums of ``size`` terms by Levenberg and Marquardt's method, and give their misfits."""
    weights = np.sqrt(measure / (measure * curve).sum(axis=1, keepdims=True))
    target = np.sqrt(curve)

    def misfits(guess: np.ndarray, rows: np.ndarray) -> np.ndarray:
        root_of_sum = np.sqrt(_evaluate(guess, places[rows])[0].sum(axis=1))
        return ((2 * weights[rows] * (root_of_sum - target[rows])) ** 2).sum(axis=1)

    guess = _first_guess(places, curve, size) if start is None else start.copy()
    rows = np.arange(len(places))
    misfit, damping = misfits(guess, rows), np.full(len(rows), 1e-2)
    for _ in range(steps):
        parts, z = _evaluate(guess[rows], places[rows])
        root_of_sum = np.sqrt(parts.sum(axis=1))
        parts *= (weights[rows] / root_of_sum)[:, None]
        jacobian = np.concatenate([parts, parts * z, parts * z * z], axis=1)
        normal = jacobian @ jacobian.swapaxes(1, 2)
        ridge = damping[rows, None] * (np.diagonal(normal, axis1=1, axis2=2) + 1e-5)
        pull = jacobian @ (2 * weights[rows] * (target[rows] - root_of_sum))[..., None]
        step = np.linalg.solve(normal + ridge[:, None] * np.eye(3 * size), pull)
        step = step.reshape(-1, 3, size).clip(-1, 1)
        # Centres move in units of their widths.
        step[:, 1] *= np.exp(guess[rows, 2])
        # Beyond the places, a term could hold any weight unseen.
        centres = guess[rows, 1]
        step[:, 1] = step[:, 1].clip(places[rows, :1] - centres, places[rows, -1:] - centres)
        trial = misfits(guess[rows] + step, rows)
        with np.errstate(divide="ignore", invalid="ignore"):  # a normal error has no misfit at all
            gain = 1 - trial / misfit[rows]
        better = gain > 0
        guess[rows[better]] += step[better]
        misfit[rows[better]] = trial[better]
        damping[rows] = (damping[rows] * np.where(better, 0.3, 5.0)).clip(1e-7)
        settled = (abs(gain) < 1e-3) | (better & (gain < 0.1) & (trial < GOOD_MISFIT / 3))
        if not len(rows := rows[~settled]):
            break
    return guess, misfit


def fit_normals(places: np.ndarray, curve: np.ndarray, measure: np.ndarray) -> NormalSums:
    """Fit (curve, place) arrays with sums of each of ``SIZES``, as (curve, size, term).

    ``measure`` is the weight of each place in the misfit.
    Sizes beyond the first that is good, or that are no better than a smaller one, repeat that.
    """
    shape, rows = (len(places), len(SIZES), SIZES[-1]), np.arange(len(places))
    found = NormalSums(np.zeros(shape), np.zeros(shape), np.ones(shape), np.full(shape[:2], np.inf))
    for k, size in enumerate(SIZES):
        guess, misfit = fit_normal_sums(places[rows], curve[rows], measure[rows], size)
        better = misfit < found.misfit[rows, k]
        own, (log_height, centre, log_width) = rows[better], guess[better].swapaxes(0, 1)
        weight = np.sqrt(2 * np.pi) * np.exp(log_height + log_width)
        for whole, part in zip(found, (weight, centre, np.exp(log_width)), strict=False):
            whole[own, k:, :size] = part[:, None]
        found.misfit[own, k:] = misfit[better, None]
        if not len(rows := rows[found.misfit[rows, k] > GOOD_MISFIT]):
            break
    used = found.weight.any(axis=(0, 1))
    weight, centre, width = (part[..., used] for part in found[:3])
    return NormalSums(weight, centre, width, found.misfit)
