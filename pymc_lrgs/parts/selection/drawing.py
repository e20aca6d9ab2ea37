"""The selection in figures: its limit over the data, and its effect on the covariates.

Point i was kept or dropped by comparing its measured ``selection.variable`` with
``selection.limit[i]``, which is in table units. The chance of that is conditioned on the covariates
``selection.given``. So their fitted population is already that of the selected objects, while the
other covariates' is the population before selection.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lrgs.fitted.drawing import Drawing, Histogram, RelationPanel
from pymc_lrgs.fitted.figures.styles import ACCENT
from pymc_lrgs.inputs.raw import estimates
from pymc_lrgs.inputs.table import evenly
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
        """Mark the limit in a panel of `plot_fit`, if that shows the variable just as measured.

        A limit that all points share is a dotted line. Limits that differ get a dash at each
        point's x, but only if the variable is on the vertical axis.
        """
        selection = self._selection
        # ``unmoved`` lists the panel's variables that are plotted exactly as measured.
        if selection.variable not in panel.unmoved:
            return
        is_across = selection.variable == panel.covariate
        style: dict[str, Any] = {"color": ACCENT, "label": "selection"}
        if np.ptp(selection.limit) == 0:
            draw_line = panel.ax.axvline if is_across else panel.ax.axhline
            draw_line(selection.limit[0], linestyle=":", **style)
        elif not is_across:
            points = evenly(self.table.n, _MOST_DASHES)
            x = estimates(self.table)[points, panel.covariate]
            panel.ax.plot(x, selection.limit[points], "_", markersize=3, **style)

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
