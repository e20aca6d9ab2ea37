"""How a selection changes the normal scores by which a fit is checked.

A measurement's *normal score* is Phi^-1 of its quantile in its predictive distribution, given some
other measurements of the same point. A point is in the table only if its measurement w of one
variable passed a cut c. For a cut that keeps w > c, the distribution of w is therefore truncated:

    P(W > w | selected) = P(W > w) / P(W > c).

A cut that keeps w < c (``side`` is -1) is the mirror image. Once w is known, the selection says
nothing more, so variables that are predicted from w are scored as usual.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.checks import Checks
from pymc_lrgs.fitted.residuals.scores import Predictive, Predictors, Tails, in_sequence
from pymc_lrgs.inputs.table import evenly

# A rounded value may equal its cut, which would make its score infinite. So the probability between
# the cut and a measurement is raised to at least 0.25 / n. The nearest of n points is typically at
# 1 / n, so this seldom alters a real value.
_POINTS_NEARER_THE_CUT = 0.25


class SelectionChecks(Checks):
    def predictors(self, usual: Predictors) -> Predictors:
        """Map each variable to be scored to those it is predicted from, in place of ``usual``.

        The variables are put in this order, and a covariate is predicted from all that precede it.

        1. The exact covariates among ``selection.given``. They are not scored.
        2. The noisy covariates among ``selection.given``. The likelihood is conditioned on these,
           so their population is that of the selected points, and needs no truncation.
        3. The variable that was cut.
        4. The other covariates.

        A response is predicted from all the covariates, and from the variable that was cut unless
        it is that variable.
        """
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
        """Give the reason to print if the population's check finds no covariate to score."""
        return "no covariate can be scored under this selection"

    def observable_tails(
        self, rng: np.random.Generator, predictive: Predictive, tails: Tails
    ) -> Tails | None:
        """Truncate the predictive distribution of the variable that was cut. Give None for others.

        ``tails`` holds the (draw, n) log probabilities above and below each measurement w, before
        truncation. After it, for a cut that keeps w > c,

            beyond = P(W > w) / P(W > c) is the upper tail, and between = 1 - beyond the lower.
        """
        selection = predictive.spec.selection
        if selection is None or selection.variable != predictive.variable:
            return None
        table = predictive.spec.table
        # A soft cut is a sharp one at a random value, which the measurement is known to pass.
        cuts = selection.draw_passed_limits(rng, table.stated_values[:, predictive.variable])
        # The ratio's two terms must come from the same posterior draws. So this starts from those
        # of ``tails``. `tails_at` may thin them evenly again, and ``tails`` is then thinned alike.
        at_cut = replace(predictive, values=tails.values).tails_at(cuts)
        draws = evenly(len(tails.log_above), len(at_cut.log_above))

        keeps_above = selection.side > 0
        if keeps_above:
            log_beyond = tails.log_above[draws] - at_cut.log_above
        else:
            log_beyond = tails.log_below[draws] - at_cut.log_below
        between = -np.expm1(log_beyond.clip(max=0))
        log_between = np.log(between.clip(_POINTS_NEARER_THE_CUT / table.n))
        return Tails(
            log_above=log_beyond if keeps_above else log_between,
            log_below=log_between if keeps_above else log_beyond,
            variance=tails.variance[draws],
            values=at_cut.values,
        )

    def allows_york(self) -> bool:
        """York's chi-square assumes normal residuals, which truncated ones are not."""
        return False
