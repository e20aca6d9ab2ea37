"""Keep a fit from scoring well because its errors give away the response that it predicts.

A score is log p(y | x, the errors as stated). If an error e was computed from y, as a tenth of the
measured value is, then e gives y away. A fit that reads e as fixed then beats the right fit, which
reads it as ``Proportional``. The reverse holds too: ``Proportional`` is given e / y^power, which
tells of y if e was *not* computed from it.

This matters only if the fits that are compared state a response's errors differently.
"""

from collections.abc import Collection

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.counts import are_counts
from pymc_lrgs.parts.errors.misreadings.computed_errors import (
    are_read_as_fixed,
    form_of,
    law_of,
)
from pymc_lrgs.parts.errors.misreadings.trial import is_refused, read_with
from pymc_lrgs.spec import Spec


def _power(table: Table, j: int) -> float:
    """Give the power of the true value with which variable j's errors grow. It is 0 if fixed."""
    return float(table.raw.forms[j].stored().get("error_power", 0.0)) if table.raw else 0.0


def _counterpart(table: Table, j: int, other: Table) -> int:
    """Find response j in another table of the same responses: by name, or else by position."""
    if set(table.responses) == set(other.responses):
        return other.p + other.responses.index(table.names[j])
    return other.p + j - table.p


def _differs(table: Table, j: int, others: Collection[Table]) -> bool:
    """Say whether any other table gives response j other error bars, or another power."""
    for other in others:
        k = _counterpart(table, j, other)
        same_bars = np.allclose(table.error_bars(j), other.error_bars(k), atol=0, equal_nan=True)
        if not same_bars or _power(table, j) != _power(other, k):
            return True
    return False


def _can_be_scored(reread: Spec, spec: Spec) -> bool:
    """Say whether the draws of a fit of ``spec`` are enough to score a re-reading of its errors."""
    if spec.table.further_limits.any():  # their depths were drawn under the errors as stated
        return False
    return not is_refused(reread)


def fairly_scored(spec: Spec, others: Collection[Table]) -> tuple[Spec, list[str]]:
    """Give the model by which to score a fit against fits of ``others``, and what to warn of.

    That model is ``spec`` itself, unless it reads errors as fixed that were surely computed from
    the responses. Those are then taken at the true values.
    """
    table = spec.table
    messages = []
    for j in range(table.p, table.p + table.m):
        counted_elsewhere = any(
            are_counts(other)[_counterpart(table, j, other)] for other in others
        )
        if counted_elsewhere and not are_counts(table)[j]:
            messages.append(
                f"{table.names[j]!r} has a normal error here, and is Counts in another fit. A "
                "density cannot be ranked against the chance of a whole number, and at low counts "
                "it may score higher though it is wrong. Give Counts to every fit."
            )
            continue
        if not are_read_as_fixed(table, j) or not _differs(table, j, others):
            continue
        errors = f"the errors of {table.names[j]!r}"
        law = law_of(spec, j)
        if law is not None and law.sure:
            form = form_of(law, np.sqrt(table.stated_cov[:, j, j]), table.stated_values[:, j])
            reread = read_with(spec, {j: form})
            if _can_be_scored(reread, spec):
                spec = reread
                messages.append(
                    f"{errors} were computed from its measured values, and so give away what is "
                    f"to be predicted. This fit was therefore scored with them read as {law}."
                )
                continue
        if law is not None:
            messages.append(
                f"{errors} follow its measured values. If they were computed from those, they give "
                "away what is to be predicted, and this score is too high. Do not choose between "
                "fits with different errors by this table: see how the catalogue made them."
            )
        elif any(_power(other, _counterpart(table, j, other)) for other in others):
            messages.append(
                f"{errors} are read as fixed here, and as Proportional in another fit. The wrong "
                "reading gives away what is to be predicted, and may score higher. Do not choose "
                "between them by this table: see how the catalogue made the errors."
            )
    return spec, messages
