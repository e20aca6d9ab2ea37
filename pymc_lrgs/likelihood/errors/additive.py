"""What a two-sided error, or any error under ``log=``, says of a true value, as a sum of normals.

The error e is the true value less the measured one. A detection's likelihood is the density of e.
A limit L is passed when the true value is beyond L + e, so it takes the density of that threshold.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from .normal_sums import Normals, fit_normals

_MOST_LOPSIDED = np.log(100.0)
_SIGMAS, _PLACES, _SPILL = 5.5, 90, 0.2
# A faint flux's likelihood is followed down to this many e-folds below its error.
_DEPTH = 25.0
_MOST_SHAPES = 1500


@dataclass(frozen=True)
class ErrorShape:
    """The distribution of e, in units of the mean of its two sides."""

    tilt: np.ndarray  # log(plus / minus)
    median: bool

    @classmethod
    def of(cls, minus: np.ndarray, plus: np.ndarray, median: bool) -> "ErrorShape":
        tilt = np.log(plus + 1e-300) - np.log(minus + 1e-300)
        return cls(tilt.clip(-_MOST_LOPSIDED, _MOST_LOPSIDED), median)

    def side(self, sign: np.ndarray | float) -> np.ndarray:
        return 2 * special.expit(np.where(sign < 0, -self.tilt, self.tilt))

    @property
    def _gain(self) -> np.ndarray:
        """Of the log-normal, at its median."""
        return self.side(1.0) / special.exprel(self.tilt)

    def at(self, z: np.ndarray | float) -> np.ndarray:
        """The error that lies z sides from the value."""
        return self._gain * z * special.exprel(self.tilt * z) if self.median else self.side(z) * z

    def deviate(self, e: np.ndarray) -> np.ndarray:
        """The inverse of ``at``."""
        if not self.median:
            return e / self.side(e)
        tilt = np.where(abs(self.tilt) > 1e-9, self.tilt, 1e-9)
        return (np.log1p((tilt * e / self._gain).clip(-1 + 1e-15)) / tilt).clip(-1e3, 1e3)

    def log_density(self, e: np.ndarray) -> np.ndarray:
        z = self.deviate(e)
        stretch = np.log(self._gain) + self.tilt * z if self.median else 0.0
        return -z * z / 2 - stretch - np.log(2 * np.pi) / 2

    def tail(self, e: np.ndarray, sign: float) -> np.ndarray:
        """The chance of an error above e if ``sign`` is 1, or below it if it is -1."""
        z = self.deviate(e)
        outer = special.ndtr(-abs(z)) * (1.0 if self.median else self.side(z))
        return np.where((z < 0) == (sign < 0), outer, 1 - outer)

    def draw(self, normal: np.ndarray) -> np.ndarray:
        """From standard normal draws."""
        if self.median:
            return self.at(normal)
        sign = np.where(special.ndtr(normal) < self.side(-1.0) / 2, -1.0, 1.0)
        return self.at(-sign * special.ndtri(special.ndtr(-sign * normal) / self.side(sign)))


def _log_frame(shape: ErrorShape, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origin and unit of log(true / error) that put the curve near zero, and its log height."""
    depth = shape.deviate(-ratio).clip(0, 30)
    above = shape.at(np.hypot(depth, 1)) - shape.at(depth)
    unit = np.log1p(above / np.maximum(ratio, above))
    return np.log(ratio.clip(0) + above) - unit, unit, -(depth**2) / 2


def _grid(
    low: np.ndarray, high: np.ndarray, peak: np.ndarray, fine: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Places that are closest about the peak, and the length that each stands for."""
    ends = np.arcsinh((low - peak) / fine), np.arcsinh((high - peak) / fine)
    warped = np.linspace(*ends, _PLACES, axis=1)[..., 0]
    return peak + fine * np.sinh(warped), np.cosh(warped)


@lru_cache(32)
def _fit_shapes(packed: bytes, median: bool, log: bool, threshold: bool) -> Normals:
    tilt, ratio = np.frombuffer(packed).reshape(2, -1, 1)
    shape = ErrorShape(tilt, median)
    # The curve is sharpest on the short side of its peak.
    top = -tilt.clip(-2, 2) * median
    peak = shape.at(top)
    fine = np.minimum(1.0, np.minimum(shape.at(top + 1) - peak, peak - shape.at(top - 1)))
    low, high = shape.at(-_SIGMAS) - fine, shape.at(_SIGMAS) + fine
    # The wide normals of a long tail must not spill over the short side unseen.
    spill = _SPILL * (high - low) * median * np.tanh(tilt)
    below, above = spill.clip(0), -spill.clip(None, 0)
    if not log:
        places, measure = _grid(low - below, high + above, peak, fine)
        return fit_normals(places, np.exp(shape.log_density(places)), measure)
    origin, unit, height = _log_frame(shape, ratio)
    high = ratio + above + shape.at(np.hypot(np.sqrt(-2 * height), _SIGMAS))
    bright = np.log(np.maximum(ratio + peak, np.exp(origin - 2 * unit)))
    marks = (
        np.log((ratio + low - below).clip(np.exp(-_DEPTH))),
        np.log(high) + unit * fine / 2,
        bright,
    )
    start, end, middle = ((mark - origin) / unit for mark in marks)
    places, measure = _grid(start, end, middle * (ratio > 1), fine)
    logs = origin + unit * places
    curve = shape.log_density(np.exp(logs) - ratio) - height + threshold * unit * places
    # The flat part is long, and matters less the further down it lies.
    taper = 1.0 if threshold else np.hypot(1.0, (np.minimum(origin, 0) - logs).clip(0))
    return fit_normals(places, np.exp(curve.clip(-400)), measure / taper)


def _distinct(tilt: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shapes that stand for those near them, and each row's. To use their means leaves no bias."""
    bright = np.where(ratio > 5, 10 - 25 / ratio.clip(5), ratio)
    for step in 0.04 * 2.0 ** np.arange(20):
        cells = np.floor(np.column_stack([2 * tilt, bright]) / step + 0.5)
        _, own, count = np.unique(cells @ [1e7, 1], return_inverse=True, return_counts=True)
        if len(count) <= _MOST_SHAPES:
            break
    tilt, bright = (np.bincount(own, each) / count for each in (tilt, bright))
    return np.array([tilt, np.where(bright > 5, 25 / (10 - bright).clip(1e-4), bright)]), own


def as_normals(
    values: np.ndarray,
    minus: np.ndarray,
    plus: np.ndarray,
    median: bool,
    log: bool,
    threshold: bool,
) -> Normals:
    """Fits (row, size, component) in the units of the fit, for errors that are not zero.

    A likelihood is a density in the table's units. A threshold's weights add up to the chance that
    it exists, which under ``log`` is that it is positive.
    """
    size, shape = (minus + plus) / 2, ErrorShape.of(minus, plus, median)
    ratio = values / size if log else np.zeros(len(values))
    shapes, own = _distinct(shape.tilt, ratio)
    found = _fit_shapes(shapes.round(9).tobytes(), median, log, threshold and log)
    weight, centre, width, misfit = (part[own] for part in found)
    origin, unit, mass = values, size, np.ones(len(values))
    if log:
        origin, unit, height = _log_frame(shape, ratio)
        origin, unit = (origin + np.log(size)) / np.log(10), unit / np.log(10)
        mass = shape.tail(-ratio, 1) if threshold else np.exp(height) * unit / size
    if threshold or not log:
        weight = weight / weight.sum(axis=-1, keepdims=True)
    origin, unit, mass = (each[:, None, None] for each in (origin, unit, mass))
    return Normals(mass * weight, origin + unit * centre, unit * width, misfit)
