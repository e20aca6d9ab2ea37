"""A normal error under ``log=``, multiplied by a factor that is fitted (``error_scale``).

    y ~ N(t, (factor s)²)   for a true value t and a stated error s.

As a function of log t, the likelihood's shape depends on the signal-to-noise ratio
r = y / (factor s), and so on the factor. A fresh fit at each factor would give terms that jump
about. They are therefore read from a lookup table in which each term changes smoothly with r.
The sampler can then interpolate each term between a few values of the factor. That must be cubic.
Straight lines lose about 0.4% of each point's likelihood midway, so with a thousand points the
posterior would be spikes at those few values.

There are two tables. A *bright* value, far above zero, has a nearly normal likelihood. Any other is
*faint*. Its likelihood may tend to a constant as log t → -∞, a *plateau*, which needs more terms.

The entries are evenly spaced in arcsinh(r / 2), which is linear in r near 0 and logarithmic beyond.
Each entry holds the log heights a_j, centres m_j and log widths log w_j of the sum

    likelihood(u) ≈ sum over j of exp(a_j - (u - m_j)² / (2 w_j²)),   up to a known constant.

Here u is a standardised log t, in which the likelihood peaks near 0 with a width near 1:

    ln(t / (factor s)) = origin(r) + unit(r) u.

For r ≥ 1, origin = ln r and unit = ln(1 + 1 / r), so u = 0 at t = y and u = 1 at t = y + factor s.
An entry also holds its sum's *misfit*, approximately the mean square of (sum / likelihood - 1).
`tabulate` gives the likelihoods in u, and `in_fit_units` converts their sums to log10 t.

If y is a limit, define the *effective limit* c ~ N(y, (factor s)²). Then P(measurement > y | t) =
P(c < t). The sum now approximates the density of log c, which is the derivative of that chance with
respect to log t. Only a positive c has a logarithm, so the weights add up to P(c > 0).

An r outside a table's range is clipped: the sum in u is that of the nearest end, though origin and
unit still follow r. That is an approximation. It affects a bright value with y / s below 57, at
factors above 38, where r can fall below the bright table's least r of 1.04.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import interpolate, ndimage

from pymc_lrgs.inputs.error_form import NormalSums
from pymc_lrgs.parts.errors.forms.additive_sums import in_fit_units, signal_to_noise, tabulate
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.forms.normal_sums import TERM_COUNTS, fit_terms, term_integrals

# The logarithms of the factors between which the terms are interpolated. A cubic needs two on each
# side, so the factor is followed from the second to the last but one: from 1/55 to 55.
LOG_FACTORS = np.linspace(-4.2, 4.2, 43)


class _Lookup(NamedTuple):
    """The layout of a lookup table. Positions in it are values of arcsinh(r / 2)."""

    term_count: int
    low: float
    high: float
    start: float  # the one position that is fitted from scratch


# A faint value's plateau needs many terms. This covers r from about -25 to 8000.
_FAINT = _Lookup(term_count=8, low=-3.2, high=9.0, start=1.0)
# A bright value's likelihood is nearly normal. This covers r from about 1 to 8000.
_BRIGHT = _Lookup(term_count=3, low=0.5, high=9.0, start=2.5)
# The y / s above which a value is bright: it is still 4 sigma from zero at a factor of 10.
_LEAST_BRIGHT = 40.0
# Positions are so close that this few Levenberg-Marquardt steps lead from one fit to the next.
_SPACING = 0.04
_STEPS_FROM_NEIGHBOUR = 2
# Many sums fit almost equally well, so that path zigzags. It is therefore smoothed over about one
# step of LOG_FACTORS and fitted again, several times. More rounds or steps changed little.
_SMOOTHING_ROUNDS = 6
_SMOOTHING_WIDTH = 3.0  # the standard deviation of the filter, in positions
_STEPS_AFTER_SMOOTHING = 8
# A term must exist at every factor, to be interpolated. So this is added to its weight, which could
# otherwise underflow to 0.
_LEAST_WEIGHT = 1e-60
# A lower limit is met by every t if c < 0, so sums/product.py gives it one more term, of weight
# P(c < 0) = 1 - (the sum of the other weights). The other weights are shrunk by this fraction, to
# keep that term's weight positive too. Upper limits share this code, and are shrunk harmlessly.
_LEAST_CHANCE_BELOW_ZERO = 1e-9


@cache
def _interpolant(lookup: _Lookup, limit: bool) -> interpolate.BSpline:
    """Map a position to the flattened (3, term) parameters of its sum, followed by its misfit.

    This is numerical continuation: each fit starts from its neighbour's, so terms keep their order.
    """
    positions = np.arange(lookup.low, lookup.high + _SPACING, _SPACING)
    snr = 2 * np.sinh(positions)[:, None]
    unit_errors = np.ones(snr.shape)
    curves = tabulate(NormalError(unit_errors, unit_errors), snr, log=True, limit=limit)

    path = np.empty((len(positions), 3, lookup.term_count))
    first = int(abs(positions - lookup.start).argmin())
    first_parameters, _ = fit_terms(curves.subset(np.s_[first : first + 1]), lookup.term_count)
    path[first] = first_parameters[0]
    upwards = range(first + 1, len(positions))
    downwards = range(first - 1, -1, -1)
    for direction in (upwards, downwards):
        parameters = first_parameters
        for i in direction:
            curve = curves.subset(np.s_[i : i + 1])
            parameters, _ = fit_terms(
                curve, lookup.term_count, start=parameters, steps=_STEPS_FROM_NEIGHBOUR
            )
            path[i] = parameters[0]

    for _ in range(_SMOOTHING_ROUNDS):
        path = ndimage.gaussian_filter1d(path, _SMOOTHING_WIDTH, axis=0, mode="nearest")
        path, misfit = fit_terms(
            curves, lookup.term_count, start=path, steps=_STEPS_AFTER_SMOOTHING, good_misfit=0.0
        )
    entries = np.column_stack([path.reshape(len(positions), -1), misfit])
    return interpolate.make_interp_spline(positions, entries, k=1)


def _look_up(snr: np.ndarray, bright: np.ndarray, limit: bool) -> NormalSums:
    """Give each point's sum in u.

    Other forms offer a candidate sum for each number of terms in ``TERM_COUNTS``. Callers expect
    that axis, so the one sum is repeated, and the arrays are (point, candidate, term).
    """
    parameters = np.zeros((3, len(snr), _FAINT.term_count))
    parameters[0] = -np.inf  # the log height of an unused term
    misfit = np.zeros(len(snr))
    for lookup, points in ((_FAINT, ~bright), (_BRIGHT, bright)):
        if not points.any():
            continue
        positions = np.arcsinh(snr[points] / 2).clip(lookup.low, lookup.high)
        entries = _interpolant(lookup, limit)(positions)
        by_point = entries[:, :-1].reshape(-1, 3, lookup.term_count)
        parameters[:, points, : lookup.term_count] = by_point.swapaxes(0, 1)
        misfit[points] = entries[:, -1]

    log_height, centre, log_width = np.repeat(parameters[:, :, None], len(TERM_COUNTS), axis=2)
    least_weight = np.where(log_height > -np.inf, _LEAST_WEIGHT, 0.0)
    return NormalSums(
        weight=term_integrals(log_height, log_width) + least_weight,
        centre=centre,
        width=np.exp(log_width),
        misfit=np.tile(misfit[:, None], len(TERM_COUNTS)),
    )


@dataclass(frozen=True, eq=False)
class ScaledNormal(NormalError):
    """No ``x_err`` or ``y_err`` asks for this form: a prior on ``error_scale`` does."""

    factor: float = 1.0

    @classmethod
    def describes(cls, argument: Any) -> bool:
        """Accept no ``x_err`` or ``y_err``."""
        return False

    def stored(self) -> dict[str, Any]:
        """Give the arrays that a result saves, with a flag that identifies this form."""
        return super().stored() | {"error_scaled": np.int8(1)}

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:  # type: ignore[override]
        """Undo `stored`, or give None if that flag is not set."""
        return super().restored(stored) if stored.get("error_scaled") else None

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Give sums in log10 t for the errors factor · s. ``log`` is always True for this form.

        They approximate p(y | t), or with ``limit`` d P(measurement > y | t) / d log10 t.
        The error is symmetric, so ``minus``, ``plus`` and ``rough_sd`` all equal s.
        """
        scaled = NormalError(self.factor * self.minus, self.factor * self.plus)
        # Brightness is judged by the stated error, so that a point has one table at all factors.
        bright = values > _LEAST_BRIGHT * self.rough_sd
        sums = _look_up(signal_to_noise(scaled, values), bright, limit)
        sums = in_fit_units(sums, scaled, values, log=log, limit=limit)
        if limit:
            return sums._replace(weight=sums.weight * (1 - _LEAST_CHANCE_BELOW_ZERO))
        return sums
