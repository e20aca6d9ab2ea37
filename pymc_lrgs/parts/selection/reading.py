"""Read the argument ``selection``."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.covariances import per_column
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import convert_value, convert_width
from pymc_lrgs.parts.selection.description import Threshold
from pymc_lrgs.parts.selection.given import choose_given
from pymc_lrgs.parts.selection.part import Selection
from pymc_lrgs.spec import Spec


def _position(wanted: Any, names: tuple[str, ...], role: str) -> int:
    """Find a covariate or a response by its name or its number."""
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    is_number = isinstance(wanted, int | np.integer) and not isinstance(wanted, bool)
    if is_number and 0 <= wanted < len(names):
        return int(wanted)
    hint = near_matches(str(wanted), list(names)) if names else "The model has none."
    raise ValueError(f"selection: there is no {role} {wanted!r}. {hint}")


def _cut_variable(threshold: Threshold, table: Table) -> int:
    """Find, among all the variables, the one that was cut on."""
    if threshold.covariate is None:
        return table.p + _position(threshold.response, table.responses, "response")
    return _position(threshold.covariate, table.covariates, "covariate")


def _read_given(given: Any, table: Table, cut_variable: int) -> tuple[int, ...]:
    """Give the indices of the covariates in ``given``. A category stands for all of its columns."""
    names = table.metadata.expanded(given)
    covariates = {_position(name, table.covariates, "covariate") for name in names}
    if cut_variable in covariates:
        name = table.names[cut_variable]
        raise ValueError(f"selection: {name!r} is what was cut on. Leave it out of given.")
    return tuple(sorted(covariates))


def read_selection(
    reader: Reader, threshold: object, spec: Spec, units: tuple[Any, ...]
) -> Selection | None:
    """Turn the user's `Threshold`, or None, into the model's `Selection`.

    ``spec`` is the model with all of its other parts. ``units`` holds each variable's physical
    unit, to which the limit and width are converted. If the user named no given covariates, they
    are chosen here.
    """
    if threshold is None:
        return None
    if not isinstance(threshold, Threshold):
        raise TypeError(f"selection: must be a pymc_lrgs.Threshold, not {threshold!r}.")
    table = spec.table
    j = _cut_variable(threshold, table)

    def read_by_point(value: Any, convert: Any) -> np.ndarray:
        numbers = reader.read(value, "selection")
        return per_column(numbers, table.n, (units[j],), "selection", convert)[:, 0]

    limit = read_by_point(threshold.limit, convert_value)
    width = read_by_point(threshold.width, convert_width)
    refuse_rows(
        ~(np.isfinite(limit) & np.isfinite(width) & (width >= 0)),
        "selection",
        "a limit or width is not finite, or a width is negative,",
        "For a point that faced no cut, give a limit far outside the data.",
    )
    side = 1 if threshold.side == "above" else -1
    selection = Selection(variable=j, given=(), limit=limit, side=side, width=width)
    has_draws = table.raw and table.raw.samples and table.raw.samples.covered[:, j].any()
    if has_draws or not table.detected[:, j].all():
        # There is no measured value to hold against the limit, so `Spec.validate` will refuse it.
        return selection
    refuse_rows(
        selection.rules_out(table.stated_values[:, j]),
        "selection",
        f"{table.names[j]!r} is not {threshold.side} the limit",
        "Check side and limit, or give the cut a width.",
    )
    if threshold.given is not None:
        return replace(selection, given=_read_given(threshold.given, table, j))
    return replace(selection, given=choose_given(spec, selection))
