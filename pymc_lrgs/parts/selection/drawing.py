"""The selection in figures: its limits over the data, and its effect on the covariates.

The chance of selection is conditioned on the covariates ``selection.given``. So their fitted
population is already that of the selected objects, while the other covariates' is the population
before selection.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lrgs.fitted.drawing import Drawing, Histogram, RelationPanel
from pymc_lrgs.fitted.figures.styles import ACCENT
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.parts.selection.cut import Cut
from pymc_lrgs.spec import Spec

if TYPE_CHECKING:
    from pymc_lrgs.parts.selection.part import Selection

# Limits that differ by point get a dash each. More than this would hide the data.
_MOST_DASHES = 300


class SelectionDrawing(Drawing):
    @property
    def _selection(self) -> "Selection":
        assert self.spec.selection is not None
        return self.spec.selection

    def annotate(self, panel: RelationPanel) -> None:
        """Mark each cut on the panel's two variables, moved as its points have been.

        A limit that is then the same for all points is a dotted line. Otherwise each point gets a
        dash, level with it, at its own limit.
        """
        style: dict[str, Any] = {"color": ACCENT, "label": "selection"}
        for cut in self._selection.cuts:
            if cut.variable not in panel.variables:
                continue
            axis = panel.variables.index(cut.variable)
            limits = self._as_plotted(cut, panel.subtracted[:, axis])
            if np.ptp(limits) == 0:
                draw_line = panel.ax.axhline if axis else panel.ax.axvline
                draw_line(limits[0], linestyle=":", **style)
            else:
                shown = evenly(self.table.n, _MOST_DASHES)
                dashes = self.table.in_table_units(panel.marks.points[shown], list(panel.variables))
                dashes = np.where(np.arange(2) == axis, limits[shown, None], dashes)
                panel.ax.plot(*dashes.T, "_" if axis else "|", markersize=3, zorder=3.5, **style)
            style["label"] = None  # the legend needs only one entry

    def _as_plotted(self, cut: Cut, subtracted: np.ndarray) -> np.ndarray:
        """Give the (n,) limits in the table's units, less what is ``subtracted`` in fit units."""
        if self.table.log[cut.variable]:
            return cut.limit / 10**subtracted
        return cut.limit - subtracted

    def histogram(self, j: int, histogram: Histogram) -> Histogram:
        """Make `plot_population`'s legend mention the selection, unless covariate j is given."""
        if j in self._selection.given:
            return histogram
        # ``folded_in`` is what the legend says that the fitted curve includes, such as "errors".
        return histogram._replace(folded_in=f"{histogram.folded_in} and selection")

    def amend_replicate(
        self, replicate: np.ndarray, spec: Spec, simulate: Callable[[Spec], np.ndarray]
    ) -> None:
        """Replace a simulated table's given covariates by ones simulated with no selection.

        Their population already describes the selected objects, so selecting again would count the
        selection twice. `plot_population` shows one covariate at a time, so it does not matter that
        the columns then come from two simulations.
        """
        given = list(spec.selection.given) if spec.selection else []
        if given:
            replicate[:, given] = simulate(replace(spec, selection=None))[:, given]
