"""``TwoSided(center="peak")``, for bars that are lopsided because errors grow with the value.

Errors in dex that are printed in linear units are an example. The bar runs from y - minus to y +
plus about the measured value y, and both of its sides go as a power of y:

    (minus, plus) at y  =  (minus, plus) at the reference value, times (y / reference)^power.

Let t be the true value, s = (minus + plus) / 2 and λ = log(plus / minus). Define a z-score z by

    (t - y) / s = g (exp(λ z) - 1) / λ,

where g = λ plus / (s (exp(λ) - 1)) makes z = -1 and 1 at the ends of the bar. Over repeated
measurements of one t, z is taken to be standard normal, and

    p(y | t) = φ(z) / (g s).

φ is the standard normal density, and 1 / (g s) stands for the Jacobian |dz / dy|. All this is exact
for errors in dex: there t = y exp(λ z) and g s = λ y. At other powers the Jacobian is approximate.

In the code s is ``rough_sd``, λ is ``log_asymmetry``, and y is ``values``. A bar is ``one_sided``
if one of its sides is zero, or nearly so.

`SmoothSides` has the same z, and the density ∝ φ(z) in t. Since dt/dz = g s exp(λ z), the integral
of p(y | t) over t is exp(λ² / 2). So this likelihood is that of `SmoothSides` times exp(λ² / 2).
The two forms differ in the error that a point would have had at another value, such as a survey's
limit. Here that error follows the power law, whereas `SmoothSides` keeps the point's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums, ReadErrors
from pymc_lrgs.parts.errors.description import TwoSided
from pymc_lrgs.parts.errors.forms.smooth_sides import SmoothSides

# The powers of counts, and of errors in dex.
_USUAL_POWERS = (0.5, 1.0)
# Halfway from errors that do not grow to those of counts. Below it, they are taken not to grow.
_LEAST_POWER = 0.25
# By convention, sides that imply a power above this are lopsided for some other reason.
_MOST_POWER = 3.0
# By convention, powers that differ by less than this are the same.
_SAME_POWER = 0.05
# A power of the value makes sense only if nearly all the values are positive: this share of them.
_LEAST_POSITIVE_SHARE = 0.9
# A line through fewer points says nothing.
_FEWEST_POINTS = 3
# A mean is clearly positive at the conventional three standard errors.
_CLEAR_SIGMAS = 3
# The least y / reference that is used, so that errors stay positive even at y ≤ 0.
_LEAST_RATIO = 1e-6
# A simulated value is sought within this many e-folds of the truth, or about 7 dex.
_SEARCH_E_FOLDS = 16.0
# That many halvings reach the precision of a float.
_BISECTIONS = 50


def _pooled_power(implied: np.ndarray, relative_errors: np.ndarray) -> tuple[float, float]:
    """Combine the powers that the points imply into one. Also give their standard deviation.

    1. If the central 80% span less than 2 ``_SAME_POWER``, and their median exceeds
       ``_LEAST_POWER``, give the median, with a standard deviation of 0.
    2. Otherwise give a weighted mean, if that is over ``_CLEAR_SIGMAS`` standard errors above 0.
    3. Otherwise give the median.
    """
    low, median, high = np.quantile(implied, [0.1, 0.5, 0.9])
    points_agree = high - low < 2 * _SAME_POWER
    if points_agree and median > _LEAST_POWER:
        return float(median), 0.0

    # Rounding makes many sides equal and a few far apart, which misleads a median but not a mean.
    # It matters most where the relative error is small, so those points weigh less. The weights
    # and the powers are winsorised, so that no few points decide.
    weights = np.minimum(relative_errors, np.quantile(relative_errors, 0.9)) ** 2
    weights = weights / weights.sum()
    lowest, highest = np.quantile(implied, [0.01, 0.99])
    implied = implied.clip(lowest, highest)
    mean = float(weights @ implied)
    standard_deviation = float(np.sqrt(weights @ (implied - mean) ** 2))
    standard_error = np.linalg.norm(weights * (implied - mean))

    power = mean if mean > _CLEAR_SIGMAS * standard_error else float(median)
    return power, standard_deviation


def _estimate_power(sides: SmoothSides, values: np.ndarray) -> float:
    """Find the power of the value with which the errors grow, or 0 if they do not.

    There are two estimates. Within one point's bar the local error is dt/dz, so its sides imply

        d log(dt/dz) / d log t  at t = y,   which is   y (exp(λ) - 1) / plus.

    Pooled over the points, that is ``implied``. Across the points, ``slope`` is the regression of
    log s on log y. The errors are taken to grow only if both exceed ``_LEAST_POWER``, and
    ``implied`` is below ``_MOST_POWER``.

    Rounded sides tell the power only roughly. So if any of ``_USUAL_POWERS`` is within the points'
    spread (plus ``_SAME_POWER``) of ``implied``, the one nearest ``slope`` is preferred.
    """
    usable = (sides.rough_sd > 0) & ~sides.one_sided & ~np.isnan(values)
    positive = usable & (values > 0)
    too_few = positive.sum() < max(_FEWEST_POINTS, _LEAST_POSITIVE_SHARE * usable.sum())
    if too_few or np.ptp(values[positive]) == 0:
        return 0.0
    sides = sides.of_points(positive)
    values = values[positive]

    by_point = values * np.expm1(sides.log_asymmetry) / sides.plus
    implied, spread = _pooled_power(by_point, relative_errors=sides.rough_sd / values)
    slope = np.polyfit(np.log(values / values.mean()), np.log(sides.rough_sd), 1)[0]
    if not (_LEAST_POWER < implied < _MOST_POWER and slope > _LEAST_POWER):
        return 0.0
    allowed = [power for power in _USUAL_POWERS if abs(power - implied) < spread + _SAME_POWER]
    return min(allowed, key=lambda power: abs(power - slope), default=implied)


@dataclass(frozen=True, eq=False)
class GrowingSides(ErrorForm):
    """One variable's errors. The methods take y to be the value at which the bar is stated."""

    reference: np.ndarray  # (n,): the value at which the errors are ``minus`` and ``plus``
    power: float

    @classmethod
    def describes(cls, argument: Any) -> bool:
        """Accept ``TwoSided(center="peak")``. Only `read` can tell whether the errors grow."""
        return SmoothSides.describes(argument)

    @classmethod
    def read(cls, argument: TwoSided, read: ReadErrors, values: np.ndarray) -> Sequence[ErrorForm]:
        """Give this form to the columns whose errors grow, and `SmoothSides` to the others."""
        forms: list[ErrorForm] = []
        for sides, column in zip(SmoothSides.read(argument, read, values), values.T, strict=True):
            assert isinstance(sides, SmoothSides)
            power = _estimate_power(sides, column)
            if power:
                reference = np.nan_to_num(column)
                forms.append(cls(sides.minus, sides.plus, reference=reference, power=power))
            else:
                forms.append(sides)
        return forms

    def stored(self) -> dict[str, Any]:
        """Give the arrays that a result saves: those of `SmoothSides`, and the power law's."""
        growth = {"error_reference": self.reference, "error_power": np.float64(self.power)}
        return self._given_value.stored() | growth

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or give None if the arrays are those of another form."""
        if not (stored.get("error_smooth") and stored.get("error_power")):
            return None
        return cls(
            minus=stored["error_minus"],
            plus=stored["error_plus"],
            reference=stored["error_reference"],
            power=float(stored["error_power"]),
        )

    @property
    def _given_value(self) -> SmoothSides:
        """The likelihood as a function of t, for a fixed y, scaled to an integral of 1."""
        return SmoothSides(self.minus, self.plus)

    @property
    def _given_truth(self) -> SmoothSides:
        """The error's distribution over repeated measurements of a fixed t."""
        return SmoothSides(self.minus, self.plus, z_is_standard=True)

    @property
    def _log_integral(self) -> np.ndarray:
        """log ∫ p(y | t) dt = λ² / 2. It is 0 if a side is zero, where a split normal is used."""
        return self._given_value.tail_asymmetry**2 / 2

    @property
    def is_normal(self) -> np.ndarray:
        return self.minus == self.plus

    def _growth(self, values: np.ndarray) -> np.ndarray:
        """Give (y / reference)^power at these y, or 1 if the reference is not positive.

        Above the reference the power is capped at 1. Otherwise the error would outgrow the value,
        and a very large measurement would be compatible with a small t.
        """
        known = (self.reference > 0) & ~np.isnan(values)
        ratio = np.divide(values, self.reference, out=np.ones(values.shape), where=known)
        ratio = ratio.clip(_LEAST_RATIO)
        above_reference = ratio ** min(self.power, 1.0)
        below_reference = ratio.clip(max=1) ** self.power
        return np.where(ratio > 1, above_reference, below_reference)

    def moved_to(self, values: np.ndarray) -> Self:
        """Give the errors that the points would have had, had they been measured at ``values``."""
        growth = self._growth(values)
        return replace(self, minus=growth * self.minus, plus=growth * self.plus)

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Fit sums of normals to p(y | t), or with ``limit`` to the derivative of P(y > L | t).

        For a limit, ``values`` is the limit L, and the derivative is with respect to t. P is a
        probability over repeated measurements, so it has z ~ N(0, 1). With ``log``, the normals are
        in log10 t.
        """
        if limit:
            return self._given_truth.normal_sums(values, log, limit)
        sums = self._given_value.normal_sums(values, log, limit)
        return sums._replace(weight=sums.weight * np.exp(self._log_integral)[:, None, None])

    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give log p(y | t)."""
        return self._given_value.log_likelihood(truth, values) + self._log_integral

    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give z = log(1 + λ (t - y) / (g s)) / λ."""
        return self._given_value.z_score(truth, values)

    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Draw an error at the reference, and solve t = y + growth(y) error by bisecting log y.

        The error is t - y, taken at the quantile Φ(deviates) for standard normal ``deviates``.
        Where t or the reference is not positive the power law does not apply, and y = t - error.
        """
        error = self.rough_sd * self._given_truth.quantile(deviates)
        log_values = np.log(np.where(truth > 0, truth, 1.0))
        step = _SEARCH_E_FOLDS
        for _ in range(_BISECTIONS):
            step /= 2
            values = np.exp(log_values)
            shortfall = truth - values - self._growth(values) * error
            log_values = log_values + step * np.sign(shortfall)
        grows = (truth > 0) & (self.reference > 0)
        return np.where(grows, np.exp(log_values), truth - error)
