"""Read a ``Threshold``."""

from typing import Any

import numpy as np

from pymc_lrgs.inputs.covariances import per_column
from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import convert_value, convert_width
from pymc_lrgs.parts.selection.description import Threshold
from pymc_lrgs.parts.selection.given import position, with_given
from pymc_lrgs.parts.selection.part import Selection
from pymc_lrgs.spec import Spec


def cut_variable(threshold: Threshold, table: Table) -> int:
    """Find the place, among all the variables, of the one that was cut on."""
    if threshold.covariate is None:
        return table.p + position(threshold.response, table.responses, "response")
    return position(threshold.covariate, table.covariates, "covariate")


def read_selection(
    reader: Reader, threshold: Threshold, spec: Spec, units: tuple[Any, ...]
) -> Selection:
    j = cut_variable(threshold, spec.table)
    own = (units[j],)
    limit, width = (
        per_column(reader.read(value, "selection"), spec.table.n, own, "selection", convert)[:, 0]
        for value, convert in (
            (threshold.limit, convert_value),
            (threshold.width, convert_width),
        )
    )
    refuse_rows(
        ~(np.isfinite(limit) & np.isfinite(width) & (width >= 0)),
        "selection",
        "a limit or width is not finite, or a width is negative,",
        "For a point that faced no cut, give a limit far outside the data.",
    )
    found = Selection(j, (), limit, 1 if threshold.side == "above" else -1, width)
    refuse_rows(
        found.rules_out(spec.table.stated_values[:, j]) & spec.table.detected[:, j],
        "selection",
        f"{spec.table.names[j]!r} is not {threshold.side} the limit",
        "Check side and limit, or give the cut a width.",
    )
    return with_given(spec, found, threshold.given)
