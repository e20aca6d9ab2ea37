"""The selection in Drawing."""

from pymc_lrgs.fitted.drawing import Drawing


class SelectionDrawing(Drawing):
    pass
