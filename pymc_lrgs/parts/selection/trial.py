"""The selection in the quick fits behind the warnings of a misread table."""

import numpy as np

from pymc_lrgs.parts.errors.misreadings.trial_part import TrialPart


class SelectionTrial(TrialPart):
    """What the selection of ``spec`` changes in the tests of a table, and in their trial fits."""

    distorts_sample = True  # the points that pass a cut do not follow the shape of the relation

    def depends_on_population(self) -> bool:
        """Say whether a trial fit must fit the population even in covariates that are exact."""
        assert self.spec.selection is not None
        return self.spec.selection.depends_on_population(self.spec)

    def held_fixed(self, j: int) -> list[np.ndarray]:
        """List the (n,) columns that a test of errors against values must control for.

        Those are the cuts' limits, for any variable j. A shallow survey has a high limit, and so
        both large values and large errors, though the errors were not computed from the values. A
        positive limit is probably a flux, and is given as its logarithm.
        """
        assert self.spec.selection is not None
        limits = [cut.limit for cut in self.spec.selection.active]
        return [np.log(limit) if (limit > 0).all() else limit for limit in limits]
