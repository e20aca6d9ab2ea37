"""The interface of a selection. The one kind so far is in ``likelihood/selection``."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymc_lrgs.matrices import Array


@dataclass(frozen=True, eq=False)
class Selection(ABC):
    """How one measured variable decided which objects are in the table, in the table's units."""

    variable: int  # among covariates and responses together
    given: tuple[int, ...]  # the covariates on which the chance of selection is conditioned
    limit: np.ndarray  # (n,): where half of the objects are kept
    side: int  # +1 keeps what is above the limit, and -1 what is below

    @property
    @abstractmethod
    def blur(self) -> np.ndarray:
        """The (n,) standard deviations of a further error, after which the limit is sharp."""

    @abstractmethod
    def log_chance(self, measured: Array) -> Array:
        """Give the log chance that objects in the table were kept, given their measurements."""

    @abstractmethod
    def rules_out(self, measured: np.ndarray) -> np.ndarray:
        """Say which of these measurements can never be in the table."""

    @abstractmethod
    def keeps(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        """Simulate which objects with these measurements are kept."""

    @abstractmethod
    def draw_passed_limits(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        """Draw the sharp limit that each object faced, given that it passed."""

    @abstractmethod
    def stored(self, p: int) -> dict[str, Any]:
        """Give the arrays that a result keeps, for a table with p covariates."""

    @abstractmethod
    def rows(self, index: np.ndarray) -> Self: ...
