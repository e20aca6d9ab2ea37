"""A normal error whose variance is taken at the true value, such as the square root of a count."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums, ReadErrors
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.description import Proportional
from pymc_lrgs.parts.errors.forms.faint_rows import ROUNDING, restated
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.sums.normal_sums import bin_shapes, fit_normals, places_between

# A curve is followed between these e-folds from its level, or in sigma if no logarithm is fitted,
_LOG_RANGE, _LINEAR_RANGE = (-25.0, 8.0), (-8.0, 60.0)
# and where its logarithm is within these of its peak. That of a count of zero has no peak.
_FALL, _RISE = 15.0, 5.0
_FAR_ABOVE, _LEAST_CHANCE = 1e3, 1e-6
_BEYOND_NOISE = 4.5  # in sigma


@dataclass(frozen=True, eq=False)
class ProportionalError(ErrorForm):
    """The variance is floor^2 + (size^2 - floor^2) (truth / reference)^(2 power).

    A true value below zero has the floor alone.
    """

    floor: np.ndarray  # (n,)
    reference: np.ndarray  # (n,): the true value at which the error is ``size``
    power: float

    @classmethod
    def describes(cls, argument: Any) -> bool:
        return isinstance(argument, Proportional)

    @classmethod
    def read(
        cls, argument: Proportional, read: ReadErrors, values: np.ndarray
    ) -> Sequence[ErrorForm]:
        errors, floors = read(argument.err, "err"), read(argument.floor, "floor")
        if not argument.power:
            return [NormalError(each, each) for each in errors.T]
        power = float(argument.power)
        columns = (restated(*own, power) for own in zip(errors.T, floors.T, values.T, strict=True))
        return [cls(size, size, floor, reference, power) for size, floor, reference in columns]

    def check(self, argument: str, values: np.ndarray) -> None:
        remedy = "The floor is a part of err: give err as the whole error."
        refuse_rows(self.size < ROUNDING * self.floor, argument, "err is below its floor", remedy)
        refuse_rows(
            (values == 0) & (self.size == 0) & (self.power < 1),
            argument,
            "no row says how the error grows from the value and error of zero",
            "Give it the error of one count.",
        )
        mostly = (values < -self.size).sum() > (values >= 0).sum()
        negative = (values < -self.size * (1 if mostly else _BEYOND_NOISE)) & (self.size > 0)
        problem = "the error grows with the value, but that is negative beyond its noise"
        refuse_rows(
            negative, argument, problem, "Fit the variable's negative, or use plain errors."
        )

    def stored(self) -> dict[str, Any]:
        own = {"floor": self.floor, "reference": self.reference, "power": np.float64(self.power)}
        return super().stored() | {f"error_{name}": value for name, value in own.items()}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        if not stored.get("error_power") or stored.get("error_smooth"):
            return None
        size, floor, reference = (stored[f"error_{n}"] for n in ("plus", "floor", "reference"))
        return cls(size, size, floor, reference, float(stored["error_power"]))

    @property
    def is_normal(self) -> np.ndarray:
        return self.size <= self.floor

    def moved_to(self, values: np.ndarray) -> Self:
        reference = np.fmax(
            values, np.where(self.size > 0, np.minimum(self.size, self.reference), 1)
        )
        size = (self.size > 0) * self.sigma(reference)
        return replace(self, minus=size, plus=size, reference=reference)

    def widened(self, blur: np.ndarray | float) -> Self:
        return replace(super().widened(blur), floor=np.hypot(self.floor, blur))

    def _growing(self, truth: np.ndarray) -> np.ndarray:
        """Give the standard deviation of the part of the error that is not the floor."""
        at_reference = np.sqrt(((self.size - self.floor) * (self.size + self.floor)).clip(0))
        return at_reference * (truth.clip(0) / self.reference) ** self.power

    def sigma(self, truth: np.ndarray) -> np.ndarray:
        """Give the error's standard deviation at these true values. It is never quite zero."""
        least = np.where(self.size > 0, 1e-30 * self.size, 1.0)
        return np.hypot(np.minimum(self.floor, self.size), self._growing(truth)).clip(least)

    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        return ((truth - values) / self.sigma(truth)).clip(-1e3, 1e3)

    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        return -(self.z_score(truth, values) ** 2 + LOG_2_PI) / 2 - np.log(self.sigma(truth))

    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        return truth - (self.size > 0) * self.sigma(truth) * deviates

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Fit each distinct shape once, and then move and stretch its sums to each point."""
        # The level is the value or, if that is lost in the noise, where a signal would emerge.
        level = self.size
        for _ in range(30):
            level = self.sigma(level).clip(1e-9 * self.size, self.size)
        level = np.maximum(abs(values), np.where(level > 1e-6 * self.size, level, 0.0))
        level = np.where(level > 0, level, self.size)
        sigma = self.sigma(level)
        each = [values / level, np.log1p(sigma / level), (self._growing(level) / sigma) ** 2]
        shapes, own = bin_shapes(np.array(each), steps=[0.02, 0.004, 0.02])
        found = _fit_shapes(self.power, shapes.round(12).tobytes(), log, limit)
        weight, centre, width, misfit = (part[own] for part in found)
        origin, unit = values, sigma
        if log:
            origin, unit = np.log10(level), np.log1p(sigma / level) / np.log(10)
        mass = np.ones(len(values)) if limit else unit / sigma
        origin, unit, mass = (each[:, None, None] for each in (origin, unit, mass))
        return NormalSums(mass * weight, origin + unit * centre, unit * width, misfit)


class _Curves(NamedTuple):
    """Likelihoods, or densities of a limit's place, for a level of 1. Arrays are (shape, place).

    A place is the true value less the measured one, in sigma, or under ``log`` its logarithm over
    that of 1 + sigma.
    """

    form: ProportionalError
    value: np.ndarray
    log: bool
    limit: bool

    def truth(self, places: np.ndarray) -> np.ndarray:
        sigma = self.form.size
        return (1 + sigma) ** places if self.log else self.value + sigma * places

    def sigmas(self, places: np.ndarray) -> np.ndarray:
        return self.form.z_score(self.truth(places), self.value)

    def log_curve(self, places: np.ndarray) -> np.ndarray:
        if not self.limit:
            return self.form.log_likelihood(self.truth(places), self.value) + np.log(self.form.size)
        rate = (self.sigmas(places + 1e-3) - self.sigmas(places - 1e-3)) / 2e-3
        return np.log(rate.clip(1e-30)) - (self.sigmas(places) ** 2 + LOG_2_PI) / 2

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        sigma = self.form.size
        if self.log:
            return _LOG_RANGE[0] / np.log1p(sigma), _LOG_RANGE[1] / np.log1p(sigma)
        # With no floor, only a positive true value can give a measurement that differs from it.
        zero = np.where(self.form.floor > 0, -np.inf, 2e-3 - self.value / sigma)
        low = np.maximum(_LINEAR_RANGE[0], zero)
        return low, low.clip(0) + _LINEAR_RANGE[1]


@lru_cache(32)
def _fit_shapes(power: float, packed: bytes, log: bool, limit: bool) -> NormalSums:
    """Fit sums of normals to curves whose shapes come as hashable bytes."""
    value, log_factor, growing_share = np.frombuffer(packed).reshape(3, -1, 1)
    sigma, one = np.expm1(log_factor).clip(1e-12), np.ones(value.shape)
    floor = sigma * np.sqrt((1 - growing_share).clip(0))
    curves = _Curves(ProportionalError(sigma, sigma, floor, one, power), value, log, limit)
    survey = places_between(*curves.ends(), 0 * one, 0.3 * one, count=500)[0]
    heights = curves.log_curve(survey)
    near = np.where(survey > -2, heights, -np.inf)
    top, peak = near.max(axis=1, keepdims=True), np.take_along_axis(survey, _best(near), 1)

    def span(chosen: np.ndarray) -> list[np.ndarray]:
        return [np.take_along_axis(survey, _best(s * survey, chosen), 1) for s in (-1, 1)]

    low, high = span((heights > top - _FALL) & (heights < top + _RISE))
    fine = (np.diff(span(near > top - 0.5), axis=0)[0] / 2).clip(0.05, 1)
    places, measure = places_between(low - fine * log, high + fine, peak, fine)
    curve = np.exp((curves.log_curve(places) - top).clip(-400))
    # Far from the peak, a plateau or a long tail matters ever less.
    taper = np.hypot(1.0, (places - peak) * log_factor * (not limit) / (1 + 2 * log))
    sums = fit_normals(places, curve, measure / taper / curve.clip(1))
    if not limit:
        return sums._replace(weight=sums.weight * np.exp(top)[..., None])
    return _with_ends(sums, curves, places)


def _best(scores: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
    return np.where(among, scores, -np.inf).argmax(axis=1, keepdims=True)


def _with_ends(sums: NormalSums, curves: _Curves, places: np.ndarray) -> NormalSums:
    """Scale a limit's sums to their chance, and add terms for the places that they do not reach.

    An error that grows as fast as the value can take any true value below the limit.
    """
    sigmas = curves.sigmas(places)[..., None]
    below, above = special.ndtr(sigmas.min(axis=1, keepdims=True)), special.ndtr(-sigmas[:, -1:])
    below, above = (np.where(chance > _LEAST_CHANCE, chance, 0.0) for chance in (below, above))
    weight = sums.weight * (1 - below - above).clip(0) / sums.weight.sum(axis=-1, keepdims=True)
    ends = [(above, places[:, -1:, None] + _FAR_ABOVE, 1.0)]
    if not curves.log:
        ends.append((below, places[:, :1, None].clip(max=0), 1e-3))
    parts = zip((weight, sums.centre, sums.width), *ends, strict=True)
    shape = (*sums.misfit.shape, 1)
    weight, centre, width = (
        np.dstack([own, *(np.broadcast_to(each, shape) for each in more)]) for own, *more in parts
    )
    return NormalSums(weight, centre, width, sums.misfit)
