"""Tests of pooled groups' effects, which can absorb a fault so that the residuals do not show it.

A group's *offset* is how far its line lies above the mean line, at the covariates' centre. If the
model is right, then at a posterior draw the G offsets are independent normals about zero with one
variance, whatever the groups' covariates. So are the groups' slopes, less the mean slope.

    What is tested                                                 The check that it counts for
    The mean of the groups' slopes, if the mean slope is fixed     fixed slope
    The offsets' trend with the groups' mean x, for a fixed slope  fixed slope
    The mean of the offsets, if the intercept is fixed             fixed intercept
    A free slope, within the groups against between them           group offsets

The last is the comparison of Hausman (1978) and Mundlak (1978). The fitted slope lies between the
two slopes, and may be at either. So each is tested against it. The slope between the groups shows
in the offsets' trend. That within them shows in the residuals' trend with x less its group's mean,
and in the mean of the groups' slopes if those vary. The residuals are given the measured x, so the
flattening that errors in x cause is allowed for.

Each test's p-values are multiplied by the number of tests made (Bonferroni). The caller caps them
at 1.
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
    tests = [(FIXED_SLOPE, _test_mean_slopes(fit, groups, residuals, residuals.fixed_slopes))]
    if groups.intercept_varies:
        offsets = _Offsets(fit, groups, residuals)
        against_fit = [
            offsets.test_trends(offsets.free_slopes),
            _test_trends_within(groups, residuals, offsets.free_slopes),
            _test_mean_slopes(fit, groups, residuals, offsets.free_slopes),
        ]
        tests.append((GROUP_OFFSETS, _least_of(against_fit)))
        tests.append((FIXED_SLOPE, offsets.test_trends(residuals.fixed_slopes)))
        tests.append((FIXED_INTERCEPT, offsets.test_mean()))
    return tests


def _least_of(tests: list[PValues]) -> PValues:
    """Give each label's least p-value, times the number of these tests that could be made."""
    made = [test for test in tests if test]
    labels = dict.fromkeys(label for test in made for label in test)
    return {
        label: len(made) * min(test[label] for test in made if label in test) for label in labels
    }


def _test_trends_within(groups: Grouping, residuals: Residuals, covariates: list[int]) -> PValues:
    """Test the normal scores z for a trend within the groups, along each of these covariates.

    With w a point's weight, T = z . u is standard normal. The unit vector u lies along
    w (x - the mean of x in its group, weighted by w^2), less the part that the other covariates
    explain. So neither an offset nor another covariate's slope can change T.
    """
    groups = groups.of_points(residuals.points)
    weight = residuals.weight[:, None]
    means = groups.mean_of(weight**2 * residuals.x) / groups.mean_of(weight**2)
    # A covariate that is constant in each group has no deviations, but for rounding or shrinkage.
    varies = groups.range_of(residuals.table.values[:, : residuals.table.p]).any(axis=0)
    deviations = np.where(varies, weight * (residuals.x - means[groups.codes]), 0.0)
    p_values = {}
    for j in covariates:
        others = orthonormal_basis(np.delete(deviations, j, axis=1))
        direction = orthogonal_part(others, deviations[:, j])
        if direction is not None:
            label = along(residuals.name, residuals.table.covariates[j])
            p_values[label] = two_sided(residuals.z @ direction)
    return {label: p_value * len(p_values) for label, p_value in p_values.items()}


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


def _test_mean_slopes(
    fit: Fit, groups: Grouping, residuals: Residuals, covariates: list[int]
) -> PValues:
    """Test for groups' slopes on these covariates that all lie to one side of the mean slope."""
    covariates = [j for j in covariates if j in groups.slopes]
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
    """Is the slope within pooled groups that between them? `pooled_tests` makes the test."""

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
            f"The slope within groups differs from that between them: {', '.join(finding.failed)}. "
            "The fitted slope may be either, or a blend of the two."
        )
        # Free offsets would leave no slope for a covariate that is constant in each group.
        varies = spec.effects.groups.range_of(spec.table.values[:, : spec.table.p]).any(axis=0)
        if not varies.all() or spec.obstacles_to("free groups"):
            return Advice(seen, "Add each group's mean of that covariate as one more covariate.")
        free_groups = groups_call(spec).with_keywords(pooled=False)
        return Advice(seen, f"Free groups give the first alone. {refit_with(groups=free_groups)}")
