"""What the forms of ``TwoSided`` errors share."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, ReadErrors
from pymc_lrgs.parts.errors.description import TwoSided
from pymc_lrgs.parts.errors.forms.additive import AdditiveError


class TwoSidedError(AdditiveError):
    center: ClassVar[str]  # the value of ``TwoSided.center`` that asks for it

    @classmethod
    def describes(cls, argument: Any) -> bool:
        return isinstance(argument, TwoSided) and argument.center == cls.center

    @classmethod
    def read(cls, argument: TwoSided, read: ReadErrors, values: np.ndarray) -> Sequence[ErrorForm]:
        return list(map(cls, read(argument.minus, "minus").T, read(argument.plus, "plus").T))

    @property
    def is_normal(self) -> np.ndarray:
        return self.minus == self.plus
