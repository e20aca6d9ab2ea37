"""Errors whose distribution does not depend on the true value, and their sums of normals.

The error e is the true value less the measured one. A detection's likelihood is the density of e.
A limit L is passed when the true value is beyond L + e, so it takes the density of that place.
"""

from abc import abstractmethod
from dataclasses import astuple
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums
from pymc_lrgs.parts.errors.sums.normal_sums import bin_shapes, fit_normals, places_between

MOST_LOPSIDED = np.log(100.0)
_SIGMAS, _SPILL = 5.5, 0.2
# A faint flux's likelihood is followed down to this many e-folds below its error.
_DEPTH = 25.0
_FAR_SIGMAS = 25.0


class AdditiveError(ErrorForm):
    """A subclass gives the distribution of e / ``size``, whose shape may depend on ``tilt`` alone.

    Any further fields must be single numbers.
    """

    @abstractmethod
    def at(self, z: np.ndarray | float) -> np.ndarray:
        """Give the error that is z sigma from the value. ``z = 1`` is the top of the error bar."""

    @abstractmethod
    def deviate(self, e: np.ndarray) -> np.ndarray:
        """Invert `at`."""

    @abstractmethod
    def log_density(self, e: np.ndarray) -> np.ndarray:
        """Give the log density of the error, in units of ``size``."""

    def tail(self, e: np.ndarray, sign: float) -> np.ndarray:
        """Give the chance of an error above e if ``sign`` is 1, or below it if ``sign`` is -1."""
        return special.ndtr(-sign * self.deviate(e))

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        """Give the errors whose ranks are those of these standard normal deviates."""
        return self.at(deviates)

    @cached_property
    def tilt(self) -> np.ndarray:
        """The logarithm of plus / minus, kept within what a sum of normals can follow."""
        tilt = np.log(self.plus + 1e-300) - np.log(self.minus + 1e-300)
        return tilt.clip(-MOST_LOPSIDED, MOST_LOPSIDED)

    @property
    def skew(self) -> np.ndarray:
        """About how many sigma the density's peak lies below the value."""
        return np.zeros(self.size.shape)

    @property
    def long_tail(self) -> np.ndarray:
        """How much longer the upper tail is than a normal one, or if negative the lower tail."""
        return np.zeros(self.size.shape)

    def _error(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (truth - values) / np.where(self.size > 0, self.size, 1.0)

    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.log_density(self._error(truth, values)) - np.log(self.size)

    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.deviate(self._error(truth, values))

    def probit_above(self, truth: np.ndarray, limits: np.ndarray) -> np.ndarray:
        above, below = (self.tail(self._error(truth, limits), sign) for sign in (1, -1))
        return np.sign(above - below) * special.ndtri(np.minimum(above, below).clip(1e-300))

    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        return truth - self.size * self.quantile(deviates)

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Fit each distinct shape once, and then move and stretch its sums to each point."""
        ratio = self.ratio(values) * log
        shapes, own = _distinct(self.tilt, ratio)
        settings = astuple(self)[2:]
        found = _fit_shapes(type(self), settings, shapes.round(9).tobytes(), log, limit and log)
        return self.in_place(NormalSums(*(part[own] for part in found)), values, ratio, log, limit)

    def ratio(self, values: np.ndarray) -> np.ndarray:
        """Give the values in units of ``size``."""
        # A limit may lie any distance below zero, and beyond this its sums weigh nothing.
        return np.maximum(values / self.size, -self.at(_FAR_SIGMAS))

    def in_place(
        self, sums: NormalSums, values: np.ndarray, ratio: np.ndarray, log: bool, limit: bool
    ) -> NormalSums:
        """Move and stretch sums that were fitted to `shape_curves` to these values."""
        weight, centre, width, misfit = sums
        origin, unit, mass = values, self.size, np.ones(len(values))
        if log:
            origin, unit, log_peak = _log_coordinates(self, ratio)
            origin, unit = (origin + np.log(self.size)) / np.log(10), unit / np.log(10)
            # A limit's weights add up to the chance that its random place is positive.
            mass = self.tail(-ratio, 1) if limit else np.exp(log_peak) * unit / self.size
        if limit or not log:
            weight = weight / weight.sum(axis=-1, keepdims=True)
        origin, unit, mass = (each[:, None, None] for each in (origin, unit, mass))
        return NormalSums(mass * weight, origin + unit * centre, unit * width, misfit)


def _log_coordinates(
    shape: AdditiveError, ratio: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find an origin and a unit for log(true / size), in which the likelihood peaks near zero.

    ``ratio`` is the measured value over its size. The third array is that peak's log height.
    """
    depth = shape.deviate(-ratio).clip(0, 30)
    above = shape.at(np.hypot(depth, 1)) - shape.at(depth)
    unit = np.log1p(above / np.maximum(ratio, above))
    return np.log(ratio.clip(0) + above) - unit, unit, -(depth**2) / 2


@lru_cache(32)
def _fit_shapes(
    kind: type[AdditiveError], settings: tuple[float, ...], packed: bytes, log: bool, limit: bool
) -> NormalSums:
    """Fit sums of normals to the curves of some tilts and ratios, which come as hashable bytes."""
    tilt, ratio = np.frombuffer(packed).reshape(2, -1, 1)
    shape = kind(np.ones(tilt.shape), np.exp(tilt), *settings)
    return fit_normals(*shape_curves(shape, ratio, log, limit))


def shape_curves(
    shape: AdditiveError, ratio: np.ndarray, log: bool, limit: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the places, curves and measures to fit, for errors and ratios that are (shape, 1)."""
    # The curve is sharpest on the short side of its peak.
    top = -shape.skew.clip(-2, 2)
    peak = shape.at(top)
    fine = np.minimum(1.0, np.minimum(shape.at(top + 1) - peak, peak - shape.at(top - 1)))
    low, high = shape.at(-_SIGMAS) - fine, shape.at(_SIGMAS) + fine
    # The wide normals of a long tail must not spill over the short side unseen.
    spill = _SPILL * (high - low) * np.tanh(shape.long_tail)
    below, above = spill.clip(0), -spill.clip(None, 0)
    if not log:
        places, measure = places_between(low - below, high + above, peak, fine)
        return places, np.exp(shape.log_density(places)), measure
    # In the logarithm, a faint value's likelihood is a long plateau that ends in a peak.
    origin, unit, log_peak = _log_coordinates(shape, ratio)
    high = ratio + above + shape.at(np.hypot(np.sqrt(-2 * log_peak), _SIGMAS))
    bright = np.log(np.maximum(ratio + peak, np.exp(origin - 2 * unit)))
    low = np.log((ratio + low - below).clip(np.exp(-_DEPTH)))
    high = np.log(high) + unit * fine / 2
    start, end, middle = ((mark - origin) / unit for mark in (low, high, bright))
    places, measure = places_between(start, end, middle * (ratio > 1), fine)
    logs = origin + unit * places
    curve = shape.log_density(np.exp(logs) - ratio) - log_peak + limit * unit * places
    # The flat part is long, and matters less the further down it lies.
    taper = 1.0 if limit else np.hypot(1.0, (np.minimum(origin, 0) - logs).clip(0))
    return places, np.exp(curve.clip(-400)), measure / taper


def _distinct(tilt: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bin the points by shape, and give each bin's mean shape and each point's bin."""
    # Shapes change ever less as the ratio grows, so the bins are even in this bounded stand-in.
    bright = np.where(ratio > 5, 10 - 25 / ratio.clip(5), ratio)
    (tilt, bright), own = bin_shapes(np.array([tilt, bright]), steps=[0.02, 0.04])
    return np.array([tilt, np.where(bright > 5, 25 / (10 - bright).clip(1e-4), bright)]), own
