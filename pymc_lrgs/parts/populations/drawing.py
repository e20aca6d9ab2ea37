"""The population's parameters in a corner plot."""

from typing import ClassVar

from pymc_lrgs.fitted.drawing import FRACTION, POSITIVE, Drawing


class PopulationDrawing(Drawing):
    # The values that each parameter can take. `plot_corner` keeps its contours within them.
    ranges: ClassVar = {"concentration": POSITIVE, "population_weight": FRACTION}
