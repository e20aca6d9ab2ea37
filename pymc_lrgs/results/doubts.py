"""Which values of a summary earn which flags, from the model, the run and the checks.

A summary's rows are ``series``: (chain, draw) arrays by label. A `Finding` is the outcome of one
check of one response's residuals. It has these fields:

- ``failed`` lists the tests that failed, such as "y along x".
- ``explained_by`` names another check whose fault accounts for the failure, if there is one.
- ``look_alikes`` names the checks whose faults would fit the residuals about as well.
- ``is_singled_out`` is True if it failed, and has neither of those.

The check ``OVERSTATED`` fails if the residuals are too small for the stated errors, and
``UNDERSTATED`` if they are too large. Names such as ``flags.OVERSTATED`` are flags, not checks.

A value's *influence* is how far a flat prior would move an end of its 68% interval, in posterior
standard deviations. ``fit.coarse`` says that the integral over the true covariate was too coarse.
"""

from pymc_lrgs.checks.influence import NOTABLE_INFLUENCE, confounded, influences
from pymc_lrgs.fitted import flags
from pymc_lrgs.fitted.findings import (
    FIXED_INTERCEPT,
    FIXED_SLOPE,
    OVERSTATED,
    UNDERSTATED,
    Finding,
    along,
)
from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.moments import spread_warnings
from pymc_lrgs.fitted.names import variables_in
from pymc_lrgs.fitted.residuals.chi_square import chi_square
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.results.also import of_true_values

# The flags that say that the residuals contradict a value.
MISFITS = (flags.OVERSTATED, flags.TOO_SMALL, flags.TOO_LARGE, flags.REJECTED)
# Intervals are too narrow by about sqrt(MSWD). This is a tenth, which shows in their two digits. In
# a large table, a far smaller excess would fail the check.
_NOTABLE_MSWD = 1.1**2


def _too_narrow(fit: Fit, series: Series, residuals: Residuals) -> set[str]:
    """Give the labels whose intervals are too narrow, given residuals that are too large.

    They are all that were fitted, except those that belong only to other responses.
    """
    statistic = chi_square(residuals)
    if statistic is None or statistic.reduced < _NOTABLE_MSWD:
        return set()
    too_narrow = set()
    for label in set(series) - fixed_labels(fit, series):
        responses = set(variables_in(fit.table, label)) & set(fit.table.responses)
        if not responses or residuals.name in responses:
            too_narrow.add(label)
    return too_narrow


def _misfits(fit: Fit, series: Series, findings: list[Finding]) -> dict[str, set[str]]:
    """Give, by flag, the labels that failed checks cast doubt on.

    1. Residuals too small: the scatter is flagged. Overstated errors are named as the cause only if
       that check is singled out.
    2. Residuals too large: the scatter is flagged, and so are the intervals that rest on it.
    3. A fixed intercept or slope that fails its check is rejected, unless another fault explains
       the failure.
    """
    flagged: dict[str, set[str]] = {flag: set() for flag in MISFITS}
    for finding in findings:
        residuals = finding.residuals
        if not finding.failed or residuals is None:
            continue
        y = residuals.name
        if finding.check == OVERSTATED:
            flag = flags.OVERSTATED if finding.is_singled_out else flags.TOO_SMALL
            flagged[flag].add(f"scatter[{y}]")
        elif finding.check == UNDERSTATED:
            flagged[flags.TOO_LARGE] |= {f"scatter[{y}]", *_too_narrow(fit, series, residuals)}
        elif finding.check == FIXED_INTERCEPT and not finding.explained_by:
            flagged[flags.REJECTED] |= {f"intercept[{y}]", f"normalisation[{y}]"}
            if FIXED_SLOPE in finding.look_alikes:  # a wrong slope would look the same
                names = residuals.table.names
                slopes = {f"slope[{y}, {names[j]}]" for j in residuals.fixed_slopes}
                flagged[flags.REJECTED] |= slopes
        elif finding.check == FIXED_SLOPE and not finding.explained_by:
            for failure in finding.failed:
                index = failure.replace(along(y, ""), f"{y}, ", 1)  # "y along x" becomes "y, x"
                flagged[flags.REJECTED] |= {f"slope[{index}]", f"offset[{index}]"}
    return flagged


def _pass_to_correlations(fit: Fit, series: Series, flagged: dict[str, set[str]]) -> None:
    """Give a correlation or an R² of the true values the flags of what it is computed from.

    That is the response's scatter and slopes, and the covariates' spread. ``flags.BOUNDED``, which
    reads "upper limit", is passed only to the orthogonal scatter, since a small scatter makes a
    correlation large. ``flagged`` is changed in place.
    """
    responses = of_true_values(fit, series)
    for label, y in responses.items():
        sources = {f"scatter[{y}]", *(f"slope[{y}, {x}]" for x in fit.table.covariates)}
        for flag, labels in flagged.items():
            if flag != flags.BOUNDED and labels & sources:
                labels.add(label)
        if label.startswith("orthogonal_scatter") and f"scatter[{y}]" in flagged[flags.BOUNDED]:
            flagged[flags.BOUNDED].add(label)
    if responses and spread_warnings(fit):
        flagged[flags.PRIOR_DRIVEN].update(responses)


def flagged_labels(fit: Fit, series: Series, findings: list[Finding]) -> dict[str, set[str]]:
    """Give the labels that earn each flag, in the order in which a summary lists the flags."""
    prior_influence = influences(fit, series)
    prior_driven = {label for label, size in prior_influence.items() if size > NOTABLE_INFLUENCE}
    on_a_ridge = set()  # values of which the data fix only a combination
    for label, others in confounded(fit, series).items():
        on_a_ridge |= {label, *others}

    flagged = {
        flags.DIVERGENT: set(series) if fit.diverged else set(),
        flags.COARSE_GRID: set(series) if fit.coarse else set(),
        flags.UNDEFINED: set(),
        flags.PRIOR_DRIVEN: prior_driven,
        flags.CONFOUNDED: on_a_ridge,
        **_misfits(fit, series, findings),
        flags.BIASED: set(),
        flags.BOUNDED: set(),
    }
    for report in fit.reports:
        for flag, labels in report.flags(series).items():
            flagged[flag] |= labels
    _pass_to_correlations(fit, series, flagged)
    return flagged
