"""Read the argument ``selection``."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from pymc_lrgs.inputs.covariances import per_column
from pymc_lrgs.inputs.messages import near_matches, refuse_rows
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import convert_value, convert_width
from pymc_lrgs.parts.selection.cut import Cut
from pymc_lrgs.parts.selection.description import Threshold
from pymc_lrgs.parts.selection.given import choose_given, covariates_as_good_as_exact
from pymc_lrgs.parts.selection.part import Selection
from pymc_lrgs.spec import Spec

_MOST_VARIABLES = 2  # the chance of passing is then a bivariate normal probability
# In combined widths. An object then fails both ends with a chance of Phi(-4) = 3e-5 at most.
_LEAST_WINDOW = 4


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


def _read_cut(reader: Reader, threshold: Threshold, table: Table, units: tuple[Any, ...]) -> Cut:
    """Read one threshold. ``units`` holds each variable's unit, to which its numbers convert."""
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
    return Cut(j, limit, side=1 if threshold.side == "above" else -1, width=width)


def _word_for(cut: Cut) -> str:
    return "above" if cut.side > 0 else "below"


def _merged(cuts: list[Cut], table: Table) -> tuple[Cut, ...]:
    """Replace sharp cuts on one side of one variable by the stricter at each point."""
    merged: dict[tuple[int, int], Cut] = {}
    for cut in cuts:
        other = merged.setdefault((cut.variable, cut.side), cut)
        if other is cut:
            continue
        if cut.width.any() or other.width.any():
            raise ValueError(
                f"selection: two cuts keep {table.names[cut.variable]!r} {_word_for(cut)} a limit, "
                "and one has a width. Give one Threshold that describes both. For a window, one "
                "side must be 'above' and the other 'below'."
            )
        stricter = cut.side * np.maximum(cut.side * cut.limit, cut.side * other.limit)
        merged[cut.variable, cut.side] = replace(cut, limit=stricter)
    return tuple(merged.values())


def _check_windows(selection: Selection, table: Table) -> None:
    """Refuse a window whose ends are so close that an object might fail both."""
    for first, second in combinations(selection.active, 2):
        if first.variable == second.variable:
            length = first.side * (second.limit - first.limit)
            refuse_rows(
                length <= _LEAST_WINDOW * np.hypot(first.width, second.width),
                "selection",
                f"the window on {table.names[first.variable]!r} is empty, or its ends are within "
                f"{_LEAST_WINDOW} widths (added in quadrature) of each other,",
                "Check the limits and sides, or keep only the objects that pass sharp cuts.",
            )


def _read_given(given: Any, spec: Spec, cut_variables: set[int]) -> set[int]:
    """Give the indices of the covariates in ``given``. A category stands for all of its columns."""
    table = spec.table
    names = table.metadata.expanded(given)
    covariates = {_position(name, table.covariates, "covariate") for name in names}
    for j in sorted(covariates & cut_variables):
        # A cut on an exact covariate cancels if that is given, but some other cut must remain.
        if j not in covariates_as_good_as_exact(spec) or cut_variables <= covariates:
            name = table.names[j]
            raise ValueError(f"selection: {name!r} is what was cut on. Leave it out of given.")
    return covariates


def _thresholds(selection: object) -> list[Threshold]:
    thresholds: list[Any] = list(selection) if isinstance(selection, list | tuple) else [selection]
    if not all(isinstance(threshold, Threshold) for threshold in thresholds):
        raise TypeError(
            f"selection: must be a pymc_lrgs.Threshold or a list of them, not {selection!r}."
        )
    return thresholds


def _is_measured(table: Table, j: int) -> bool:
    """Say whether every point has a measured value of variable j, to hold against a limit."""
    has_draws = table.raw and table.raw.samples and table.raw.samples.covered[:, j].any()
    return bool(table.detected[:, j].all() and not has_draws)


def read_selection(
    reader: Reader, description: object, spec: Spec, units: tuple[Any, ...]
) -> Selection | None:
    """Turn the user's `Threshold`, or list of them, into the model's `Selection`.

    ``spec`` is the model with all of its other parts. ``units`` holds each variable's physical
    unit. The given covariates are those that any threshold names. If none names any, they are
    chosen here.
    """
    thresholds = [] if description is None else _thresholds(description)
    if not thresholds:
        return None
    table = spec.table
    cuts = _merged([_read_cut(reader, each, table, units) for each in thresholds], table)
    if not all(_is_measured(table, cut.variable) for cut in cuts):
        return Selection(cuts, given=())  # which `Spec.validate` will refuse
    for cut in cuts:
        refuse_rows(
            cut.rules_out(table.stated_values[:, cut.variable]),
            "selection",
            f"{table.names[cut.variable]!r} is not {_word_for(cut)} the limit",
            "Check side and limit, or give the cut a width.",
        )

    stated = [each.given for each in thresholds if each.given is not None]
    if stated:
        cut_variables = {cut.variable for cut in cuts}
        given = set().union(*(_read_given(names, spec, cut_variables) for names in stated))
    else:
        given = choose_given(spec, cuts)
    selection = Selection(cuts, tuple(sorted(given)))

    if len(selection.variables) > _MOST_VARIABLES:
        names = [table.names[j] for j in selection.variables]
        raise ValueError(
            f"selection: there are cuts on {names}, and at most {_MOST_VARIABLES} variables can "
            "have them. A cut on an exact covariate does not count, if that is given. Leave out "
            "the cut that removes the fewest objects, or tighten another until that one removes "
            "next to none."
        )
    _check_windows(selection, table)
    return selection
