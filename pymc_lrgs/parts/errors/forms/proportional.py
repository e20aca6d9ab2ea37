"""``Proportional``: a normal error whose variance is taken at the true value.

The square root of a count is an example. For a true value t and a measured value y,

    y ~ N(t, sigma(t)²),   sigma(t)² = floor² + (s² - floor²) (t / reference)^(2 power),

where s is the error at a positive reference value, and the power is from 0 to 1.
A true value below zero has the floor alone.

Usually the reference is y, and s is the catalogue's error. But a *faint* value, one that is less
than its error, may be zero or negative. `error_growth` gives it a positive reference instead,
with an s and a floor to match.

In the code, ``truth`` is t and ``values`` is y, both in the table's units. ``minus`` and ``plus``
are the error bar's lengths below and above y, and ``rough_sd`` is their mean.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums, ReadErrors
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.description import Proportional
from pymc_lrgs.parts.errors.forms.faint_rows import LEAST_ERROR_OVER_FLOOR, error_growth
from pymc_lrgs.parts.errors.forms.normal import NormalError
from pymc_lrgs.parts.errors.forms.proportional_sums import proportional_sums

# Noise takes about 3 values in a million this many sigma below their true values.
_BEYOND_NOISE = 4.5
# With no floor, sigma(0) would be zero. These two keep the z-score and its square finite there.
_LEAST_SIGMA_OVER_S = 1e-30
_MOST_Z = 1e3


@dataclass(frozen=True, eq=False)
class ProportionalError(ErrorForm):
    """``minus``, ``plus`` and ``rough_sd`` are all s, which is zero for an exact value."""

    floor: np.ndarray  # (n,)
    reference: np.ndarray  # (n,), positive
    power: float

    @classmethod
    def describes(cls, argument: Any) -> bool:
        """Say whether an ``x_err`` or ``y_err`` asks for this form."""
        return isinstance(argument, Proportional)

    @classmethod
    def read(
        cls, argument: Proportional, read: ReadErrors, values: np.ndarray
    ) -> Sequence[ErrorForm]:
        """Make a form for each of the (n, column) ``values``. A power of 0 is a normal error."""
        errors = read(argument.err, "err")
        floors = read(argument.floor, "floor")
        power = float(argument.power)
        if power == 0:
            return [NormalError(column, column) for column in errors.T]
        forms = []
        for j in range(values.shape[1]):
            s, floor, reference = error_growth(errors[:, j], floors[:, j], values[:, j], power)
            forms.append(cls(minus=s, plus=s, floor=floor, reference=reference, power=power))
        return forms

    def check(self, argument: str, values: np.ndarray) -> None:
        """Refuse errors that contradict the formula, naming the ``argument`` that gave them.

        Those are an s below its floor by more than rounding, a zero value whose error could not be
        inferred, and a value too negative to have come from a positive t.
        """
        s = self.rough_sd
        refuse_rows(
            s < LEAST_ERROR_OVER_FLOOR * self.floor,
            argument,
            "err is below its floor",
            "The floor is a part of err: give err as the whole error.",
        )
        # With a power of 1 or more, y = 0 with s = 0 is accepted as an exact value.
        refuse_rows(
            (values == 0) & (s == 0) & (self.power < 1),
            argument,
            "no row says how the error grows from the value and error of zero",
            "Give it the error of one count.",
        )
        # If most values are negative, noise is not the cause, and one sigma is enough to refuse.
        mostly_negative = (values < -s).sum() > (values >= 0).sum()
        allowed_sigmas = 1 if mostly_negative else _BEYOND_NOISE
        refuse_rows(
            (values < -s * allowed_sigmas) & (s > 0),
            argument,
            "the error grows with the value, but that is negative beyond its noise",
            "Fit the variable's negative, or use plain errors.",
        )

    def stored(self) -> dict[str, Any]:
        """Give the arrays that a result saves."""
        return super().stored() | {
            "error_floor": self.floor,
            "error_reference": self.reference,
            "error_power": np.float64(self.power),
        }

    @classmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or give None for another form's arrays.

        `GrowingSides` saves a power too, but is told apart by its flag ``error_smooth``.
        """
        if not stored.get("error_power") or stored.get("error_smooth"):
            return None
        return cls(
            minus=stored["error_plus"],
            plus=stored["error_plus"],
            floor=stored["error_floor"],
            reference=stored["error_reference"],
            power=float(stored["error_power"]),
        )

    @property
    def is_normal(self) -> np.ndarray:
        """Which (n,) points have an error that does not grow, because it is all floor."""
        return self.rough_sd <= self.floor

    def moved_to(self, values: np.ndarray) -> Self:
        """Give the same function sigma(t), with ``values`` as its references.

        So ``rough_sd`` becomes the error at those values. To stay positive, a new reference is at
        least min(s, old reference).
        """
        has_error = self.rough_sd > 0
        least_reference = np.where(has_error, np.minimum(self.rough_sd, self.reference), 1)
        reference = np.fmax(values, least_reference)
        s = np.where(has_error, self.sigma(reference), 0.0)
        return replace(self, minus=s, plus=s, reference=reference)

    def widened(self, extra_sd: np.ndarray | float) -> Self:
        """Add a constant normal error in quadrature, which raises both s and the floor."""
        return replace(super().widened(extra_sd), floor=np.hypot(self.floor, extra_sd))

    def growing_sd(self, truth: np.ndarray) -> np.ndarray:
        """Give √(sigma(t)² - floor²)."""
        s = self.rough_sd
        at_reference = np.sqrt(((s - self.floor) * (s + self.floor)).clip(0))
        return at_reference * (truth.clip(0) / self.reference) ** self.power

    def sigma(self, truth: np.ndarray) -> np.ndarray:
        """Give sigma(t). It is never quite zero, and is 1 for an exact value."""
        s = self.rough_sd
        floor = np.minimum(self.floor, s)  # rounding may have put s below the floor
        least = np.where(s > 0, _LEAST_SIGMA_OVER_S * s, 1.0)
        return np.hypot(floor, self.growing_sd(truth)).clip(least)

    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give z = (t - y) / sigma(t)."""
        return ((truth - values) / self.sigma(truth)).clip(-_MOST_Z, _MOST_Z)

    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give log N(y | t, sigma(t)²)."""
        return -(self.z_score(truth, values) ** 2 + LOG_2_PI) / 2 - np.log(self.sigma(truth))

    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Draw y = t - sigma(t) z, for standard normal ``deviates`` z."""
        sigma = np.where(self.rough_sd > 0, self.sigma(truth), 0.0)
        return truth - sigma * deviates

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Fit sums of normals to p(y | t), as a function of t, or with ``log`` of log10 t.

        With ``limit``, y is a limit, and P(measurement > y | t) = Phi(z) for the `z_score` z. The
        sums are then fitted to the derivative of Phi(z) with respect to t, or to log10 t.
        """
        return proportional_sums(self, values, log=log, limit=limit)
