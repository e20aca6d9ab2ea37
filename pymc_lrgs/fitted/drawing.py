"""What one part of the model contributes to figures, and the records in which it says so.

A plot gets a `Drawing` from each part, and calls the methods that concern it on each in turn.
``most_draws`` is always the largest number of posterior draws that a method may use.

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
    # A function of (k, p) covariates: the subset's relation less the mean relation, (draw, k, m).
    offset: Callable[[np.ndarray], np.ndarray] | None = None
    scatter_factor: np.ndarray | None = None  # (draw, 1, m): multiplies the scatter's sd


class Wording(NamedTuple):
    """What legends call the fitted relation and its scatter."""

    relation: str = "relation"
    scatter: str = "intrinsic scatter"


class RelationPanel(NamedTuple):
    """A panel of `plot_fit`, once its points and lines are drawn."""

    ax: Axes
    variables: tuple[int, int]  # those across and up
    marks: Marks  # where the points were put
    subtracted: np.ndarray  # (n, 2), in fit units: what was taken from the measurements for that


class Histogram(NamedTuple):
    """How `plot_population` counts one covariate, and simulates it."""

    is_shown: bool  # whether the covariate gets a panel
    points: tuple[int, ...] | None = None  # the points to count, or None for all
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
        """Name the variables that `plot_corner` leaves out unless the user asks for them."""
        return []

    def adjust(self, adjustment: Adjustment, most_draws: int) -> None:
        """Add to ``adjustment`` the part's posterior mean shifts and offsets of each point.

        A shift moves a measurement, and an offset moves the relation that a point follows.
        `plot_fit` and `plot_residuals` subtract them from the points.
        """

    def subsets(self, most_draws: int) -> list[Subset]:
        """Divide the points into a few subsets whose relations differ, or give [] for no division.

        `plot_fit` and `plot_residuals` give each subset a style, and `plot_fit` gives it a line.
        """
        return []

    def reword(self, wording: Wording) -> Wording:
        """Give the legend's wording, from the wording that the earlier parts left."""
        return wording

    def parallels(self, r: int) -> dict[str, np.ndarray]:
        """Give, by legend entry, the offsets in response r of lines to draw beside the relation."""
        return {}

    def annotate(self, panel: RelationPanel) -> None:
        """Add the part's own marks to a panel of `plot_fit`."""

    def histogram(self, j: int, histogram: Histogram) -> Histogram:
        """Say how `plot_population` treats covariate j, from what the earlier parts said."""
        return histogram

    def amend_replicate(
        self, replicate: np.ndarray, spec: Spec, simulate: Callable[[Spec], np.ndarray]
    ) -> None:
        """Change in place one simulated table, before `plot_population` counts it.

        ``replicate`` (point, variable) is the result of ``simulate(spec)``, and is in table units.
        Another call of ``simulate`` gives a new table from the same posterior draw.
        """


def drawings_of(fit: Fit) -> list[Drawing]:
    """List the contributions of those parts that have one."""
    drawings = [part.drawing(fit) for part in fit.spec.parts]
    return [drawing for drawing in drawings if drawing is not None]
