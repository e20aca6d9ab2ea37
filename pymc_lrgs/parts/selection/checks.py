"""How a selection changes the normal scores by which a fit is checked.

A measurement's *normal score* is Phi^-1 of its quantile in its predictive distribution, given some
other measurements of the same point. A point is in the table only if its measurement w of one
variable passed a cut c. For a cut that keeps w > c, the distribution of w is therefore truncated:

    P(W > w | selected) = P(W > w) / P(W > c).

A cut that keeps w < c (``side`` is -1) is the mirror image. A window that also keeps w < b has

    P(W > w | selected) = (P(W > w) - P(W > b)) / (P(W > c) - P(W > b)).

Once w is known, its cuts say nothing more, so variables that are predicted from w are scored as
usual. If two variables were cut on, each is therefore predicted from the other.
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
_LEAST_KEPT = 1e-12  # of S(c): a window's chance, if rounding has lost it


def _of_draws(tails: Tails, draws: np.ndarray) -> Tails:
    """Keep these draws of the arrays. The parameters' ``values`` are left as they are."""
    return Tails(
        tails.log_above[draws], tails.log_below[draws], tails.variance[draws], tails.values
    )


class SelectionChecks(Checks):
    def predictors(self, usual: Predictors) -> Predictors:
        """Map each variable to be scored to those it is predicted from, in place of ``usual``.

        The variables are put in this order, and a covariate is predicted from all that precede it.

        1. The exact covariates among ``selection.given``. They are not scored.
        2. The noisy covariates among ``selection.given``. The likelihood is conditioned on these,
           so their population is that of the selected points, and needs no truncation.
        3. The variables that were cut on. Each is also predicted from any other of them.
        4. The other covariates.

        A response is predicted from all the covariates, and from the variables that were cut on.
        """
        selection = self.spec.selection
        assert selection is not None
        table = self.spec.table
        covariates = range(table.p)
        cut_variables = selection.variables

        given = sorted(selection.given)
        exact = [j for j in given if self.spec.exact[:, j].all()]
        order = [j for j in given if j not in exact] + cut_variables
        order += [j for j in covariates if j not in exact + order]
        predictors = {j: known for j, known in in_sequence(exact, order).items() if j < table.p}
        for j in set(cut_variables) & set(covariates):
            predictors[j] = self.needed_to_score(j, predictors[j])
        for j in range(table.p, table.p + table.m):
            predictors[j] = sorted({*covariates, *cut_variables} - {j})
        return predictors

    def needed_to_score(self, j: int, known: list[int]) -> list[int]:
        """Add any other variable that was cut on, since its cut would distort that of j."""
        assert self.spec.selection is not None
        others = [k for k in self.spec.selection.variables if k not in (j, *known)]
        return known + others

    def why_unscored(self) -> str:
        """Give the reason to print if the population's check finds no covariate to score."""
        return "no covariate can be scored under this selection"

    def observable_tails(
        self, rng: np.random.Generator, predictive: Predictive, tails: Tails
    ) -> Tails | None:
        """Truncate the predictive distribution of the variable that was cut. Give None for others.

        ``tails`` holds the (draw, n) log probabilities above and below each measurement w, before
        truncation. With S(w) the tail on the side that the first cut c keeps, and b the other end
        of any window, they become

            beyond = (S(w) - S(b)) / (S(c) - S(b)),    between = (S(c) - S(w)) / (S(c) - S(b)).
        """
        selection = predictive.spec.selection
        table = predictive.spec.table
        j = predictive.variable
        cuts = [cut for cut in selection.active if cut.variable == j] if selection else []
        if not cuts:
            return None
        keeps_above = cuts[0].side > 0

        def log_tail(of: Tails) -> np.ndarray:
            return of.log_above if keeps_above else of.log_below

        # All tails must come from the same posterior draws. So those at the cuts start from the
        # draws of ``tails``. `tails_at` may thin them evenly again, and the rest are thinned alike.
        at = [tails]
        for cut in cuts:
            # A soft cut is a sharp one at a random value, which the measurement is known to pass.
            limits = cut.draw_passed_limits(rng, table.stated_values[:, j])
            at_cut = replace(predictive, values=at[-1].values).tails_at(limits)
            draws = evenly(len(at[-1].variance), len(at_cut.variance))
            at = [*(_of_draws(earlier, draws) for earlier in at), at_cut]

        # These are relative to S(c).
        log_beyond = log_tail(at[0]) - log_tail(at[1])
        between = -np.expm1(log_beyond.clip(max=0))
        least = _POINTS_NEARER_THE_CUT / table.n
        if len(cuts) == 2:
            kept = -np.expm1((log_tail(at[2]) - log_tail(at[1])).clip(max=-_LEAST_KEPT))
            between = (between / kept).clip(max=1 - least)
            log_beyond = np.log1p(-between)
        log_between = np.log(between.clip(least))
        return Tails(
            log_above=log_beyond if keeps_above else log_between,
            log_below=log_between if keeps_above else log_beyond,
            variance=at[0].variance,
            values=at[-1].values,
        )

    def allows_york(self) -> bool:
        """York's chi-square assumes normal residuals, which truncated ones are not."""
        return False
