"""Tests of pooled groups' effects, which can absorb a fault so that the residuals do not show it.

A group's *offset* is how far its line lies above the mean line, at the covariates' centre. If the
model is right, then at a posterior draw the G offsets are independent normals about zero with one
variance, whatever the groups' covariates. So are the groups' slopes, less the mean slope. Four t
tests follow.

    What is tested                                                 The check that it counts for
    The mean of the groups' slopes, if the mean slope is fixed     fixed slope
    The offsets' trend with the groups' mean x, for a free slope   group offsets
    The same, for a fixed slope                                    fixed slope
    The mean of the offsets, if the intercept is fixed             fixed intercept

Each test's p-values are multiplied by the number of covariates tested (Bonferroni). The caller caps
them at 1. ``residuals`` only names the response, and says which of its coefficients are fixed.
"""

import numpy as np
from scipy import special

from pymc_lrgs.fitted.advice import refit_with
from pymc_lrgs.fitted.checks import Advice, Check
from pymc_lrgs.fitted.findings import (
    FIXED_INTERCEPT,
    FIXED_SLOPE,
    GROUP_OFFSETS,
    Finding,
    PValues,
    along,
)
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.residuals.expected import shrunk_covariates
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import (
    TINY,
    orthogonal_part,
    orthonormal_basis,
    two_sided,
)
from pymc_lrgs.parts.effects.advice import groups_call
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import fitted_deviations
from pymc_lrgs.spec import Spec

# These bound the time and memory. Many effects fix their spread well, so fewer draws serve.
_FEWEST_DRAWS = 20
_MOST_DRAWS = 400
_MOST_NUMBERS = 2_000_000


def draws_to_test(n_effects: int) -> int:
    """Give how many draws to use, so that a (draw, effect) array stays of a modest size."""
    return int(np.clip(_MOST_NUMBERS // n_effects, _FEWEST_DRAWS, _MOST_DRAWS))


def _has_pooled_offsets(spec: Spec) -> bool:
    groups = spec.effects.groups
    return groups is not None and groups.pooled and groups.intercept_varies


def pooled_tests(fit: Fit, residuals: Residuals) -> list[tuple[str, PValues]]:
    """Test one response's pooled effects. Give each test's p-values, with the check it is for."""
    groups = fit.spec.effects.groups
    if groups is None or not groups.pooled:
        return []
    tests = [(FIXED_SLOPE, _test_mean_slopes(fit, groups, residuals))]
    if groups.intercept_varies:
        offsets = _Offsets(fit, groups, residuals)
        tests.append((GROUP_OFFSETS, offsets.test_trends(offsets.free_slopes)))
        tests.append((FIXED_SLOPE, offsets.test_trends(residuals.fixed_slopes)))
        tests.append((FIXED_INTERCEPT, offsets.test_mean()))
    return tests


def _t_test(effects: np.ndarray, column: np.ndarray, nuisance: np.ndarray) -> float | None:
    """Test the coefficient of a (G,) column, in the regression of (draw, G) effects on it.

    The regression also has the (G, k) ``nuisance`` columns. With u the unit vector along the part
    of the column outside those, and RSS the residual sum of squares,

        t = effects . u / sqrt(RSS / dof)

    has Student's distribution with dof = G - k - 1. The fitted spread of the effects is not used,
    since it would have grown to hold the fault. Each draw's t becomes the normal deviate with
    the same tail. `two_sided` gives the two-sided p-value of those deviates' mean, allowing for
    their variance between draws.

    Give None if the column lies in the span of the nuisance columns, or if dof < 1.
    """
    basis = orthonormal_basis(nuisance)
    direction = orthogonal_part(basis, column)
    dof = len(column) - basis.shape[1] - 1
    if direction is None or dof < 1:
        return None
    projection = effects @ direction
    rss = (effects**2).sum(axis=1) - ((effects @ basis) ** 2).sum(axis=1) - projection**2
    tail = special.stdtr(dof, -abs(projection) / np.sqrt(rss.clip(TINY) / dof))
    return two_sided(-np.sign(projection) * special.ndtri(tail.clip(TINY)))


def _t_test_of_mean(effects: np.ndarray) -> float | None:
    n_groups = effects.shape[1]
    return _t_test(effects, np.ones(n_groups), np.zeros((n_groups, 0)))


def _test_mean_slopes(fit: Fit, groups: Grouping, residuals: Residuals) -> PValues:
    """Test for groups' slopes that all lie to one side of a mean slope that is fixed."""
    covariates = [j for j in residuals.fixed_slopes if j in groups.slopes]
    if not covariates:
        return {}
    r = fit.table.responses.index(residuals.name)
    slopes = fitted_deviations(fit, draws_to_test(groups.count)).slope  # (draw, group, m, p)
    p_values = {}
    for j in covariates:
        p_value = _t_test_of_mean(slopes[..., r, j])
        if p_value is not None:
            p_values[along(residuals.name, fit.table.covariates[j])] = p_value * len(covariates)
    return p_values


class _Offsets:
    """One response's offsets, beside the groups' means of the covariates."""

    def __init__(self, fit: Fit, groups: Grouping, residuals: Residuals) -> None:
        table = fit.table
        r = table.responses.index(residuals.name)
        self.residuals = residuals
        self.free_slopes = [j for j in range(table.p) if j not in residuals.fixed_slopes]
        deviations = fitted_deviations(fit, draws_to_test(groups.count))
        self.offsets = deviations.height[..., r]  # (draw, group)
        # Estimates of the true covariates: the noisier a measurement, the nearer to the centre.
        x = shrunk_covariates(table)
        self.means = (groups.mean_of(x) - x.mean(axis=0)) / x.std(axis=0).clip(TINY)  # (group, p)
        # If a covariate is constant within each group, the offsets' trend with it cannot be told
        # from its slope. If that slope is free, the trend is a nuisance, as is the offsets' mean.
        varies = groups.range_of(x).any(axis=0)
        constant = [j for j in self.free_slopes if j in groups.once or not varies[j]]
        self.nuisance = np.column_stack([np.ones(groups.count), self.means[:, constant]])

    def test_trends(self, covariates: list[int]) -> PValues:
        """Test for a trend with the groups' mean of each of these, as in Mundlak (1978)."""
        p_values = {}
        for j in covariates:
            p_value = _t_test(self.offsets, self.means[:, j], self.nuisance)
            if p_value is not None:
                p_values[along(self.residuals.name, self.residuals.table.covariates[j])] = p_value
        return {label: p_value * len(p_values) for label, p_value in p_values.items()}

    def test_mean(self) -> PValues:
        """Test for offsets that all lie to one side of an intercept that is fixed."""
        p_value = _t_test_of_mean(self.offsets) if self.residuals.fixed_intercept else None
        return {} if p_value is None else {self.residuals.name: p_value}


class GroupOffsets(Check):
    """Do pooled offsets follow the groups' mean covariates? `pooled_tests` makes the test."""

    name = GROUP_OFFSETS

    def applies(self) -> bool:
        return _has_pooled_offsets(self.spec) and self.spec.table.p > 0

    def why_not(self) -> str | None:
        if any(label.startswith("slope[") for label in fixed_labels(self.fit)):
            return "a trend along a covariate whose slope is fixed counts against that slope"
        return None

    def advise(self, finding: Finding) -> Advice:
        """Advise free groups, or else the groups' means as a further covariate."""
        spec = self.spec
        assert spec.effects.groups is not None
        seen = (
            f"The groups' offsets follow where they lie: {', '.join(finding.failed)}. The slope is "
            "then a blend of that within groups and that between them."
        )
        # Free offsets would leave no slope for a covariate that is constant in each group.
        varies = spec.effects.groups.range_of(spec.table.values[:, : spec.table.p]).any(axis=0)
        if not varies.all() or spec.obstacles_to("free groups"):
            return Advice(seen, "Add each group's mean of that covariate as one more covariate.")
        free_groups = groups_call(spec).with_keywords(pooled=False)
        return Advice(seen, f"Free groups give the first alone. {refit_with(groups=free_groups)}")
