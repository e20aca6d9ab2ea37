"""The population's parameters in a corner plot."""

from typing import ClassVar

from pymc_lrgs.fitted.drawing import FRACTION, POSITIVE, Drawing


class PopulationDrawing(Drawing):
    ranges: ClassVar = {"concentration": POSITIVE, "population_weight": FRACTION}
