"""Run the parts' checks on the residuals, and find which of those that fail explain the others.

Each failed check fits its fault to the residuals. The fault with the largest gain is taken as the
cause. The other failed checks are then run again on what it leaves: those that now pass are
explained by it.
"""

from pymc_lrgs.fitted.checks import Check
from pymc_lrgs.fitted.findings import ROW_ORDER, Finding, bonferroni
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.residuals.explanations import CLEARLY_BETTER, Explanation
from pymc_lrgs.fitted.residuals.residuals import Residuals, response_residuals
from pymc_lrgs.fitted.residuals.scores import checks_of_parts

# What a fault must gain beyond the omnibus check's own remedy, to be ranked above it. It is a
# convention that favours the plainer remedy when the two are close.
_MARGIN_OVER_OMNIBUS = CLEARLY_BETTER / 2


def checks_of(fit: Fit) -> dict[str, Check]:
    """Give every part's checks by name, in the order of their rows."""
    checks = [check for part in checks_of_parts(fit) for check in part.checks()]
    checks.sort(key=lambda check: ROW_ORDER.index(check.name))
    return {check.name: check for check in checks}


def findings_of(fit: Fit) -> list[Finding]:
    """Make every test of each response that can be made."""
    if fit.needs_model:
        return []
    checks = checks_of(fit)
    responses = response_residuals(fit)
    n_responses = len(responses)
    findings = []
    for residuals in responses:
        findings += _test_residuals(checks, residuals, n_responses)
        for part in checks_of_parts(fit):
            findings += part.further_findings(residuals, n_responses)
    return findings


def _test_residuals(
    checks: dict[str, Check], residuals: Residuals, n_responses: int
) -> list[Finding]:
    findings = []
    for check in checks.values():
        p_values = bonferroni(check.test(residuals), n_responses)
        if p_values:
            findings.append(Finding(check.name, p_values, check.level, residuals))
    failures = [finding for finding in findings if finding.failed]
    if not failures:
        return findings

    _fit_faults(checks, failures)
    cause, *others = sorted(failures, key=lambda finding: -finding.gain)
    for other in others:
        _compare(checks, cause, other, n_responses)
    for finding in failures:
        look_alike = checks[finding.check].look_alike(finding) if finding.is_singled_out else None
        if look_alike is not None:
            finding.look_alikes.append(look_alike)
    return findings


def _explanation(finding: Finding) -> Explanation:
    assert finding.explanation is not None
    return finding.explanation


def _fit_faults(checks: dict[str, Check], failures: list[Finding]) -> None:
    """Give each failure of one response its ``explanation``."""
    for finding in failures:
        finding.explanation = checks[finding.check].explain(finding.response)
    omnibus = next((finding for finding in failures if checks[finding.check].is_omnibus), None)
    if omnibus is None:
        return
    # Any freedom lowers a chi-square that is too large. So another fault is credited only with
    # what it gains once the omnibus check's own remedy has been applied.
    baseline = _explanation(omnibus)
    for finding in failures:
        if finding is not omnibus:
            further = checks[finding.check].explain(baseline.residuals).gain - _MARGIN_OVER_OMNIBUS
            finding.explanation = _explanation(finding)._replace(gain=baseline.gain + further)


def _compare(checks: dict[str, Check], cause: Finding, other: Finding, n_responses: int) -> None:
    """Mark another failure as explained by the likeliest cause, or as its look-alike, if it is."""
    cause_check = checks[cause.check]
    other_check = checks[other.check]
    retested = other_check.retest(_explanation(cause), n_responses)
    if retested.failed:  # it is a second fault
        return
    is_close = cause.gain - other.gain < CLEARLY_BETTER and not cause_check.is_omnibus
    if is_close and not cause_check.retest(_explanation(other)).failed:
        cause.look_alikes.append(other.check)
        other.look_alikes.append(cause.check)
        return
    other.explained_by = cause.check
    if not other_check.is_omnibus:  # a chi-square that is too large stays so, whatever made it so
        other.p_values = retested.p_values
