"""The effects in Drawing."""

from pymc_lrgs.fitted.drawing import Drawing


class EffectsDrawing(Drawing):
    pass
