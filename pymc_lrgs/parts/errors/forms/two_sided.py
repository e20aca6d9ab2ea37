"""What the forms of ``TwoSided`` errors share: how they are asked for and read."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, ReadErrors
from pymc_lrgs.parts.errors.description import TwoSided
from pymc_lrgs.parts.errors.forms.additive import AdditiveError


class TwoSidedError(AdditiveError):
    """An additive error whose bar has different lengths below and above the value."""

    center: ClassVar[str]  # the value of ``TwoSided.center`` that asks for this form

    @classmethod
    def describes(cls, argument: Any) -> bool:
        return isinstance(argument, TwoSided) and argument.center == cls.center

    @classmethod
    def read(cls, argument: TwoSided, read: ReadErrors, values: np.ndarray) -> Sequence[ErrorForm]:
        minus = read(argument.minus, "minus")
        plus = read(argument.plus, "plus")
        return [cls(minus[:, j], plus[:, j]) for j in range(minus.shape[1])]

    @property
    def is_normal(self) -> np.ndarray:
        return self.minus == self.plus
