"""A normal error under ``log=`` whose size is fitted, by a factor that is a parameter.

In the logarithm, the likelihood's shape depends on the value over its error, and so on the factor.
Its sum of normals is therefore read from a table in which each term changes smoothly with that
ratio. The sums can then be interpolated between a few values of the factor.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from scipy import interpolate

from pymc_lrgs.inputs.error_form import NormalSums
from pymc_lrgs.parts.errors.forms.additive import shape_curves
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.sums.normal_sums import SIZES, fit_normal_sums

# The logarithms of the factors between which the sums are interpolated.
LOG_FACTORS = np.linspace(-4, 4, 41)
_BRIGHT = 40.0  # a value over its stated error, above which a few terms serve
# By whether it is bright: the number of terms, and the range of arcsinh(ratio / 2) in the table.
_TABLES = {False: (8, -3.2, 9.0), True: (3, 0.5, 9.0)}
_SPACING, _STEPS = 0.04, 2


@cache
def _table(bright: bool, limit: bool) -> interpolate.BSpline:
    """Fit each ratio's sum by a few steps from its neighbour's, so that the terms stay in order."""
    size, low, high = _TABLES[bright]
    marks = np.arange(low, high + _SPACING, _SPACING)
    ratios = 2 * np.sinh(marks)[:, None]
    curves = shape_curves(NormalError(1 + 0 * ratios, 1 + 0 * ratios), ratios, True, limit)
    found, first = np.empty((len(marks), 3 * size + 1)), int(abs(marks - 1 - 1.5 * bright).argmin())
    for order in (range(first, len(marks)), range(first, -1, -1)):
        guess = None
        for i in order:
            places, curve, measure = (each[i : i + 1] for each in curves)
            steps = 50 if guess is None else _STEPS
            guess, misfit = fit_normal_sums(places, curve, measure, size, guess, steps)
            found[i] = *guess.ravel(), *misfit
    return interpolate.make_interp_spline(marks, found, k=1)


@dataclass(frozen=True, eq=False)
class ScaledNormal(NormalError):
    """The error is ``factor`` times ``size``. No argument asks for it: ``error_scale`` does."""

    factor: float = 1.0

    @classmethod
    def describes(cls, argument: Any) -> bool:
        return False

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"error_scaled": np.int8(1)}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:  # type: ignore[override]
        return super().restored(stored) if stored.get("error_scaled") else None

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Give the one sum that each point has, whatever the size that is asked for."""
        scaled = NormalError(self.factor * self.minus, self.factor * self.plus)
        ratio, n = scaled.ratio(values), len(values)
        terms, misfit = np.zeros((3, n, _TABLES[False][0])), np.zeros(n)
        terms[0], bright = -np.inf, values > _BRIGHT * self.size
        for kind in np.unique(bright).tolist():
            own, (size, low, high) = bright == kind, _TABLES[kind]
            found = _table(kind, limit)(np.arcsinh(ratio[own] / 2).clip(low, high))
            terms[:, own, :size] = found[:, :-1].reshape(-1, 3, size).swapaxes(0, 1)
            misfit[own] = found[:, -1]
        log_height, centre, log_width = np.repeat(terms[:, :, None], len(SIZES), axis=2)
        weight = np.sqrt(2 * np.pi) * np.exp(log_height + log_width) + 1e-60 * (
            log_height > -np.inf
        )
        sums = NormalSums(weight, centre, np.exp(log_width), np.tile(misfit[:, None], len(SIZES)))
        sums = scaled.in_place(sums, values, ratio, log, limit)
        # A larger factor may put a limit below zero, so the term for that must always be there.
        return sums._replace(weight=sums.weight * (1 - 1e-9 * limit))
