"""The interface of a form of measurement error. The forms are in ``parts/errors/forms``.

For one variable of one point, t is the true value and y the measured one. A form defines the
likelihood p(y | t), and approximates it by a sum of normal densities in t:

    p(y | t) ≈ Σ_k weight_k N(t | centre_k, width_k²).

Each term can then be treated as an ordinary, normal measurement. p is a density of y in table
units, so the weights need not add up to 1. Under ``log=`` the same p is approximated by normals in
log10 t, with no Jacobian.

A limit L says only on which side of L the measurement fell. P(y > L | t) rises with t, so it is
the distribution function of a random variable c, the *effective limit*:

    P(y > L | t) = P(c < t).

For an error e = t - y that does not depend on t, c = L + e. For a limit, the sum of normals
approximates the density of c (or of log10 c, with its Jacobian), and each term is an ordinary limit
with a normal error.

The error bar runs from y - minus to y + plus, and is a 1-sigma interval for t. If y measures t on
another scale, as a count does a rate, then `ErrorForm.estimate` takes y and its bar to that of t.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_lrgs.matrices import outer

# Takes an ``x_err`` or ``y_err``, or one field of it such as ``minus``, and that field's name for
# messages. Returns the checked errors, as (n, column).
ReadErrors = Callable[[Any, str], np.ndarray]


class NormalSums(NamedTuple):
    """Sums Σ_k weight_k N(t | centre_k, width_k²) in one variable. Unused terms have no weight.

    Each of n functions has several candidate sums, with more and more terms. The caller later
    picks one candidate for each function, trading accuracy against the number of terms.
    """

    weight: np.ndarray  # (n, candidate, term)
    centre: np.ndarray  # (n, candidate, term)
    width: np.ndarray  # (n, candidate, term)
    misfit: np.ndarray  # (n, candidate): ≈ the mean of (sum / f - 1)² under the function f

    def of_points(self, index: np.ndarray) -> "NormalSums":
        return NormalSums(
            self.weight[index], self.centre[index], self.width[index], self.misfit[index]
        )

    def transformed(self, origin: np.ndarray, unit: np.ndarray, mass: np.ndarray) -> "NormalSums":
        """Change variable from u to origin + unit * u, and multiply the weights by ``mass``.

        The three arguments are (n,). Terms remain normalised densities, so the new sum is
        mass · (the old sum) / unit.
        """
        return NormalSums(
            weight=mass[:, None, None] * self.weight,
            centre=origin[:, None, None] + unit[:, None, None] * self.centre,
            width=unit[:, None, None] * self.width,
            misfit=self.misfit,
        )

    def with_term(
        self, weight: np.ndarray, centre: np.ndarray | float, width: float
    ) -> "NormalSums":
        """Append one term to every sum. The arguments broadcast to (n, candidate, 1)."""
        shape = (*self.misfit.shape, 1)
        return NormalSums(
            weight=np.dstack([self.weight, np.broadcast_to(weight, shape)]),
            centre=np.dstack([self.centre, np.broadcast_to(centre, shape)]),
            width=np.dstack([self.width, np.broadcast_to(width, shape)]),
            misfit=self.misfit,
        )


class JointSums(NamedTuple):
    """Each point's likelihood of d variables, Σ_k weight_k N(t | centre_k, cov_k), in fit units.

    A point's sum may involve only some of the variables, which it is said to *cover*. The others
    have zeros in ``centre`` and ``cov``. Unused terms have a weight of zero.
    """

    weight: np.ndarray  # (n, term), with the unused terms last
    centre: np.ndarray  # (n, term, d)
    cov: np.ndarray  # (n, term, d, d)

    @classmethod
    def zeros(cls, n: int, terms: int, d: int) -> "JointSums":
        """Make sums of the given shape, to be filled in."""
        return cls(np.zeros((n, terms)), np.zeros((n, terms, d)), np.zeros((n, terms, d, d)))

    @property
    def covered(self) -> np.ndarray:
        """Which (n, d) values the sums describe."""
        return np.diagonal(self.cov[:, 0], axis1=1, axis2=2) > 0

    def only(self, kept: np.ndarray) -> "JointSums":
        """Marginalise over the values that the (n, d) mask ``kept`` leaves out."""
        kept = kept[:, None]
        centre = np.where(kept, self.centre, 0.0)
        cov = np.where(outer(kept), self.cov, 0.0)
        return JointSums(self.weight, centre, cov)

    def draw(self, rng: np.random.Generator, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Take each sum as a mixture density, and draw from it given some of its variables.

        Those are marked by ``known`` (n, d), and have the (draw, n, d) ``values``. Write r for
        their distance from a term's centre c, and K for their covariance in it. The term's weight
        is multiplied by N(r | 0, K). With G = cov K^-1, it becomes N(c + G r, cov - G cov).

        The result is (draw, n, d). Only the entries that are `covered` have a meaning.
        """
        n_draws, n, d = values.shape
        used = (self.weight > 0)[..., None]
        given = used & (known & self.covered)[:, None]  # (n, term, d)
        drawn = used & (~known & self.covered)[:, None]
        # Variables that are left out of a matrix get a variance of 1, so that it has an inverse.
        given_cov = np.where(outer(given), self.cov, np.eye(d))
        precision = np.where(outer(given), np.linalg.inv(given_cov), 0.0)
        gain = self.cov @ precision
        root = np.linalg.cholesky(np.where(outer(drawn), self.cov - gain @ self.cov, np.eye(d)))

        distance = np.where(given, values[:, :, None] - self.centre, 0.0)
        deviance = np.einsum("tnki,nkij,tnkj->tnk", distance, precision, distance)
        with np.errstate(divide="ignore"):  # an unused term has a log weight of -inf
            log_weight = np.log(self.weight) - (deviance + np.linalg.slogdet(given_cov)[1]) / 2
        # The largest log weight, after adding Gumbel noise, picks a term in proportion to weight.
        term = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=-1)

        chosen = (np.arange(n), term)
        distance = np.take_along_axis(distance, term[..., None, None], axis=2).swapaxes(-1, -2)
        noise = root[chosen] @ rng.normal(size=(n_draws, n, d, 1))
        return self.centre[chosen] + (gain[chosen] @ distance + noise)[..., 0]

    def subset(self, points: np.ndarray | slice, columns: np.ndarray | slice) -> "JointSums":
        """Keep only these points and these variables."""
        centre = self.centre[points][..., columns]
        cov = self.cov[points][:, :, columns][..., columns]
        return JointSums(self.weight[points], centre, cov)

    def embedded(
        self, origin: np.ndarray, unit: np.ndarray, columns: list[int], d: int
    ) -> "JointSums":
        """Change k variables from u to origin + unit * u, and make them these columns among d.

        ``origin`` and ``unit`` are (n, k). The weights are kept, so the sum changes as a density
        does: the new sum is the old one divided by Π_j unit_j.
        """
        matrix = unit[:, None, None] * np.eye(d)[:, columns]  # (n, 1, d, k)
        centre = (matrix @ self.centre[..., None])[..., 0]
        centre[..., columns] += origin[:, None]
        cov = matrix @ self.cov @ matrix.swapaxes(-1, -2)
        return JointSums(self.weight, centre, cov)


@dataclass(frozen=True, eq=False)
class ErrorForm(ABC):
    """How the measurements of one variable err, point by point and in table units.

    In the methods, ``values`` (n,) are the measured values y. The true values t, ``truth``, may
    have any leading axes before that of the points.
    """

    minus: np.ndarray  # (n,): the error bar's length below each value
    plus: np.ndarray  # (n,): its length above

    # Reading and storing

    @classmethod
    @abstractmethod
    def describes(cls, argument: Any) -> bool:
        """Say whether an ``x_err`` or ``y_err``, or one entry of it, asks for this form."""

    @classmethod
    @abstractmethod
    def read(cls, argument: Any, read: ReadErrors, values: np.ndarray) -> Sequence["ErrorForm"]:
        """Make a form for each column of the (n, column) ``values``, from an ``x_err`` or
        ``y_err``.

        The class `describes` that ``argument``. ``read`` turns each of its fields into an array.
        """

    def check(self, argument: str, values: np.ndarray) -> None:  # noqa: B027
        """Refuse errors that this form cannot take, naming the argument that gave them."""

    def stored(self) -> dict[str, Any]:
        """Give the numbers and (n,) arrays that a result keeps, under names that begin "error_".

        Every form stores the flag ``error_median``, which is 1 only for ``center="median"``.
        """
        return {"error_minus": self.minus, "error_plus": self.plus, "error_median": np.int8(0)}

    @classmethod
    @abstractmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or return None if the arrays are those of another form."""

    # The distribution

    @abstractmethod
    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give log p(y | t)."""

    @abstractmethod
    def z_score(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give z(t), the form's own generalisation of a normal error's z = (t - y) / sd.

        It rises with t, and is 0 at t = y. For an error that does not depend on t, it is -1 at
        t = y - minus and 1 at t = y + plus. A correlation between errors is that of their z.
        """

    def probit_above(self, truth: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Give Φ⁻¹(P(y > L | t)). By default, the `z_score` is taken to be standard normal."""
        return self.z_score(truth, limits)

    def boundary(self, limits: np.ndarray, sides: np.ndarray | int) -> np.ndarray:
        """Give the L that parts the measurements which these limits allow from the others.

        A side is +1 for an upper limit, -1 for a lower one, and 0 for a value that is to stay. A
        limit is its own boundary, unless a measurement can equal it.
        """
        return limits

    @abstractmethod
    def simulate(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Turn standard normal ``deviates`` into draws of y given t.

        A deviate has the sign of t - y, so for a normal error y = t - sd · deviate.
        """

    @abstractmethod
    def normal_sums(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Approximate the likelihoods, or with ``limit`` the densities of the effective limits.

        The sums are functions of t, or with ``log`` of log10 t. There is one candidate for each
        number of terms in ``normal_sums.TERM_COUNTS``.
        """

    # A rough normal approximation, for starting values, default priors and plots

    @property
    def gain(self) -> np.ndarray:
        """The (n,) changes in y for a unit change in t."""
        return np.ones(self.minus.shape)

    def estimate(self, values: np.ndarray) -> np.ndarray:
        """Give the true values that would be measured as these (..., n), with no error."""
        return values

    def sd_at(self, truth: np.ndarray) -> np.ndarray | None:
        """Give the standard deviation of the `estimate` at these t, if the form settles it."""
        return None

    @property
    def rough_sd(self) -> np.ndarray:
        """The (n,) standard deviations of normal errors that are roughly like these."""
        return (self.minus + self.plus) / 2

    @property
    def rough_shift(self) -> np.ndarray:
        """The (n,) shifts for which the likelihood of t is roughly N(y + shift, rough_sd²)."""
        return np.zeros(self.minus.shape)

    @property
    def is_normal(self) -> np.ndarray:
        """Which (n,) points have an exactly normal error, or none. By default, those with none."""
        return self.rough_sd == 0

    # Related errors

    def moved_to(self, values: np.ndarray) -> Self:
        """Give the errors that these points would have had, had their measurements been ``values``.

        By default, an error does not depend on the value.
        """
        return self

    def widened(self, extra_sd: np.ndarray | float) -> Self:
        """Add a normal error in quadrature."""
        minus = np.hypot(self.minus, extra_sd)
        plus = np.hypot(self.plus, extra_sd)
        return replace(self, minus=minus, plus=plus)

    def of_points(self, index: np.ndarray | slice) -> Self:
        """Keep only these points. A field that is a single number holds for all points."""
        by_name = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value[index] for name, value in by_name.items() if np.ndim(value)}
        return replace(self, **arrays)
