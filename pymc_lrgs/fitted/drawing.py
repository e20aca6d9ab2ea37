"""What one part of the model contributes to figures, and the records in which it says so.

All values are in fit units. There are n points, p covariates, m responses and d = p + m variables.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from pymc_lrgs.fitted.figures.adjustment import Adjustment
from pymc_lrgs.fitted.figures.marks import Marks
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.spec import Spec

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The ranges that parameters may have.
UNBOUNDED = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
FRACTION = (0.0, 1.0)


class Subset(NamedTuple):
    """Some points that are drawn in a style of their own, and how their relation differs."""

    label: str  # as markup
    members: np.ndarray  # (n,): marks the points
    # From (k, p) covariates, the (draw, k, m) amounts that it adds to the mean responses.
    offset: Callable[[np.ndarray], np.ndarray] | None = None
    scatter_factor: np.ndarray | None = None  # (draw, 1, m)


class Wording(NamedTuple):
    """What legends call the fitted relation and its scatter."""

    relation: str = "relation"
    scatter: str = "intrinsic scatter"


class RelationPanel(NamedTuple):
    """A panel of `plot_fit`, once its points and lines are drawn."""

    ax: Axes
    covariate: int  # the variable on the horizontal axis
    marks: Marks  # where the points were put
    unmoved: list[int]  # those of its two variables whose values are shown as they were measured


class Histogram(NamedTuple):
    """How `plot_population` counts one covariate, and simulates it."""

    is_shown: bool
    points: tuple[int, ...] | None = None  # those that are counted, unless all are
    redrawn: tuple[str, ...] = ()  # standard normal parameters that each replicate draws anew
    measured: str = "measured"  # the legend's entry for the bars
    folded_in: str = "errors"  # what the legend says that the fitted curve includes


class Drawing:
    """A part in the figures of one fit. By default it adds nothing."""

    # For `plot_corner`: the ranges of the part's parameters, beyond which no contour may spill.
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.spec = fit.spec
        self.table = fit.table

    def minor_parameters(self) -> list[str]:
        """Name the rows of a summary that `plot_corner` leaves out by default."""
        return []

    def adjust(self, adjustment: Adjustment, most_draws: int) -> None:
        """Enter what the part adds to each point, as a mean over at most so many draws."""

    def subsets(self, most_draws: int) -> list[Subset]:
        """Divide the points into a few subsets whose relations differ, if the part has such."""
        return []

    def reword(self, wording: Wording) -> Wording:
        """Change what the legends say."""
        return wording

    def annotate(self, panel: RelationPanel) -> None:
        """Add the part's own marks to a panel of `plot_fit`."""

    def histogram(self, j: int, histogram: Histogram) -> Histogram:
        """Change how covariate j is counted and simulated."""
        return histogram

    def amend_replicate(
        self, replicate: np.ndarray, spec: Spec, simulate: Callable[[Spec], np.ndarray]
    ) -> None:
        """Change in place the measurements that ``simulate(spec)`` gave for `plot_population`."""


def drawings_of(fit: Fit) -> list[Drawing]:
    """List the contributions of those parts that have one."""
    drawings = [part.drawing(fit) for part in fit.spec.parts]
    return [drawing for drawing in drawings if drawing is not None]
