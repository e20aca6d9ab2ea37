"""What the forms of ``TwoSided`` errors share: how they are asked for and read."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, ReadErrors
from pymc_lrgs.parts.errors.description import TwoSided
from pymc_lrgs.parts.errors.forms.additive import AdditiveError


class TwoSidedError(AdditiveError):
    """An error whose bar runs from value - minus to value + plus, whatever the true value.

    ``minus`` and ``plus`` are the (n,) lengths of the bar's sides, for one variable. Each subclass
    gives the likelihood a shape of its own, and the user chooses one by ``TwoSided.center``.
    """

    center: ClassVar[str]  # the value of ``TwoSided.center`` that asks for this form

    @classmethod
    def describes(cls, argument: Any) -> bool:
        """Say whether an ``x_err`` or ``y_err`` is a ``TwoSided`` with this class's ``center``."""
        return isinstance(argument, TwoSided) and argument.center == cls.center

    @classmethod
    def read(cls, argument: TwoSided, read: ReadErrors, values: np.ndarray) -> Sequence[ErrorForm]:
        """Make a form for each column. ``read`` gives one side as checked (n, column) errors."""
        minus = read(argument.minus, "minus")
        plus = read(argument.plus, "plus")
        return [cls(minus[:, j], plus[:, j]) for j in range(minus.shape[1])]

    @property
    def is_normal(self) -> np.ndarray:
        """Which (n,) points have equal sides, for which every subclass is a normal error."""
        return self.minus == self.plus
