"""The selection in the quick fits behind the warnings of a misread table."""

import numpy as np

from pymc_lrgs.parts.errors.misreadings.trial_part import TrialPart


class SelectionTrial(TrialPart):
    distorts_sample = True

    def depends_on_population(self) -> bool:
        assert self.spec.selection is not None
        return self.spec.selection.depends_on_population(self.spec)

    def held_fixed(self, j: int) -> list[np.ndarray]:
        """Hold the limit fixed, since a shallow survey has both large errors and large values."""
        assert self.spec.selection is not None
        limit = self.spec.selection.limit
        return [np.log(limit) if (limit > 0).all() else limit]
