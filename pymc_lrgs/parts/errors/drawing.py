"""The errors in Drawing."""

from pymc_lrgs.fitted.drawing import Drawing


class ErrorsDrawing(Drawing):
    pass
