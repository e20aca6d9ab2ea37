"""Run the parts' checks on the residuals, and decide which failure is the cause of the others.

Each check looks for one *fault*, such as curvature. A fault's *gain* is the fall in deviance, less
a penalty for its parameters, when it is fitted to the residuals. The *omnibus* check is the
chi-square test, which nearly any fault fails. For each response:

1. Every check tests the residuals. Its p-values are multiplied by the number of responses.
2. Each check that failed fits its fault (`_fit_faults`). The largest gain marks the *cause*.
3. Each other failure is held against the cause (`_compare`). It is a second fault, or is explained
   by the cause, or is a *look-alike*: the data cannot tell which of the two faults is there.
4. A failure that is neither explained nor has a look-alike may name, as its look-alike, a check
   that passed.

A check gives several p-values, by label, and fails if any is below its ``level``. Its methods are:

    test(residuals)       the p-values, or none if the check cannot be made;
    explain(residuals)    an `Explanation`: the fault's gain, and the residuals that its fit leaves;
    retest(explanation)   the finding of ``test`` on those remaining residuals.

``finding.response`` is the residuals that were tested. ``finding.is_singled_out`` is the condition
of step 4. A part's ``further_findings`` test its own parameters, and take no part in steps 2 to 4.
"""

from pymc_lrgs.fitted.checks import Check
from pymc_lrgs.fitted.findings import ROW_ORDER, Finding, bonferroni
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.residuals.explanations import CLEARLY_BETTER, Explanation
from pymc_lrgs.fitted.residuals.residuals import Residuals, response_residuals
from pymc_lrgs.fitted.residuals.scores import checks_of_parts

# What a fault must gain beyond the omnibus check's fault, to be ranked above it. At zero, chance
# alone would often put it first. The value is a convention.
_MARGIN_OVER_OMNIBUS = CLEARLY_BETTER / 2


def checks_of(fit: Fit) -> dict[str, Check]:
    """Give every part's checks by name, in the order of their rows."""
    checks = [check for part in checks_of_parts(fit) for check in part.checks()]
    places = {name: place for place, name in enumerate(ROW_ORDER)}
    checks.sort(key=lambda check: places.get(check.name, len(places)))  # any others come last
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
    """Carry out steps 1 to 4 for one response. A check that cannot be made gives no finding."""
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
    """Give each failure of one response its ``explanation``: the fitted fault, with its gain.

    Any further parameter lowers a chi-square that is too large. So if the omnibus check failed, its
    fault (too small a variance) is fitted first, and every other fault gets

        gain = omnibus gain + (gain on the residuals that the omnibus fit leaves) - margin.
    """
    for finding in failures:
        finding.explanation = checks[finding.check].explain(finding.response)
    omnibus = next((finding for finding in failures if checks[finding.check].is_omnibus), None)
    if omnibus is None:
        return
    baseline = _explanation(omnibus)
    for finding in failures:
        if finding is not omnibus:
            further = checks[finding.check].explain(baseline.residuals).gain - _MARGIN_OVER_OMNIBUS
            finding.explanation = _explanation(finding)._replace(gain=baseline.gain + further)


def _compare(checks: dict[str, Check], cause: Finding, other: Finding, n_responses: int) -> None:
    """Mark how another failure is related to the cause. The first case that holds decides.

    1. ``other`` still fails once the cause's fault is allowed for. It is a second fault.
    2. The gains differ by less than CLEARLY_BETTER, the cause is not the omnibus check, and the
       cause passes once the fault of ``other`` is allowed for. The two are look-alikes.
    3. Otherwise the cause explains ``other``, which takes the p-values of its retest and so passes.
       The omnibus check keeps its p-values, since the chi-square of this fit is still too large.

    The retest in case 2 is not corrected for the number of responses. Its p-values are therefore
    smaller, and the cause passes less easily.
    """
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
    if not other_check.is_omnibus:
        other.p_values = retested.p_values
