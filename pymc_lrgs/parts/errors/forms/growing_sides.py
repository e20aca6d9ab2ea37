"""Two-sided errors that are lopsided because they grow with the value, as errors in dex do.

Near a measurement their likelihood is that of ``smooth_sides``. They differ far from it: had a
bright object been measured at the survey's limit, it would have had a faint object's error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums, ReadErrors
from pymc_lrgs.parts.errors.description import TwoSided
from pymc_lrgs.parts.errors.forms.smooth_sides import SmoothSides

_LEAST_POWER, _MOST_POWER = 0.25, 3.0
_USUAL_POWERS, _SAME_POWER = (0.5, 1.0), 0.05
_SMALLEST_FACTOR = 1e-6


def _pooled(implied: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """Give the power that the points imply together, and how far one point strays from that.

    ``shares`` are the errors over the values.
    """
    low, median, high = np.quantile(implied, [0.1, 0.5, 0.9])
    if high - low < 2 * _SAME_POWER and median > _LEAST_POWER:
        return float(median), 0.0
    # Rounding makes many sides equal and a few far apart, which misleads a median but not a mean.
    # It matters most where the error is a small share of the value.
    weights = np.minimum(shares, np.quantile(shares, 0.9)) ** 2
    weights, implied = weights / weights.sum(), implied.clip(*np.quantile(implied, [0.01, 0.99]))
    mean = float(weights @ implied)
    # A mean that chance could account for is less safe than the median.
    clear = mean > 3 * np.linalg.norm(weights * (implied - mean))
    return mean if clear else float(median), float(np.sqrt(weights @ (implied - mean) ** 2))


def _power(sides: SmoothSides, values: np.ndarray) -> float:
    """Find the power of the value with which the errors grow, or 0 if they do not.

    Each point's two sides imply a power, and the errors' sizes must bear that out. Rounded
    sides tell it only roughly, so of the usual powers that they allow, the sizes choose one.
    """
    usable = (sides.size > 0) & ~sides.one_sided & ~np.isnan(values)
    positive = usable & (values > 0)
    if positive.sum() < max(3, 0.9 * usable.sum()) or np.ptp(values[positive]) == 0:
        return 0.0
    own, values = sides.rows(positive), values[positive]
    implied, spread = _pooled(values * np.expm1(own.tilt) / own.plus, own.size / values)
    seen = np.polyfit(np.log(values / values.mean()), np.log(own.size), 1)[0]
    if not (_LEAST_POWER < implied < _MOST_POWER and seen > _LEAST_POWER):
        return 0.0
    allowed = [power for power in _USUAL_POWERS if abs(power - implied) < spread + _SAME_POWER]
    return min(allowed, key=lambda power: abs(power - seen), default=implied)


@dataclass(frozen=True, eq=False)
class GrowingSides(ErrorForm):
    """``TwoSided(center="peak")`` for errors that go as a power of the measured value.

    Over repeated measurements the shifted logarithm z is then standard normal.
    """

    reference: np.ndarray  # (n,): the value at which the errors are ``minus`` and ``plus``
    power: float

    @classmethod
    def describes(cls, argument: Any) -> bool:
        return SmoothSides.describes(argument)

    @classmethod
    def read(cls, argument: TwoSided, read: ReadErrors, values: np.ndarray) -> Sequence[ErrorForm]:
        forms: list[ErrorForm] = []
        for form, column in zip(SmoothSides.read(argument, read, values), values.T, strict=True):
            sides = SmoothSides(form.minus, form.plus)
            power, reference = _power(sides, column), np.nan_to_num(column)
            forms.append(cls(sides.minus, sides.plus, reference, power) if power else sides)
        return forms

    def stored(self) -> dict[str, Any]:
        own = {"error_reference": self.reference, "error_power": np.float64(self.power)}
        return self._about_value.stored() | own

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        if not (stored.get("error_smooth") and stored.get("error_power")):
            return None
        minus, plus, reference = (stored[f"error_{n}"] for n in ("minus", "plus", "reference"))
        return cls(minus, plus, reference, float(stored["error_power"]))

    @property
    def _about_value(self) -> SmoothSides:
        """The likelihood, as a function of the true value."""
        return SmoothSides(self.minus, self.plus)

    @property
    def _over_measurements(self) -> SmoothSides:
        """The error's distribution when the true value is fixed."""
        return SmoothSides(self.minus, self.plus, drift=0.0)

    @property
    def _log_mass(self) -> np.ndarray:
        """The log of the likelihood's integral over the true value."""
        return self._about_value.long_tail**2 / 2

    @property
    def is_normal(self) -> np.ndarray:
        return self.minus == self.plus

    def _factor(self, values: np.ndarray) -> np.ndarray:
        """Give the errors at these values over the stated ones. A negative one keeps its own."""
        known = (self.reference > 0) & ~np.isnan(values)
        ratio = np.divide(values, self.reference, out=np.ones(values.shape), where=known)
        ratio = ratio.clip(_SMALLEST_FACTOR)
        # An error that outgrew its value would let an object pass any limit.
        return np.where(ratio > 1, ratio ** min(self.power, 1.0), ratio.clip(max=1) ** self.power)

    def moved_to(self, values: np.ndarray) -> Self:
        factor = self._factor(values)
        return replace(self, minus=factor * self.minus, plus=factor * self.plus)

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        if limit:
            return self._over_measurements.normal_sums(values, log, limit)
        sums = self._about_value.normal_sums(values, log, limit)
        return sums._replace(weight=sums.weight * np.exp(self._log_mass)[:, None, None])

    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._about_value.log_likelihood(truth, values) + self._log_mass

    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._about_value.z_score(truth, values)

    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Find by bisection the value whose own error, at these deviates, leads to the truth."""
        error = self.size * self._over_measurements.quantile(deviates)
        logs, step = np.log(np.where(truth > 0, truth, 1.0)), 16.0
        for _ in range(50):
            values, step = np.exp(logs), step / 2
            logs = logs + step * np.sign(truth - values - self._factor(values) * error)
        return np.where((truth > 0) & (self.reference > 0), np.exp(logs), truth - error)
