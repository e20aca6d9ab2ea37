"""The checks that the data agree with a line's fixed slopes and intercept.

z is a (draw, n) array of normal scores: residuals, each divided by its standard deviation 1 / w. If
the model is right, they are independent standard normals. If the coefficient of a column f is fixed
at a wrong value, z gains a multiple of w f. So each check is a score test, with

    T = z . u,    u = the unit vector along the part of w f that is orthogonal to a basis.

``residuals.basis(*columns)`` spans w times the free coefficients' columns, and any further columns.
If the fixed value is right, T is standard normal, and `two_sided` turns its draws into a p-value.

After a failure, `explain` refits the residuals with the column added. Its *gain* is the fall in
-2 log likelihood, less a fixed penalty for each added column. Two gains that differ by less than
``CLEARLY_BETTER`` count as about equal. A finding's ``response`` is the `Residuals` that it tested.

``residuals.weight`` (n,) is w, from the variance's posterior mean. ``residuals.x`` is the
standardised covariates, and ``residuals.origin`` is where x = 0 lies on that scale. A label
``offset[...]`` is the slope of a category's column.
"""

import numpy as np

from pymc_lrgs.fitted.advice import advise_freeing, failed_responses, refit_with
from pymc_lrgs.fitted.checks import Advice, Check
from pymc_lrgs.fitted.findings import FIXED_INTERCEPT, FIXED_SLOPE, Finding, PValues, along
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.residuals.explanations import CLEARLY_BETTER, Explanation, best, refit
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import orthogonal_part, two_sided


class FixedSlope(Check):
    """Do the residuals have a trend along a covariate whose slope is fixed?"""

    name = FIXED_SLOPE

    def applies(self) -> bool:
        if not self.spec.relation.linear:
            return False
        return any(label.startswith(("slope[", "offset[")) for label in fixed_labels(self.fit))

    def test(self, residuals: Residuals) -> PValues:
        """Test f = x for each fixed slope, and multiply the p-values by their number.

        A constant is added to the basis, so that a wrong intercept cannot fail this check.
        """
        if not residuals.fixed_slopes:
            return {}
        basis = residuals.basis(np.ones(residuals.table.n))
        p_values = {}
        for j in residuals.fixed_slopes:
            direction = orthogonal_part(basis, residuals.weight * residuals.x[:, j])
            if direction is not None:
                label = along(residuals.name, residuals.table.covariates[j])
                p_values[label] = two_sided(residuals.z @ direction) * len(residuals.fixed_slopes)
        return p_values

    def explain(self, residuals: Residuals) -> Explanation:
        """Free all the fixed slopes, or any one of them, whichever gains most.

        The columns are zero at x = 0, so that they leave the intercept as it is.
        """
        columns = [residuals.x[:, j] - residuals.origin[j] for j in residuals.fixed_slopes]
        choices = [columns]
        if len(columns) > 1:
            choices += [[column] for column in columns]
        return best(refit(residuals, columns=choice) for choice in choices)

    def advise(self, finding: Finding) -> Advice:
        trends = ", ".join(finding.failed)
        seen = f"The residuals have a trend that the fixed slope does not allow: {trends}."
        table = self.spec.table
        slopes = {along(y, x): (y, x) for y in table.responses for x in table.covariates}
        failures = [finding, *finding.other_failures]
        rejected = [slopes[label] for failure in failures for label in failure.failed]
        return Advice(seen, advise_freeing(self.fit, "slope", rejected))


class FixedIntercept(Check):
    """Do the residuals have an offset that a free intercept would have taken up?"""

    name = FIXED_INTERCEPT

    def applies(self) -> bool:
        if not self.spec.relation.linear:
            return False
        is_fixed = any(label.startswith("intercept[") for label in fixed_labels(self.fit))
        return is_fixed or not self.spec.relation.intercept

    def test(self, residuals: Residuals) -> PValues:
        """Test f = 1."""
        if not residuals.fixed_intercept:
            return {}
        direction = orthogonal_part(residuals.basis(), residuals.weight)
        return {} if direction is None else {residuals.name: two_sided(residuals.z @ direction)}

    def explain(self, residuals: Residuals) -> Explanation:
        return refit(residuals, columns=[np.ones(residuals.table.n)])

    def look_alike(self, finding: Finding) -> str | None:
        """Name "fixed slope" if freeing a slope gains nearly as much as freeing the intercept.

        For data far from x = 0, a wrong slope shifts all the residuals almost equally.
        """
        if not finding.response.fixed_slopes:
            return None
        by_slope = FixedSlope(self.fit).explain(finding.response)
        return FIXED_SLOPE if by_slope.gain > finding.gain - CLEARLY_BETTER else None

    def advise(self, finding: Finding) -> Advice:
        y = finding.response.name
        seen = f"The residuals of {y} have an offset that the fixed intercept does not allow."
        if not self.spec.relation.intercept:
            return Advice(seen, refit_with(intercept=True))
        return Advice(seen, advise_freeing(self.fit, "intercept", failed_responses(finding)))
