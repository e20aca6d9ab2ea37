"""The checks that the errors in the table are neither too large nor too small for the residuals.

A response's residual e_i has the predictive variance V_i, and z_i = e_i / sqrt(V_i) is standard
normal if the model is right. Of the `Residuals`, ``intrinsic`` is the part of V that is from the
scatter, ``from_errors`` is the rest, and ``from_y_errors`` is what the response's own errors add.
Both checks use chi-square = sum e_i^2 / V_i, minimised over the relation's free coefficients.

- The errors are *overstated* if it is too small even with the least scatter that the model allows.
- They are *understated* if it is too large. A fitted scatter would absorb any excess, so this can
  be seen only if the scatter is fixed.

A check fails if `test` gives a p-value below its ``level``. `explain` then refits the residuals
with the fault allowed for. The *gain* of a refit is its fall in penalised deviance, which is
-2 log likelihood plus a fixed penalty for each further parameter. `retest` repeats a check's test
on the residuals that a refit leaves. A `Finding`'s ``response`` is the `Residuals` that it
concerns.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_lrgs.arguments import NOT_STORED, Call
from pymc_lrgs.fitted.advice import (
    advise_freeing,
    failed_responses,
    given_keywords,
    priors_with,
    refit_with,
    two_digits,
)
from pymc_lrgs.fitted.checks import Advice, Check, Checks
from pymc_lrgs.fitted.findings import (
    CHANGING_SCATTER,
    COMMON_LEVEL,
    OVERSTATED,
    UNDERSTATED,
    Finding,
    PValues,
)
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.names import split_label
from pymc_lrgs.fitted.reported import reported_series
from pymc_lrgs.fitted.residuals.chi_square import chi_square, mswd_text
from pymc_lrgs.fitted.residuals.expected import errors_are_normal
from pymc_lrgs.fitted.residuals.explanations import (
    CLEARLY_BETTER,
    Explanation,
    refit,
    trend_covariates,
    with_few_draws,
)
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.scores import Predictive, Tails
from pymc_lrgs.fitted.residuals.statistics import TINY, calibrated, centred_ranks, size_trend
from pymc_lrgs.fitted.residuals.unscored import has_samples
from pymc_lrgs.parts.errors.count_quantiles import tails_of_counts
from pymc_lrgs.parts.errors.counts import are_counts
from pymc_lrgs.spec import Spec

# The values below are conventions.
# Errors count as equal, and are not ranked, if the standard deviation of ln(error) is below this.
_LEAST_SPREAD = 0.02
# The same, for errors that are not normal. A constant percentage that was rounded to one digit
# varies with the measured value, so ranks of such errors would be correlated with z.
_LEAST_SPREAD_IF_ROUNDED = 0.25
_SHARE_OF_TREND = 0.3  # of the level. The rest goes to the chi-square, which is the main test
# A looser level than the check's. It is used only to word the advice, after the check has failed.
_SUGGESTIVE = 0.02
_MINOR_SHARE = 0.1  # x or y is not suspected if it gives less than this of the errors' variance
_SLIGHT_LOG_FACTOR = 0.05  # a factor within 5% of one is not worth a refit


class ErrorsChecks(Checks):
    def checks(self) -> list[Check]:
        return [OverstatedErrors(self.fit), UnderstatedErrors(self.fit)]

    def allows_york(self) -> bool:
        """York's chi-square takes the errors as given, so they may have no fitted parameter."""
        return not self.spec.errors.fitted

    def observable_tails(
        self, rng: np.random.Generator, predictive: Predictive, tails: Tails
    ) -> Tails | None:
        """Give each count a random quantile among those that it covers. Give None for others."""
        if not are_counts(predictive.spec.table)[predictive.variable]:
            return None
        return tails_of_counts(rng, predictive, tails)


class OverstatedErrors(Check):
    """Are the residuals too small: all of them, or those with the largest errors?"""

    name = OVERSTATED
    level = COMMON_LEVEL

    def test(self, residuals: Residuals) -> PValues:
        """Give one p-value, from two tests with a weighted Bonferroni correction.

            p = min(p_overall / 0.7, p_trend / 0.3)

        p_overall is the lower tail of the chi-square. p_trend is the lower tail of `size_trend`, a
        standard normal statistic that is negative if |z| falls as the errors grow. p_overall is
        used alone if the errors cannot be ranked, or if the scatter is fixed and the chi-square is
        above its median.

        `size_trend` gives one statistic for each posterior draw, and `calibrated` reduces those to
        one standard normal deviate. Nothing is tested if there are no errors, or if the relation is
        a distribution of the user's, whose true responses are sampled.
        """
        if self.fit.samples_true_responses or not residuals.table.cov.any():
            return {}
        p_overall = _p_too_small(residuals)
        ranks = _ranks_of_errors(residuals)
        # A scatter fixed too low also makes |z| fall as the errors grow, but the chi-square large.
        if ranks is None or (residuals.fixed_scatter and p_overall > 0.5):
            return {residuals.name: p_overall}
        trend = size_trend(residuals.z, np.ones(len(ranks)), ranks)
        p_trend = 1.0 if trend is None else special.ndtr(calibrated(trend))
        return {residuals.name: min(p_overall / (1 - _SHARE_OF_TREND), p_trend / _SHARE_OF_TREND)}

    def explain(self, residuals: Residuals) -> Explanation:
        """Fit a factor on the errors. The scatter is refitted too, unless it is zero."""
        return _fit_error_factor(residuals, frees_scatter=bool(residuals.intrinsic.any()))

    def look_alike(self, finding: Finding) -> str | None:
        """Name "changing scatter" if that fault, which passed its own check, could cause this one.

        Both of these must hold:

        1. With no scatter at all, the chi-square is not too small.
        2. This check passes once the log scatter is given a linear trend with the covariates.
        """
        residuals = finding.response
        if _p_too_small(replace(residuals, fixed_scatter=False)) < _SUGGESTIVE:
            return None  # no scatter at all would still be too much
        with_trend = refit(residuals, trends=trend_covariates(residuals))
        return CHANGING_SCATTER if self.retest(with_trend).p_value > _SUGGESTIVE else None

    def is_moot(self) -> bool:
        return self.why_not() is not None

    def why_not(self) -> str | None:
        return None if self.spec.table.cov.any() else "there are no errors"

    def advise(self, finding: Finding) -> Advice:
        """Advise freeing a fixed, nonzero scatter if another fault could be the cause.

        Otherwise advise smaller errors. If the chi-square is ordinary, then it was the trend that
        failed, and the advice says so.
        """
        residuals = finding.response
        too_small = f"The residuals of {residuals.name} are too small for"
        has_fixed_scatter = residuals.fixed_scatter and residuals.intrinsic.any()
        # A finding is singled out if no other check's fault would explain it.
        if has_fixed_scatter and not finding.is_singled_out:
            remedy = advise_freeing(self.fit, "scatter", failed_responses(finding))
            return Advice(f"{too_small} the errors and the fixed scatter.", remedy)
        where = "" if _p_too_small(residuals) < _SUGGESTIVE else ", where those are largest"
        return Advice(
            f"{too_small} the stated errors{where}.",
            "If the errors are overstated, the scatter is too low and any limit on it means "
            "nothing. Check that they are 1 sigma, and whether they hold a systematic part "
            "(shared=) or are correlated between x and y (corr=). If not, they need to shrink. "
            + _advise_factor(self, finding),
        )


class UnderstatedErrors(Check):
    """Are the residuals too large for the errors and a fixed scatter?"""

    name = UNDERSTATED
    level = 0.01  # the usual one for a chi-square. Only a fit with a fixed scatter is tested
    is_omnibus = True  # nearly any fault fails this check, so it points to no one cause

    @cached_property
    def _errors_are_fitted(self) -> bool:
        """Whether a parameter of the errors is free to take up any excess in the residuals."""
        if not self.spec.errors.fitted:
            return False
        series = reported_series(self.fit)
        free = set(series) - fixed_labels(self.fit, series)
        return any(split_label(label)[0] in self.spec.errors.fitted for label in free)

    def test(self, residuals: Residuals) -> PValues:
        """Test the upper tail of the chi-square."""
        if not residuals.fixed_scatter or self._errors_are_fitted:
            return {}
        statistic = chi_square(residuals)
        return {} if statistic is None else {residuals.name: statistic.p_value}

    def explain(self, residuals: Residuals) -> Explanation:
        """Free the scatter, unless a factor on the errors fits clearly better."""
        freed = refit(residuals, frees_scatter=True)
        scaled = _fit_error_factor(residuals, frees_scatter=False)
        return scaled if scaled.gain > freed.gain + CLEARLY_BETTER else freed

    def is_moot(self) -> bool:
        return self.why_not() is not None

    def why_not(self) -> str | None:
        if self._errors_are_fitted:
            return "a parameter of the errors is fitted, and takes up any excess"
        if not any(label.startswith("scatter[") for label in fixed_labels(self.fit)):
            return "the scatter is fitted, and takes up any excess"
        return None

    def advise(self, finding: Finding) -> Advice:
        """Advise larger errors if `explain` chose them, and otherwise a free scatter."""
        residuals = finding.response
        seen = (
            f"The residuals of {residuals.name} are too large for the errors and the fixed scatter "
            f"(reduced chi-square or {mswd_text(residuals)}), so the intervals are too narrow."
        )
        if finding.explanation is not None and finding.explanation.error_factor > 1:
            factor = _advise_factor(self, finding)
            return Advice(seen, f"The excess grows with the errors. {factor}")
        free_scatter = advise_freeing(self.fit, "scatter", failed_responses(finding))
        return Advice(seen, f"Either the scatter or the errors are larger. {free_scatter}")


def _p_too_small(residuals: Residuals) -> float:
    """Give the chance of so small a chi-square, with the least scatter that the model allows.

    That least scatter is the fixed value if the scatter is fixed, and otherwise zero.
    """
    statistic = chi_square(residuals, with_scatter=residuals.fixed_scatter)
    return 1.0 if statistic is None else float(special.chdtr(statistic.dof, statistic.value))


def _ranks_of_errors(residuals: Residuals) -> np.ndarray | None:
    """Give the (n,) centred ranks of the points' errors, or None if they cannot be ranked.

    The errors of y are ranked if they differ enough. Failing that, those of x and y together are
    ranked, provided that the errors of x differ between points, and the sums differ enough.
    """
    table = residuals.table
    j = table.names.index(residuals.name)
    # Samples are narrower near a prior's bound, so their widths depend on the measured value.
    if has_samples(table, j):
        return None
    least_spread = _LEAST_SPREAD if errors_are_normal(table, j) else _LEAST_SPREAD_IF_ROUNDED
    candidates = [residuals.from_y_errors]
    if np.ptp(table.error_sd[:, : table.p], axis=0).any():
        candidates.append(residuals.from_errors)
    for variances in candidates:
        if not variances.any():
            continue
        log_errors = np.log(variances.clip(1e-6 * variances.max())) / 2  # an error may be zero
        if log_errors.std() > least_spread:
            return centred_ranks(variances)
    return None


def _fit_error_factor(residuals: Residuals, frees_scatter: bool) -> Explanation:
    """Fit a factor on each set of `_suspected_errors`, and give the fit with the largest gain.

    ``scaled`` is the part of V to which `refit` applies the factor. The best fit names its
    variables only if its gain beats every other set's by CLEARLY_BETTER. Advice to scale the
    wrong variable's errors would bias the slope, and no check would then fail.
    """
    # `refit` thins the draws. Do so first, so that ``scaled`` cannot exceed its ``from_errors``.
    residuals = with_few_draws(residuals)
    explanations = [
        refit(residuals, frees_scatter=frees_scatter, scaled=variance)._replace(
            scaled_variables=names
        )
        for names, variance in _suspected_errors(residuals).items()
    ]
    first, *others = sorted(explanations, key=lambda explanation: -explanation.gain)
    is_clear = all(first.gain > other.gain + CLEARLY_BETTER for other in others)
    return first if is_clear else first._replace(scaled_variables=())


def _suspected_errors(residuals: Residuals) -> dict[tuple[str, ...], np.ndarray]:
    """Give each set of variables whose errors may be wrong, with the (n,) variance they add.

    The sets are y, the noisy covariates x, and both together. If the errors of x and y are
    correlated, their variance cannot be split, and only the last set is given. If x or y adds less
    than _MINOR_SHARE of the variance, only the other one is given.
    """
    table = residuals.table
    y = (residuals.name,)
    x = tuple(name for j, name in enumerate(table.covariates) if table.error_sd[:, j].any())
    from_both = residuals.from_errors
    from_y = np.minimum(residuals.from_y_errors, from_both)
    from_x = from_both - from_y
    if table.cov[:, : table.p, table.p :].any():
        return {x + y: from_both}
    share_of_y = np.mean(from_y / from_both.clip(TINY))
    if not x or share_of_y > 1 - _MINOR_SHARE:
        return {y: from_y}
    if share_of_y < _MINOR_SHARE:
        return {x: from_x}
    return {y: from_y, x: from_x, x + y: from_both}


def _advise_factor(check: Check, finding: Finding) -> str:
    """Advise the factor on the errors that was fitted, if it would make the check pass."""
    assert finding.explanation is not None
    names = finding.explanation.scaled_variables
    factor = finding.explanation.error_factor
    if check.retest(finding.explanation).failed or abs(np.log(factor)) < _SLIGHT_LOG_FACTOR:
        return "No one factor mends them, so revise them at their source."
    table = check.spec.table
    if counted := [name for name in names if are_counts(table)[table.names.index(name)]]:
        return (
            f"The noise of a count has no factor: check that {counted[0]} holds the counts as they "
            "were recorded, and was not rescaled or smoothed."
        )
    if not names:
        return (
            "The data cannot tell those of x from those of y, and the slope depends on which are "
            "wrong. Find that out, and then give those a factor in Priors(error_scale=...)."
        )
    priors = priors_scaling_errors(check.spec, names, factor)
    if priors is None:
        return f"Refit with the errors of {' and '.join(names)} multiplied by {two_digits(factor)}."
    return refit_with(priors=priors)


def priors_scaling_errors(spec: Spec, names: tuple[str, ...], factor: float) -> Call | None:
    """Give the user's ``Priors``, with these variables' ``error_scale`` multiplied by a factor.

    Give None if any error is not normal in table units, or if the present ``error_scale`` is not
    known as numbers (a distribution is recorded as NOT_STORED).
    """
    table = spec.table
    raw = table.raw
    if raw is not None and (raw.samples or not all(form.is_normal.all() for form in raw.forms)):
        return None
    scales = given_keywords(spec, "priors").get("error_scale", {})
    if isinstance(scales, int | float):  # one number, for every variable that has errors
        noisy = np.flatnonzero(table.stated_cov.any(axis=(0, 1)))
        scales = {table.names[j]: scales for j in noisy}
    if not isinstance(scales, dict) or NOT_STORED in scales.values():
        return None
    changed = {name: two_digits(factor * (scales.get(name) or 1)) for name in names}
    return priors_with(spec, "error_scale", scales | changed)
