"""The checks that the data agree with a line's fixed slopes and intercept.

Each is a score test. If the coefficient of a column f is wrong, the normal scores z have a part
along w f, where w is the points' weights. The statistic is T = z . u, where u is the unit vector
along what the free coefficients cannot fit of w f. If the fixed value is right, T is standard
normal.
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
        """Test f = x for each such covariate. An offset is left to `FixedIntercept`."""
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
        """Free all the fixed slopes, or any one of them."""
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
        """Allow that far from x = 0, a wrong slope shows mostly as an offset."""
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
