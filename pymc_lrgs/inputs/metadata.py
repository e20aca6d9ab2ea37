"""What a table says beside its numbers: categories, units, labels, names and how it was fitted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Metadata:
    # By column, the categories that occur. The first is the reference, and has no covariate.
    categories: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, list[str]] = field(default_factory=dict)  # by variable: as text, and as TeX
    labels: dict[str, str] = field(default_factory=dict)
    objects: np.ndarray | None = None  # (n,)

    def indicators(self, column: str) -> list[str]:
        """Name the covariates that stand for a column's categories."""
        return [f"{column}={level}" for level in self.categories[column][1:]]

    def expanded(self, names: Any) -> list[Any]:
        """List one name or several, with each column of categories replaced by its indicators."""
        given = names if np.iterable(names) and not isinstance(names, str) else [names]
        lists = (self.indicators(name) if name in self.categories else [name] for name in given)
        return [name for own in lists for name in own]

    @property
    def references(self) -> dict[str, str]:
        """The reference category that each indicator is set against."""
        return {
            name: f"{column}={levels[0]}"
            for column, levels in self.categories.items()
            for name in self.indicators(column)
        }
