"""The relation's parameters in a corner plot."""

from typing import ClassVar

from pymc_lrgs.fitted.drawing import POSITIVE, Drawing


class RelationDrawing(Drawing):
    # The values that each parameter can take. `plot_corner` keeps its contours within them.
    ranges: ClassVar = {"normalisation": POSITIVE}

    def minor_parameters(self) -> list[str]:
        """Name what `plot_corner` leaves out by default.

        In a built-in relation, "normalisation" is 10^intercept, and so repeats the intercept's
        panel. In a user's function, a parameter of that name is the user's own, and is kept.
        """
        return ["normalisation"] if self.spec.relation.built_in else []
