"""Warn of counts that were entered with a normal error, and point to ``Counts``.

A count N with the exposure e and the background b is often tabulated as

    value = (N - b) / e,    error = √N / e,    floor = √b / e.

A normal error serves only at large N. Even as ``Proportional``, its density at a count of zero
grows without bound as the true value falls, so a fit with many zeros runs away.

Those formulas are solved for N, e and b. A variable is taken for counts if N comes out whole. It is
reported if a trial fit with the Poisson likelihood moves some result notably.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_lrgs.fitted.residuals.unscored import has_samples
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.errors.forms import PoissonCounts, ProportionalError
from pymc_lrgs.parts.errors.misreadings.close_laws import Law
from pymc_lrgs.parts.errors.misreadings.computed_errors import (
    are_read_as_fixed,
    argument_of,
    as_argument,
    form_of,
)
from pymc_lrgs.parts.errors.misreadings.trial import NOTABLE_SHIFT, Trial, is_refused, read_with
from pymc_lrgs.spec import Spec

_ROOT = 0.5  # the power of the value with which a count's error grows
_ROUNDED_ERROR = 0.051  # the most by which √N changes if it is printed to one decimal
_SAME_EXPOSURE = 0.05  # exposures this near to 1 differ from it by rounding
_MOST_COUNT = 50  # above it, rounding in the table hides whether a count is whole
# The mean of cos(2 pi N) is 1 for whole numbers and 0 for others. This allows N an error of 0.1.
_LEAST_WHOLENESS = 0.8
_LEAST_POINTS = 10  # with fewer, that mean may be so high by chance
# Round values over round errors give perfect squares, so this many counts must be something else.
_LEAST_NOT_SQUARE = 3
# This share of zeros is reported even with no trial. It moves a fit of 300 points by about a sigma.
_MANY_ZEROS = 0.1


class _Counted(NamedTuple):
    """One variable, as counts. The arrays are (n,)."""

    counts: np.ndarray
    exposure: np.ndarray
    background: np.ndarray

    def __str__(self) -> str:
        words = ["exposure=..."] if abs(self.exposure - 1).max() > _SAME_EXPOSURE else []
        words += ["background=..."] if self.background.any() else []
        return f"Counts({', '.join(words)})"


def _solved(form: ProportionalError, values: np.ndarray) -> _Counted:
    """Solve for the counts. The part of the variance that grows is value / e."""
    growing = form.growing_sd(form.reference) ** 2
    exposure = form.reference / np.where(growing > 0, growing, np.nan)
    if not np.isnan(exposure).all():
        exposure = np.where(np.isnan(exposure), np.nanmedian(exposure), exposure)
    background = (form.floor * exposure) ** 2
    return _Counted(values * exposure + background, exposure, background)


def _are_whole(counts: np.ndarray) -> bool:
    """Say whether the detections' counts are whole numbers, beyond what chance would give."""
    low = counts[counts < _MOST_COUNT]
    if len(low) < _LEAST_POINTS or low.round().min() < 0:
        return False
    not_square = np.sqrt(low.round().clip(0)) % 1 > 0
    if not_square.sum() < _LEAST_NOT_SQUARE:
        return False
    cosines = np.cos(2 * np.pi * low)
    return bool(min(cosines.mean(), cosines[not_square].mean()) > _LEAST_WHOLENESS)


def _as_counts(table: Table, j: int) -> _Counted | None:
    """Find the counts behind variable j, or give None if there seem to be none."""
    values = table.stated_values[:, j]
    errors = np.sqrt(table.stated_cov[:, j, j])
    detected = table.detected[:, j]
    stated = table.raw and table.raw.forms[j]
    if isinstance(stated, ProportionalError) and stated.power == _ROOT:
        form = stated
    elif are_read_as_fixed(table, j):
        form = form_of(Law(_ROOT), errors, values)
    else:
        return None
    if has_samples(table, j):
        return None

    # The counts as they stand; less a background, so that error² is the count; and any others.
    ones = np.ones(table.n)
    candidates = []
    has_root = abs(errors - np.sqrt(values.clip(0))) < _ROUNDED_ERROR
    if (has_root | (values == 0))[detected].all():
        candidates.append(_Counted(values, ones, np.zeros(table.n)))
    background = np.nan_to_num(errors**2 - values)
    if (background[detected] > 0).all():
        candidates.append(_Counted(values + background, ones, background.clip(0)))
    candidates.append(_solved(form, values))
    for counted in candidates:
        if _are_whole(counted.counts[detected]):
            counts = np.where(detected, counted.counts.round(), counted.counts)
            return counted._replace(counts=counts)
    return None


def _read_as_counts(spec: Spec, found: dict[int, _Counted], points: np.ndarray) -> Spec:
    """Read ``spec``, which has these ``points`` of the table, with these variables as counts."""
    table = spec.table
    assert table.raw is not None
    values = table.stated_values.copy()
    factor = np.ones(values.shape)
    forms = {}
    for j, counted in found.items():
        values[:, j] = np.where(table.missing[:, j], np.nan, counted.counts[points])
        forms[j] = PoissonCounts.of(values[:, j], *(array[points] for array in counted[1:]))
        factor[:, j] = counted.exposure[points]
    raw = replace(table.raw, values=values, cov=table.stated_cov * outer(factor))
    return read_with(replace(spec, table=replace(table, raw=raw)), dict(forms))


def _remedy(table: Table, found: dict[int, _Counted]) -> str:
    """Say what to pass."""
    remedies = " and ".join(as_argument(table, j, str(counted)) for j, counted in found.items())
    if "..." not in remedies:
        return f"Pass {remedies}"
    return f"Pass {remedies}, with the counts as they were recorded in place of the values"


def _opening(table: Table, found: dict[int, _Counted]) -> str:
    arguments = ", ".join(dict.fromkeys(argument_of(table, j) for j in found))
    names = " and ".join(repr(table.names[j]) for j in found)
    return f"{arguments}: the values and errors of {names} are those of counts"


def _under_log(spec: Spec, found: dict[int, _Counted]) -> str | None:
    """Word the warning, if ``Counts`` suits the model and would move a result."""
    trial = Trial(spec)
    try:
        reread = _read_as_counts(trial.stated, found, trial.points)
    except ValueError:  # a value that no count could give
        return None
    if is_refused(reread):
        return None
    shift = trial.shift_to(reread)
    if not shift.at_least > NOTABLE_SHIFT:
        return None
    return (
        f"{_opening(spec.table, found)}, too few for a normal error. Their Poisson likelihood "
        f"would move {shift}. {_remedy(spec.table, found)}."
    )


def counts_as_normal(spec: Spec) -> tuple[list[str], list[int]]:
    """Give the messages, and the variables that those concern."""
    table = spec.table
    candidates = {j: _as_counts(table, j) for j in spec.per_point_variables}
    found = {j: counted for j, counted in candidates.items() if counted is not None}
    messages = []
    reported: list[int] = []

    under_log = {j: counted for j, counted in found.items() if table.log[j]}
    if under_log and (message := _under_log(spec, under_log)):
        messages.append(message)
        reported += under_log
    for j, counted in found.items():
        zeros = np.mean(counted.counts[table.detected[:, j]] == 0)
        if j not in reported and zeros >= _MANY_ZEROS:
            messages.append(
                f"{_opening(table, {j: counted})}, of which {zeros:.0%} are zero. No normal error "
                f"describes those, so the fit may be far off. {_remedy(table, {j: counted})}"
                f"{'' if table.log[j] else ', and name the variable in log='}."
            )
            reported.append(j)
    return messages, reported
