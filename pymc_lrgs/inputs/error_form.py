"""The interface of a form of error. The forms themselves are in ``likelihood/errors``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_lrgs.matrices import outer

# Given any part of an ``x_err`` or ``y_err`` and its label, it gives checked (n, k) errors.
ReadErrors = Callable[[Any, str], np.ndarray]


class NormalSums(NamedTuple):
    """Weighted sums of normal densities. The last axis is the term; unused terms weigh nothing."""

    weight: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    misfit: np.ndarray  # about the mean square of the relative error; it lacks the last axis


class JointSums(NamedTuple):
    """Each point's likelihood of several variables together, as a sum of normals in fit units.

    A variable that a point's sum leaves out has no variance, and unused terms weigh nothing.
    """

    weight: np.ndarray  # (n, term), with the unused terms last
    centre: np.ndarray  # (n, term, d)
    cov: np.ndarray  # (n, term, d, d)

    @property
    def covered(self) -> np.ndarray:
        """Which (n, d) values the sums describe."""
        return np.diagonal(self.cov[:, 0], axis1=1, axis2=2) > 0

    def only(self, kept: np.ndarray) -> "JointSums":
        """Keep only these (n, d) values, and integrate over the others."""
        kept = kept[:, None]
        return JointSums(self.weight, self.centre * kept, self.cov * outer(kept))

    def draw_places(self, rng: np.random.Generator) -> np.ndarray:
        """Take each sum as a density, and draw an (n, d) value from it."""
        total, (n, _, d) = self.weight.cumsum(axis=1), self.centre.shape
        term = np.arange(n), (total < rng.random((n, 1)) * total[:, -1:]).sum(axis=1)
        chol = np.linalg.cholesky(self.cov[term] + np.eye(d) * ~self.covered[:, None])
        return self.centre[term] + (chol @ rng.normal(size=(n, d, 1)))[..., 0]

    def part(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "JointSums":
        cov = self.cov[rows][:, :, columns][..., columns]
        return JointSums(self.weight[rows], self.centre[rows][..., columns], cov)


@dataclass(frozen=True, eq=False)
class ErrorForm(ABC):
    """How the measurements of one variable err, point by point and in the table's units.

    True values may have any leading axes before that of the points.
    """

    minus: np.ndarray  # (n,): the error bar's length below each value
    plus: np.ndarray  # and above it

    @classmethod
    @abstractmethod
    def read(cls, argument: Any, read: ReadErrors, values: np.ndarray) -> Sequence["ErrorForm"]:
        """Make a form for each column of ``values``, from an argument that `describes` it."""

    @classmethod
    @abstractmethod
    def describes(cls, argument: Any) -> bool:
        """Say whether an ``x_err`` or ``y_err``, or one entry of it, asks for this form."""

    @abstractmethod
    def as_normals(self, values: np.ndarray, log: bool, limit: bool) -> NormalSums:
        """Approximate what measured ``values`` say of the true ones, or of their logarithms.

        For a detection that is its likelihood. A ``limit`` is passed when the true value lies
        beyond a random place, and the sums follow that place's density. They have the shape
        (n, size, term), with one sum for each of the sizes in ``normal_sums.SIZES``.
        """

    @abstractmethod
    def measure(self, truth: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """Simulate measurements of true values, from standard normal ``deviates``."""

    @abstractmethod
    def log_likelihood(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give the log density of the measured values, given the true ones."""

    @abstractmethod
    def sigmas_to(self, truth: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Say how many sigma the true values lie above the measured ones."""

    def sigmas_past(self, truth: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Give the chance that a measurement exceeds its limit, as a standard normal deviate."""
        return self.sigmas_to(truth, limits)

    @classmethod
    @abstractmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or return None if the arrays are those of another form."""

    def check(self, argument: str, values: np.ndarray) -> None:  # noqa: B027
        """Refuse errors that this form cannot take, naming the argument that gave them."""

    def stored(self) -> dict[str, Any]:
        """Give the numbers and (n,) arrays that a result keeps, under names that begin "error_"."""
        return {"error_minus": self.minus, "error_plus": self.plus, "error_median": np.int8(0)}

    @property
    def size(self) -> np.ndarray:
        """The standard deviation of a normal error that is roughly like this one."""
        return (self.minus + self.plus) / 2

    @property
    def shift(self) -> np.ndarray:
        """How far above the value that rough normal error is centred."""
        return np.zeros(self.size.shape)

    @property
    def is_normal(self) -> np.ndarray:
        """Which points have an error that is exactly normal."""
        return self.size == 0

    def moved_to(self, values: np.ndarray) -> Self:
        """Give the errors that these points would have had, had they been measured there."""
        return self

    def widened(self, blur: np.ndarray | float) -> Self:
        """Add a normal error in quadrature."""
        return replace(self, minus=np.hypot(self.minus, blur), plus=np.hypot(self.plus, blur))

    def rows(self, index: np.ndarray | slice) -> Self:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: a[index] for name, a in own.items() if np.ndim(a)})
