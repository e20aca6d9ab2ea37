"""The population in Drawing."""

from pymc_lrgs.fitted.drawing import Drawing


class PopulationDrawing(Drawing):
    pass
