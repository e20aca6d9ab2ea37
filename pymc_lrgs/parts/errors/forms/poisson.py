"""``Counts``: the measurement is a Poisson count N, and the true value t is a rate.

    N ~ Poisson(exposure · t + background).

The measurement and its error bar are in counts, so they are in other units than t. The bar spans
the means from which N is one sigma away, (N - mean)² = mean, which is the score interval:

    mean = N + 1/2 ± √(N + 1/4).

A limit includes its own value, as a `Threshold` does. So an upper limit of 3 is N ≤ 3.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums, ReadErrors
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.parts.errors.description import Counts
from pymc_lrgs.parts.errors.forms.poisson_sums import deviance, log_poisson, poisson_sums

# A count may be this far from a whole number, as when a rate is multiplied by its exposure.
_ROUNDING = 1e-6
# A count is refused if its background alone gives so few with less than this chance, or 7 sigma.
_LEAST_CHANCE = 1e-12
_MOST_Z = 37.0  # a normal deviate beyond this has a tail probability that underflows
_MOST_MEAN = 1e300  # a wide prior may give a true value whose mean would overflow
# Above this mean, the first guess of `_quantile` is off by under 1e-6 of a count at 3 sigma.
_GUESS_IS_EXACT = 1e12
_MOST_STEPS = 300  # from that guess, which is furthest off at a tiny mean, by _MOST_Z² / 6


def _bar(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the error bars' lengths below and above these counts. A missing count has none."""
    half_length = np.sqrt(counts.clip(0) + 0.25)
    return np.nan_to_num(half_length - 0.5), np.nan_to_num(half_length + 0.5)


def _probit_above(counts: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Give Φ⁻¹(P(N > counts)), for whole counts. It is found from the smaller tail."""
    counts, mean = np.broadcast_arrays(counts, mean)
    z = np.full(counts.shape, np.inf)  # every count is above a negative number
    is_rare = counts >= mean
    is_common = ~is_rare & (counts >= 0)
    z[is_rare] = special.ndtri(special.pdtrc(counts[is_rare], mean[is_rare]))
    z[is_common] = -special.ndtri(special.pdtr(counts[is_common], mean[is_common]))
    return z


def _quantile(mean: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Give the least count k with P(N ≤ k) ≥ Φ(z), for flat arrays.

    The search steps from the Cornish-Fisher expansion, mean + z √mean + (z² - 1) / 6.
    """
    counts = np.round(mean + z * np.sqrt(mean) + (z * z - 1) / 6).clip(0)
    too_few = too_many = np.flatnonzero(mean < _GUESS_IS_EXACT)
    for _ in range(_MOST_STEPS):
        too_few = too_few[-_probit_above(counts[too_few], mean[too_few]) < z[too_few]]
        counts[too_few] += 1
        too_many = too_many[-_probit_above(counts[too_many] - 1, mean[too_many]) >= z[too_many]]
        counts[too_many] -= 1
        if not len(too_few) and not len(too_many):
            break
    return counts


def _with_gaps_filled(numbers: np.ndarray, is_valid: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Give a missing count the median exposure or background, unless it has a valid one."""
    if not is_valid.any():
        return numbers
    return np.where(missing & ~is_valid, np.median(numbers[is_valid]), numbers)


@dataclass(frozen=True, eq=False)
class PoissonCounts(ErrorForm):
    """In the methods, ``values`` are counts and ``truth`` is t."""

    exposure: np.ndarray  # (n,), positive
    background: np.ndarray  # (n,), in counts

    @classmethod
    def of(cls, counts: np.ndarray, exposure: np.ndarray, background: np.ndarray) -> Self:
        """Make the form of these (n,) counts."""
        return cls(*_bar(counts), exposure=exposure, background=background)

    @classmethod
    def describes(cls, argument: Any) -> bool:
        """Say whether an ``x_err`` or ``y_err`` asks for this form."""
        return isinstance(argument, Counts)

    @classmethod
    def read(cls, argument: Counts, read: ReadErrors, values: np.ndarray) -> list[Self]:
        """Make a form for each of the (n, column) ``values``."""
        exposures = read(argument.exposure, "exposure").T
        backgrounds = read(argument.background, "background").T
        forms = []
        for counts, exposure, background in zip(values.T, exposures, backgrounds, strict=True):
            missing = np.isnan(counts)
            exposure = _with_gaps_filled(exposure, np.isfinite(exposure) & (exposure > 0), missing)
            is_valid = np.isfinite(background) & (background >= 0)
            forms.append(cls.of(counts, exposure, _with_gaps_filled(background, is_valid, missing)))
        return forms

    def check(self, argument: str, values: np.ndarray) -> None:
        """Refuse exposures, backgrounds and detections that the formula cannot take.

        ``values`` has NaN for a limit, which need not be whole.
        """
        refuse_rows(
            ~(np.isfinite(self.exposure) & (self.exposure > 0)),
            argument,
            "the exposure is not a positive number",
            "If the object was not observed, make its count missing (NaN).",
        )
        refuse_rows(
            ~(np.isfinite(self.background) & (self.background >= 0)),
            argument,
            "the background is negative or not finite",
            "Give the number of counts that is expected from it, or 0.",
        )
        as_recorded = (
            "Give the counts as they were recorded, and put what they were divided by in exposure= "
            "and what was subtracted in background=."
        )
        refuse_rows(values < 0, argument, "a count is negative", as_recorded)
        is_broken = abs(values - values.round()) > _ROUNDING * values.clip(1, 1e4)
        refuse_rows(is_broken, argument, "a count is not a whole number", as_recorded)
        refuse_rows(
            special.pdtr(values.round(), self.background) < _LEAST_CHANCE,
            argument,
            "a count is far below its background",
            "The column must hold all the counts, with no background subtracted, and background= "
            "the number expected in the same aperture and exposure.",
        )

    def stored(self) -> dict[str, Any]:
        """Give the arrays that a result saves."""
        return super().stored() | {
            "error_exposure": self.exposure,
            "error_background": self.background,
        }

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or give None for another form, whose exposures are absent or zero."""
        if not np.any(stored.get("error_exposure", 0)):
            return None
        return cls(
            minus=stored["error_minus"],
            plus=stored["error_plus"],
            exposure=stored["error_exposure"],
            background=stored["error_background"],
        )

    @property
    def is_normal(self) -> np.ndarray:
        return np.zeros(self.minus.shape, bool)

    @property
    def gain(self) -> np.ndarray:
        return self.exposure

    def estimate(self, values: np.ndarray) -> np.ndarray:
        """Give the net rates, (N - background) / exposure."""
        return (values - self.background) / self.exposure

    def mean(self, truth: np.ndarray) -> np.ndarray:
        """Give the expected counts."""
        with np.errstate(over="ignore"):
            return (self.exposure * truth + self.background).clip(max=_MOST_MEAN)

    def sd_at(self, truth: np.ndarray) -> np.ndarray:
        return np.sqrt(self.mean(truth)) / self.exposure

    def boundary(self, limits: np.ndarray, sides: np.ndarray | int) -> np.ndarray:
        """Put each limit halfway between the last count that it allows and the next."""
        at_most = np.floor(limits) + 0.5
        at_least = np.ceil(limits) - 0.5
        return np.select([np.equal(sides, 1), np.equal(sides, -1)], [at_most, at_least], limits)

    def moved_to(self, values: np.ndarray) -> Self:
        minus, plus = _bar(values)
        return replace(self, minus=minus, plus=plus)

    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give log Poisson(N | exposure t + background)."""
        return log_poisson(values.round(), self.mean(truth))

    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give the signed root of the deviance."""
        mean = self.mean(truth)
        return np.sign(mean - values) * np.sqrt(deviance(values, mean))

    def probit_above(self, truth: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Give Φ⁻¹(P(N > L | t))."""
        return _probit_above(np.floor(limits), self.mean(truth))

    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Give the counts at the quantiles Φ(-deviates), so N > L if deviate < `probit_above`."""
        mean, z = np.broadcast_arrays(self.mean(truth), -deviates.clip(-_MOST_Z, _MOST_Z))
        return _quantile(mean.ravel(), z.ravel()).reshape(mean.shape)

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Fit sums of normals in log10 t. With ``limit``, the values are each a `boundary`."""
        if not log:  # `model` refuses this sooner, so only new points come here
            raise ValueError(
                "x_err: Counts needs a covariate that was fitted under log=, since a rate cannot "
                "be negative. Give the new points' rates, with plain errors."
            )
        counts = np.floor(values) if limit else values.round()
        # No effective limit lies above zero if every count passes the limit.
        is_passed_by_all = counts < 0
        in_ln_signal = poisson_sums(counts.clip(0), self.background, limit)
        unit = np.full(len(values), 1 / np.log(10))
        # `transformed` divides by the unit, which is right only for a limit's density.
        mass = np.where(is_passed_by_all, 0.0, 1.0) if limit else unit
        return in_ln_signal.transformed(origin=-np.log10(self.exposure), unit=unit, mass=mass)
