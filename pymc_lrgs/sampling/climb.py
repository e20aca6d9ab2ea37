"""Find where a curve or traced variables should start, and how wide their posterior is there.

A user's parameters may be in any units, and those or a pilot fit may lie far from the answer. So
they climb to a mode, and the curvature there makes the elliptical move's first reference.
"""

import numpy as np
from scipy import optimize

from ..kernels.moves.ellipse import ANY_UNITS, EllipticalMove, widths_along

_STARTS, _MOST_STARTS = 3, 30  # the second number counts those that are impossible
_ROUNDS, _MOST_STEPS = 4, 60
_WALL = 1e30  # stands for an impossible place, since the optimiser needs numbers


class _Hill:
    """A move's log density, as a function of the coordinates that climb."""

    def __init__(self, move: EllipticalMove) -> None:
        begin, self._logp = move.target
        begin()
        self.position, self.places = move.ellipse.position, move.climbing

    def __call__(self, place: np.ndarray) -> float:
        self.position[self.places] = place
        return self._logp()

    def _axes_at(self, place: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Scale each column to about one sigma."""
        return axes * widths_along(self, place, axes, ANY_UNITS)

    def climb(self, place: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the height and the place of a mode. Each round starts by finding the units anew."""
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
        return height, place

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


def climb(
    move: EllipticalMove, rng: np.random.Generator, reach: np.ndarray, jitter: bool
) -> np.ndarray:
    """Take the chain to a mode, and return a Cholesky factor for the position's covariance.

    If its start is impossible, or with ``jitter``, other starts are tried too, and the highest mode
    is taken. Those move the leading coordinates by up to their ``reach``.
    """
    hill, modes = _Hill(move), []
    start = hill.position[hill.places].copy()
    reach = np.pad(reach, (0, len(start) - len(reach)))
    with np.errstate(all="ignore"):
        for attempt in range(_MOST_STARTS):
            place = start + reach * rng.uniform(-1, 1, len(start)) * (attempt > 0)
            if np.isfinite(hill(place)):
                modes.append(hill.climb(place))
            if len(modes) >= (_STARTS if jitter else 1):
                break
        if not modes:
            raise ValueError(
                "The model is impossible where your variables start, and at every place that was "
                "tried near there. A Curve's function must be defined out to about six errors "
                "beyond each x. Correct it, or give its variables an initval."
            )
        best = max(modes, key=lambda mode: mode[0])[1]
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
