"""Errors whose distribution does not depend on the true value.

Let t be the true value, and y the measured one. Its error bar runs from y - minus to y + plus, and
s = (minus + plus) / 2 is its ``rough_sd``. The standardised error is

    e = (t - y) / s,   with density f,   so that   p(y | t) = f(e) / s.

Since y = t - s e, a measurement exceeds a limit L when e < (t - L) / s. Throughout, the *sides* of
the bar are minus and plus, and λ = log(plus / minus).

A subclass defines f, and a rising map e(z) from z-scores to errors. That map takes z = -1, 0 and 1
to the errors at which t is the bottom of the bar, the measured value and the top of the bar:

    e(-1) = -minus / s,   e(0) = 0,   e(1) = plus / s.

By default z is standard normal. A subclass for which that is untrue must override
`tail_probability` and `quantile`.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import ErrorForm, NormalSums
from pymc_lrgs.parts.errors.forms.additive_sums import additive_sums

# The ratio of a bar's sides is capped at 100, since a sum of normals cannot follow a sharper edge.
MOST_LOG_ASYMMETRY = np.log(100.0)
# Near the smallest positive float. It keeps the logarithm or the probit of zero finite.
_TINY = 1e-300


class AdditiveError(ErrorForm):
    """The shape of f may depend on `log_asymmetry`, and on further fields that are scalars."""

    @cached_property
    def log_asymmetry(self) -> np.ndarray:
        """λ = log(plus / minus), for each point."""
        log_ratio = np.log(self.plus + _TINY) - np.log(self.minus + _TINY)
        return log_ratio.clip(-MOST_LOG_ASYMMETRY, MOST_LOG_ASYMMETRY)

    # The distribution of e

    @abstractmethod
    def error_at_z(self, z: np.ndarray | float) -> np.ndarray:
        """Give e(z)."""

    @abstractmethod
    def z_of_error(self, e: np.ndarray) -> np.ndarray:
        """Give z(e), the inverse of `error_at_z`."""

    @abstractmethod
    def log_density(self, e: np.ndarray) -> np.ndarray:
        """Give log f(e)."""

    def tail_probability(self, e: np.ndarray, sign: float) -> np.ndarray:
        """Give the chance of an error above e if ``sign`` is 1, or below it if ``sign`` is -1.

        By default, z is standard normal.
        """
        return special.ndtr(-sign * self.z_of_error(e))

    def quantile(self, deviates: np.ndarray) -> np.ndarray:
        """Give the quantiles of e at the probabilities Φ(deviates)."""
        return self.error_at_z(deviates)

    # Hints of where f must be tabulated, to fit a sum of normals to it

    @property
    def z_at_mode(self) -> np.ndarray:
        """The z at which f peaks."""
        return np.zeros(self.minus.shape)

    @property
    def tail_asymmetry(self) -> np.ndarray:
        """λ if f has a log-normal tail (the upper one if λ > 0), or 0 if both tails are normal."""
        return np.zeros(self.minus.shape)

    # The interface of `ErrorForm`

    def _standardised_error(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give e. For an exact value, s is taken as 1 to avoid dividing by zero."""
        return (truth - values) / np.where(self.rough_sd > 0, self.rough_sd, 1.0)

    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give log p(y | t) = log f(e) - log s."""
        return self.log_density(self._standardised_error(truth, values)) - np.log(self.rough_sd)

    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give z(e), at e = (t - y) / s."""
        return self.z_of_error(self._standardised_error(truth, values))

    def probit_above(self, truth: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Give Φ⁻¹(P(y > L | t)) = Φ⁻¹(P(e < (t - L) / s)).

        It is computed from the smaller tail, since a probability near 1 would lose its precision.
        """
        e = self._standardised_error(truth, limits)
        upper_tail = self.tail_probability(e, 1)
        lower_tail = self.tail_probability(e, -1)
        smaller_tail = np.minimum(upper_tail, lower_tail).clip(_TINY)
        return np.sign(upper_tail - lower_tail) * special.ndtri(smaller_tail)

    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Draw y = t - s e, where e is the quantile that matches each standard normal deviate."""
        return truth - self.rough_sd * self.quantile(deviates)

    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Fit sums of normals in t, or with ``log`` in log10 t, to p(y | t).

        With ``limit``, ``values`` are limits L, and the sums are fitted to the density of
        c = L + s e, or of log10 c. Its distribution function at t is P(y > L | t).
        """
        return additive_sums(self, values, log=log, limit=limit)
