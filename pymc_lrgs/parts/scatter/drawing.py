"""The scatter in figures: a mixture's components, the probable outliers, and parameters' ranges."""

from typing import ClassVar

import numpy as np

from pymc_lrgs.fitted.drawing import FRACTION, POSITIVE, Drawing, RelationPanel
from pymc_lrgs.fitted.figures.styles import ACCENT
from pymc_lrgs.parts.scatter.report import ScatterReport

# A point is ringed if it is more likely an outlier than not.
_PROBABLE = 0.5
# More rings than this would hide the data.
_MOST_RINGS = 200


class ScatterDrawing(Drawing):
    # The values that each parameter can take. `plot_corner` keeps its contours within them.
    ranges: ClassVar = {
        "scatter": POSITIVE,
        "scatter_corr": (-1.0, 1.0),
        "scatter_weight": FRACTION,
        "scatter_width": POSITIVE,
        "outlier_width": POSITIVE,
        "outlier_scale": POSITIVE,
        "outlier_fraction": FRACTION,
    }

    def minor_parameters(self) -> list[str]:
        """Name what `plot_corner` leaves out by default: the outliers' nuisance parameters."""
        return ["outlier_fraction", "outlier_width"] if self.spec.scatter.outliers else []

    def parallels(self, r: int) -> dict[str, np.ndarray]:
        """Give a line for each component of a mixture, since the relation may lie between them."""
        offsets = ScatterReport(self.fit).measured_offsets()[:, r]
        return {"components' means": offsets} if len(offsets) else {}

    def annotate(self, panel: RelationPanel) -> None:
        """Ring the first ``_MOST_RINGS`` probable outliers, in a panel of `plot_fit`."""
        # A result that was sampled with ``var_names`` may lack the probabilities.
        if not self.spec.scatter.outliers or "outlier_probability" not in self.fit.posterior:
            return
        probability = self.fit.draws_of("outlier_probability").mean(axis=0)
        ringed = panel.marks.points[probability > _PROBABLE][:_MOST_RINGS]
        if len(ringed):
            x, y = panel.marks.on_axes(ringed).T
            panel.ax.plot(x, y, "o", color=ACCENT, fillstyle="none", label="probable outliers")
