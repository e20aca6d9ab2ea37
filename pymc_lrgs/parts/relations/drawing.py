"""The relation in Drawing."""

from pymc_lrgs.fitted.drawing import Drawing


class RelationDrawing(Drawing):
    pass
