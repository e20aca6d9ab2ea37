"""What a table says beside its numbers: categories, units, labels and the points' names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Metadata:
    """A table's annotations, for messages, summaries, plots and the reading of new points."""

    # By column, the categories that occur. The first is the reference, and has no covariate.
    categories: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, list[str]] = field(default_factory=dict)  # by variable: as text, and as TeX
    labels: dict[str, str] = field(default_factory=dict)  # by variable: what to show for its name
    objects: np.ndarray | None = None  # (n,): the points' names

    def indicators(self, column: str) -> list[str]:
        """Name the 0-or-1 covariates of a column, such as "type=b": all but its first category."""
        return [f"{column}={level}" for level in self.categories[column][1:]]

    def expanded(self, names: Any) -> list[Any]:
        """List one name or several, with each column of categories replaced by its indicators."""
        given = names if np.iterable(names) and not isinstance(names, str) else [names]
        expanded: list[Any] = []
        for name in given:
            expanded += self.indicators(name) if name in self.categories else [name]
        return expanded

    @property
    def references(self) -> dict[str, str]:
        """Map each indicator to its reference category, as in {"type=b": "type=a"}."""
        return {
            name: f"{column}={levels[0]}"
            for column, levels in self.categories.items()
            for name in self.indicators(column)
        }
