"""The scatter in Drawing."""

from pymc_lrgs.fitted.drawing import Drawing


class ScatterDrawing(Drawing):
    pass
