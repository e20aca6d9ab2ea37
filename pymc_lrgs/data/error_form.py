"""The interface of a form of error. The forms themselves are in ``likelihood/errors``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np


class NormalSums(NamedTuple):
    """Weighted sums of normal densities. The last axis is the term; unused terms weigh nothing."""

    weight: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    misfit: np.ndarray  # about the mean square of the relative error; it lacks the last axis


@dataclass(frozen=True, eq=False)
class ErrorForm(ABC):
    """How the measurements of one variable err, point by point and in the table's units."""

    minus: np.ndarray  # (n,): the error bar's length below each value
    plus: np.ndarray  # and above it

    @classmethod
    @abstractmethod
    def read(cls, argument: Any, read: Callable[[Any, str], np.ndarray]) -> list[Self]:
        """Make one form for each column, from an ``x_err`` or ``y_err`` that `describes` it.

        ``read(value, label)`` gives any part of the argument as checked errors of shape (n, k).
        """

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
    def sigmas_to(self, truth: float, values: np.ndarray) -> np.ndarray:
        """Say how many sigma this true value lies above each measured one."""

    @classmethod
    @abstractmethod
    def restored(cls, stored: Mapping[str, np.ndarray]) -> Self | None:
        """Undo `stored`, or return None if the arrays are those of another form."""

    def check(self, argument: str) -> None:  # noqa: B027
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

    def widened(self, blur: np.ndarray | float) -> Self:
        """Add a normal error in quadrature."""
        return replace(self, minus=np.hypot(self.minus, blur), plus=np.hypot(self.plus, blur))

    def rows(self, index: np.ndarray | slice) -> Self:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: a[index] for name, a in own.items() if np.ndim(a)})
