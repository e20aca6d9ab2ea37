"""The relation's parameters in a corner plot."""

from typing import ClassVar

from pymc_lrgs.fitted.drawing import POSITIVE, Drawing


class RelationDrawing(Drawing):
    ranges: ClassVar = {"normalisation": POSITIVE}

    def minor_parameters(self) -> list[str]:
        """Leave out the intercept's other form. In a user's function the name is the user's."""
        return ["normalisation"] if self.spec.relation.built_in else []
