"""How a selection changes the normal scores by which a fit is checked.

A point is in the table only if its measurement w of one variable passed a cut c. For a cut that
keeps w > c, the predictive distribution of w is therefore truncated:

    P(W > w | selected) = P(W > w) / P(W > c).

Once w is known, the selection says nothing more, so variables that are predicted from it are
scored as usual.
"""

import numpy as np

from pymc_lrgs.fitted.checks import Checks
from pymc_lrgs.fitted.residuals.scores import Predictive, Predictors, Tails, in_sequence
from pymc_lrgs.inputs.table import evenly

# A rounded value may equal its cut, which would make its score infinite. So no point is put
# nearer to the cut than the quantile 0.25 / n, about where the nearest of n points is expected.
_POINTS_NEARER_THE_CUT = 0.25


class SelectionChecks(Checks):
    def predictors(self, usual: Predictors) -> Predictors:
        """Score what the selection is given, then the variable that was cut, and then the rest."""
        selection = self.spec.selection
        assert selection is not None
        table = self.spec.table
        covariates = range(table.p)
        given = sorted(selection.given)
        exact = [j for j in given if self.spec.exact[:, j].all()]
        order = [j for j in given if j not in exact] + [selection.variable]
        order += [j for j in covariates if j not in exact + order]
        predictors = {j: known for j, known in in_sequence(exact, order).items() if j < table.p}
        for j in range(table.p, table.p + table.m):
            predictors[j] = sorted({*covariates, selection.variable} - {j})
        return predictors

    def why_unscored(self) -> str:
        return "no covariate can be scored under this selection"

    def observable_tails(
        self, rng: np.random.Generator, predictive: Predictive, tails: Tails
    ) -> Tails | None:
        """Truncate the predictive distribution of the variable that was cut."""
        selection = predictive.spec.selection
        if selection is None or selection.variable != predictive.variable:
            return None
        table = predictive.spec.table
        # A soft cut is a sharp one at a random value, which the measurement is known to pass.
        cuts = selection.draw_passed_limits(rng, table.stated_values[:, predictive.variable])
        at_cut = predictive.tails_at(cuts)
        draws = evenly(len(tails.log_above), len(at_cut.log_above))  # those that at_cut has

        keeps_above = selection.side > 0
        if keeps_above:
            log_beyond = tails.log_above[draws] - at_cut.log_above
        else:
            log_beyond = tails.log_below[draws] - at_cut.log_below
        between = -np.expm1(log_beyond.clip(max=0))  # the cut and the measurement
        log_between = np.log(between.clip(_POINTS_NEARER_THE_CUT / table.n))
        return Tails(
            log_above=log_beyond if keeps_above else log_between,
            log_below=log_between if keeps_above else log_beyond,
            variance=tails.variance[draws],
            values=at_cut.values,
        )

    def allows_york(self) -> bool:
        return False
