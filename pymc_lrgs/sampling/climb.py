"""Find where a curve or traced variables should start, and how wide their posterior is there.

A user's parameters may be in any units, and those or a pilot fit may lie far from the answer. So
they climb to a mode, and the curvature there makes the elliptical move's first reference.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_lrgs.mcmc.moves.ellipse import TRIES_IN_ANY_UNITS, EllipticalMove, widths_along

_SCREENED, _SCANNED = 64, 128  # places tried across the whole prior, and along each coordinate
_OTHER_STARTS, _MOST_SCANS = 2, 3
_CLEARLY_HIGHER = 1.0  # in log density
_DEEP = -1e9  # a log density below which rounding begins to hide the gradient
_ROUNDS, _MOST_STEPS = 4, 60
_WALL = 1e30  # stands for an impossible place, since the optimiser needs numbers


class _Mode(NamedTuple):
    height: float
    place: np.ndarray


def _height(mode: _Mode) -> float:
    return mode.height


def _prior_quantiles(shares: np.ndarray) -> np.ndarray:
    """Give rough quantiles of a prior of unit width. If it is uniform, they fall evenly."""
    return special.logit(shares) / np.sqrt(2)


class _Hill:
    """A move's log density, as a function of the coordinates that climb."""

    def __init__(self, move: EllipticalMove) -> None:
        begin, self._logp = move.target
        begin()
        self.position, self.places = move.ellipse.position, move.optimised_coordinates

    def __call__(self, place: np.ndarray) -> float:
        self.position[self.places] = place
        return self._logp()

    def _axes_at(self, place: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Scale each column to about one sigma."""
        return axes * widths_along(self, place, axes, TRIES_IN_ANY_UNITS)

    def _crawl(self, place: np.ndarray) -> np.ndarray:
        """Go uphill by Nelder and Mead's method, which only compares heights."""
        simplex = np.vstack([place, place + np.diag(0.1 * abs(place) + 1)])
        return optimize.minimize(
            lambda place: np.nan_to_num(-self(place), nan=np.inf),
            place,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "maxfev": 2 * _MOST_STEPS * len(place)},
        ).x

    def climb(self, place: np.ndarray) -> _Mode:
        """Go up to a mode. Each round starts by finding the units anew."""
        for _ in range(_ROUNDS):
            if self(place) < _DEEP:
                place = self._crawl(place)
        height = self(place)
        for _ in range(_ROUNDS):
            axes = self._axes_at(place, np.eye(len(place)))
            found = optimize.minimize(
                lambda step, place, axes, height: min(height - self(place + axes @ step), _WALL),
                np.zeros(len(place)),
                (place, axes, height),
                "BFGS",
                options={"gtol": 0.02, "eps": 1e-5, "maxiter": _MOST_STEPS},
            )
            if found.fun < 0:
                place, height = place + axes @ found.x, height - found.fun
            if not found.fun < -1:
                break
        return _Mode(height, place)

    def heights(self, places: np.ndarray) -> np.ndarray:
        return np.nan_to_num([self(place) for place in places], nan=-np.inf, neginf=-np.inf)

    def climb_from_highest(self, places: np.ndarray, heights: np.ndarray) -> list[_Mode]:
        highest = np.argsort(-heights)[:_OTHER_STARTS]
        return [self.climb(places[k]) for k in highest if np.isfinite(heights[k])]

    def other_peaks(self, mode: _Mode, scans: np.ndarray) -> list[_Mode]:
        """Move one coordinate at a time through its row of ``scans``, and climb from any peaks.

        That finds a narrow feature, such as an emission line, once the rest is about right.
        """
        places, heights = [], []
        for k, scan in enumerate(scans):
            own = np.searchsorted(scan, mode.place[k])
            line = np.tile(mode.place, (len(scan) + 1, 1))
            line[:, k] = np.insert(scan, own, mode.place[k])
            along = self.heights(line)
            is_peak = np.r_[False, (along[1:-1] > along[:-2]) & (along[1:-1] > along[2:]), False]
            is_peak[own] = False
            places.append(line[is_peak])
            heights.append(along[is_peak])
        return self.climb_from_highest(np.concatenate(places), np.concatenate(heights))

    def covariance(self, place: np.ndarray) -> np.ndarray:
        """Invert the curvature, twice, since the first set of axes may lie across a ridge."""
        axes = np.eye(len(place))
        for _ in range(2):
            axes = self._axes_at(place, axes)
            steps, peak = axes.T / 2, self(place)
            falls = np.zeros(axes.shape)
            for i, j in zip(*np.tril_indices(len(place)), strict=True):
                step = steps[i] + steps[j] * (i != j)
                falls[i, j] = falls[j, i] = 4 * (2 * peak - self(place + step) - self(place - step))
            own = np.diag(falls)
            curvature = (falls - own - own[:, None]) / 2
            np.fill_diagonal(curvature, own)
            if not np.isfinite(curvature).all():
                break
            sizes, turn = np.linalg.eigh(curvature)
            axes = axes @ turn / np.sqrt(sizes.clip(1e-6))
        axes = self._axes_at(place, axes)
        return axes @ axes.T


def _search(
    hill: _Hill, start: np.ndarray, reach: np.ndarray, rng: np.random.Generator, widely: bool
) -> np.ndarray:
    """Give the place of the highest mode that is found."""
    count = len(reach)
    modes = [hill.climb(start)] if np.isfinite(hill(start)) else []
    if count and (widely or not modes):
        places = np.tile(start, (_SCREENED, 1))
        places[:, :count] += reach * _prior_quantiles(rng.uniform(size=(_SCREENED, count)))
        modes += hill.climb_from_highest(places, hill.heights(places))
    if not modes:
        raise ValueError(
            "The model is impossible where your variables start, and at every place that was "
            "tried near there. Give them an initval, or check their priors. A Curve's function "
            "must be defined out to about six errors beyond each x."
        )
    best = max(modes, key=_height)
    for _ in range(_MOST_SCANS if count and widely else 0):
        shares = (np.arange(_SCANNED) + rng.uniform(size=(count, 1))) / _SCANNED
        scans = start[:count, None] + reach[:, None] * _prior_quantiles(shares)
        before, best = best, max([best, *hill.other_peaks(best, scans)], key=_height)
        if best.height < before.height + _CLEARLY_HIGHER:
            break
    if best.height < _DEEP:
        raise ValueError(
            "The relation stays far from the data wherever it was tried. Give your variables an "
            "initval near the answer, or priors that are centred there."
        )
    return best.place


def climb(
    move: EllipticalMove, rng: np.random.Generator, reach: np.ndarray, jitter: bool
) -> np.ndarray:
    """Take the chain to a mode, and return a Cholesky factor for the position's covariance.

    If its start is impossible, or with ``jitter``, other starts are tried too, and the highest mode
    is taken. Those spread the leading coordinates over priors whose widths are ``reach``.
    """
    hill = _Hill(move)
    with np.errstate(all="ignore"):
        best = _search(hill, hill.position[hill.places].copy(), reach, rng, jitter)
        found = hill.covariance(best)
    hill(best)
    # What did not climb keeps the shape that its own move expects.
    axes = move.expected_chol()
    rest = np.setdiff1d(range(len(axes)), hill.places)
    axes[:, rest] *= move.conditional_widths(0.1 * axes[:, rest]) * 0.1
    cov = np.zeros(axes.shape)
    cov[np.ix_(rest, rest)] = axes[np.ix_(rest, rest)] @ axes[np.ix_(rest, rest)].T
    cov[np.ix_(hill.places, hill.places)] = found
    sd = np.sqrt(np.diag(cov))
    return sd[:, None] * np.linalg.cholesky(cov / sd / sd[:, None] + 1e-14 * np.eye(len(sd)))
