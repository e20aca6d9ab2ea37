"""The checks that the stated errors are neither too large nor too small for the residuals.

Both rest on the chi-square of ``fitted.residuals.chi_square``. A fitted scatter takes up any
excess, so errors can be seen to be too small only if the scatter is fixed. They are too large if
the chi-square is too small even with no scatter.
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
from pymc_lrgs.fitted.residuals.statistics import TINY, calibrated, centred_ranks, size_trend
from pymc_lrgs.fitted.residuals.unscored import has_samples
from pymc_lrgs.spec import Spec

# The sizes below are conventions.
# Errors count as equal if the standard deviation of their logarithms is less than the first.
# Errors that follow the value need the second: they may differ only by being rounded to one digit,
# and that rounding follows the value too.
_LEAST_SPREAD = 0.02
_LEAST_SPREAD_IF_ROUNDED = 0.25
_SHARE_OF_TREND = 0.3  # of the level. The rest goes to the chi-square, which is the main test
# Once the check has failed, a p-value below this is enough to say that a sign of it is there.
_SUGGESTIVE = 0.02
_MINOR_SHARE = 0.1  # errors that give less of the residuals' variance are not suspected
_SLIGHT_LOG_FACTOR = 0.05  # a factor within 5% of one is not worth a refit


class ErrorsChecks(Checks):
    def checks(self) -> list[Check]:
        return [OverstatedErrors(self.fit), UnderstatedErrors(self.fit)]

    def allows_york(self) -> bool:
        return not self.spec.errors.fitted


class OverstatedErrors(Check):
    """Are the residuals too small: all of them, or those with the largest errors?"""

    name = OVERSTATED
    level = COMMON_LEVEL

    def test(self, residuals: Residuals) -> PValues:
        """Test the lower tail of the chi-square, and for |z| that falls as the errors grow.

        The second is the one-sided `size_trend` along the errors' ranks. Each p-value is divided
        by its share of the level.
        """
        if self.fit.samples_true_responses or not residuals.table.cov.any():
            return {}
        p_overall = _p_too_small(residuals)
        ranks = _ranks_of_errors(residuals)
        # A fixed scatter that is too small makes the same trend, but with a large chi-square.
        if ranks is None or (residuals.fixed_scatter and p_overall > 0.5):
            return {residuals.name: p_overall}
        trend = size_trend(residuals.z, np.ones(len(ranks)), ranks)
        p_trend = 1.0 if trend is None else special.ndtr(calibrated(trend))
        return {residuals.name: min(p_overall / (1 - _SHARE_OF_TREND), p_trend / _SHARE_OF_TREND)}

    def explain(self, residuals: Residuals) -> Explanation:
        return _fit_error_factor(residuals, frees_scatter=bool(residuals.intrinsic.any()))

    def look_alike(self, finding: Finding) -> str | None:
        """Allow that the scatter changes too little to be seen by itself, or was fixed too high."""
        residuals = finding.response
        if _p_too_small(replace(residuals, fixed_scatter=False)) < _SUGGESTIVE:
            return None  # no scatter at all would still be too much
        with_trend = refit(residuals, trends=trend_covariates(residuals))
        return CHANGING_SCATTER if self.retest(with_trend).p_value > _SUGGESTIVE else None

    def why_not(self) -> str | None:
        return None if self.spec.table.cov.any() else "there are no errors"

    def advise(self, finding: Finding) -> Advice:
        residuals = finding.response
        too_small = f"The residuals of {residuals.name} are too small for"
        has_fixed_scatter = residuals.fixed_scatter and residuals.intrinsic.any()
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
    is_omnibus = True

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

    def why_not(self) -> str | None:
        if self._errors_are_fitted:
            return "a parameter of the errors is fitted, and takes up any excess"
        if not any(label.startswith("scatter[") for label in fixed_labels(self.fit)):
            return "the scatter is fitted, and takes up any excess"
        return None

    def advise(self, finding: Finding) -> Advice:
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
    """Give the chance of so small a chi-square, with the least scatter that the model allows."""
    statistic = chi_square(residuals, with_scatter=residuals.fixed_scatter)
    return 1.0 if statistic is None else float(special.chdtr(statistic.dof, statistic.value))


def _ranks_of_errors(residuals: Residuals) -> np.ndarray | None:
    """Rank the points by the errors of y, or else by those of x and y together, if they differ."""
    table = residuals.table
    j = table.names.index(residuals.name)
    if has_samples(table, j):  # they narrow near a prior's bound, and so follow the value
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
    """Put a factor on the errors of the response, of the covariates, or of all, as fits best."""
    residuals = with_few_draws(residuals)  # as in the refit, so that no part exceeds the whole
    explanations = [
        refit(residuals, frees_scatter=frees_scatter, scaled=variance)._replace(
            scaled_variables=names
        )
        for names, variance in _suspected_errors(residuals).items()
    ]
    first, *others = sorted(explanations, key=lambda explanation: -explanation.gain)
    # To scale the wrong ones would move the slope, and then no check would fail.
    is_clear = all(first.gain > other.gain + CLEARLY_BETTER for other in others)
    return first if is_clear else first._replace(scaled_variables=())


def _suspected_errors(residuals: Residuals) -> dict[tuple[str, ...], np.ndarray]:
    """Give each set of variables whose errors may be wrong, with the (n,) variance they add."""
    table = residuals.table
    y = (residuals.name,)
    x = tuple(name for j, name in enumerate(table.covariates) if table.error_sd[:, j].any())
    from_both = residuals.from_errors
    from_y = np.minimum(residuals.from_y_errors, from_both)
    from_x = from_both - from_y
    if table.cov[:, : table.p, table.p :].any():  # correlated errors do not split in two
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
    """Give ``Priors`` with a further factor on these variables' errors, if they can take one."""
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
