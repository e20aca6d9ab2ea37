"""Read ``groups``, and check that the table can support them.

Pooled groups draw their values from one fitted distribution. Free groups (``pooled=False``) do not,
so each group's own points must determine its values. A covariate is "measured once" if each group
has one measurement of it, which the group's rows of the table repeat.

`Groups` is the user's description: ``by`` gives each point's label, and ``vary`` lists which of
"intercept", "slope" and "scatter" differ between groups. In a `Grouping`, ``codes`` (n,) is each
point's group, ``coefficients`` lists the (response, term) pairs that vary, ``slopes`` the
covariates whose slopes vary, and ``scatters`` the responses whose scatter varies.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.inputs.messages import positions, refuse_rows, row_name
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.description import Groups
from pymc_lrgs.parts.effects.grouping import Grouping

_ROUNDING = 1e-9  # values that differ by this share of their size are the same
# A free scatter needs this many points beyond one for each of the group's coefficients. With k such
# points, the likelihood falls as sigma^-k for a large scatter sigma, once the coefficients are
# integrated out. Its integral over sigma is finite only if k >= 2.
_POINTS_FOR_A_SCATTER = 2
_OR_POOL = "or use pooled=True."


def is_constant_within(grouping: Grouping, values: np.ndarray) -> np.ndarray:
    """Mark, as (group, k), where a column of (n, k) values is constant within a group."""
    return grouping.range_of(values) <= _ROUNDING * np.nanmax(abs(values), axis=0, initial=0.0)


def _check_repeated(grouping: Grouping, table: Table, j: int, argument: str) -> None:
    """Check that all of a group's rows have the same value and error of covariate j."""
    stated = np.column_stack([table.values[:, j], table.error_sd[:, j]])
    first_of_group = grouping.first_points[grouping.codes]
    is_same = np.isclose(stated, stated[first_of_group], rtol=_ROUNDING, atol=0, equal_nan=True)
    if is_same.all():
        return
    row = int(np.argmin(is_same.all(axis=1)))
    first = first_of_group[row]
    both = " and ".join(f"{stated[k, 0]:g} ± {stated[k, 1]:g}" for k in (row, first))
    raise ValueError(
        f"{argument}: its value or error differs within a group in {row_name(row)} and "
        f"{row_name(first)}, where {grouping.labels[grouping.codes[row]]!r} has {both}. Repeat one "
        "value and error in all of a group's rows, or take it out of that list."
    )


def _read_once(names: Any, grouping: Grouping, table: Table) -> tuple[int, ...]:
    """Check the covariates named in ``measured_once``, and give the indices of the uncertain ones.

    An exact covariate is left out, since it has no true value to fit.
    """
    uncertain = []
    for j in sorted(set(positions(list(names), table, "groups: measured_once"))):
        argument = f"groups: measured_once has {table.names[j]!r}"
        if j >= table.p:
            raise ValueError(f"{argument}, which is a response. Name only covariates.")
        _check_repeated(grouping, table, j, argument)
        refuse_rows(table.limits[:, j] != 0, argument, "it is a limit", "Make it missing (NaN).")
        if j in table.uncertain_covariates:
            remedy = "Give every group's value an error."
            refuse_rows(table.exact[:, j], argument, "it has no error", remedy)
            uncertain.append(j)
    return tuple(uncertain)


def _varying_terms(groups: Groups, grouping: Grouping, table: Table) -> list[int]:
    """List the terms that vary by group: 0 for the intercept, and 1 + j for covariate j's slope.

    Free groups vary every slope. Pooled ones vary those of the covariates that change within some
    group. A category's offset is the slope on its column of 0 and 1.
    """
    terms = [0] if "intercept" in groups.vary else []
    if "slope" not in groups.vary:
        return terms
    covariates = list(range(table.p))
    if groups.pooled:
        # A group's slope needs a covariate that changes within it.
        never_changes = is_constant_within(grouping, table.values[:, : table.p]).all(axis=0)
        covariates = np.flatnonzero(~never_changes).tolist()
    if not covariates:
        raise ValueError(
            "groups: no covariate changes within a group, so no slope can vary. Take 'slope' out "
            "of vary."
        )
    return terms + [1 + j for j in covariates]


def read_groups(reader: Reader, groups: Any, table: Table) -> Grouping:
    """Give the grouping that ``groups`` describes. It may be a `Groups`, or just the labels."""
    if not isinstance(groups, Groups):
        groups = Groups(groups)
    codes, labels = reader.categories(groups.by, "groups", table.n)
    refuse_rows(codes < 0, "groups", "the label is missing", "Give it one, such as its own name.")
    if len(labels) < 2:
        raise ValueError(f"groups: every point is in {labels[0]!r}. Leave groups out.")
    if len(labels) == table.n:
        raise ValueError(
            "groups: every point is a group of its own, so what differs between groups cannot be "
            "told from the scatter. Leave groups out, or pass names of points as objects=."
        )
    if not (groups.vary or groups.measured_once):
        raise ValueError("groups: vary is empty, so nothing differs. Leave groups out.")
    name = groups.by if isinstance(groups.by, str) else getattr(groups.by, "name", None)
    grouping = Grouping(codes.astype(np.int64), tuple(labels), str(name or "group"))
    once = _read_once(groups.measured_once, grouping, table)
    terms = _varying_terms(groups, grouping, table)
    return replace(
        grouping,
        coefficients=tuple((r, term) for r in range(table.m) for term in terms),
        scatters=tuple(range(table.m)) if "scatter" in groups.vary else (),
        once=once,
        pooled=bool(groups.pooled),
    )


def _check_free_coefficients(grouping: Grouping, table: Table) -> None:
    """Refuse covariates that are collinear with the groups' free intercepts."""
    is_constant = is_constant_within(grouping, table.values[:, : table.p])
    if is_constant.all(axis=0).any():
        name = table.names[is_constant.all(axis=0).argmax()]
        raise ValueError(
            f"groups: {name!r} is constant within each group, so its slope cannot be "
            f"told from the groups' free intercepts. Leave it out of x, {_OR_POOL}"
        )
    if grouping.slopes and is_constant.any():
        group, j = np.argwhere(is_constant)[0]
        raise ValueError(
            f"groups: {table.names[j]!r} is constant in {grouping.labels[group]!r}, so that "
            f"group's free slope cannot be fitted. Leave the group out, {_OR_POOL}"
        )


def check_free_groups(grouping: Grouping, table: Table) -> None:
    """Refuse free groups whose values the table cannot determine.

    In each response, a group needs a detection for each free coefficient, and more for a scatter.
    """
    if grouping.intercept_varies:
        _check_free_coefficients(grouping, table)
    elif grouping.slopes:
        raise ValueError(
            f"groups: free slopes need free intercepts. Add 'intercept' to vary, {_OR_POOL}"
        )
    needed = len(grouping.coefficients) // table.m
    if grouping.scatters:
        needed += _POINTS_FOR_A_SCATTER
    detections = np.zeros((grouping.count, table.m), int)
    np.add.at(detections, grouping.codes, table.detected[:, table.p :])
    if (detections < needed).any():
        group, r = np.argwhere(detections < needed)[0]
        raise ValueError(
            f"groups: {grouping.labels[group]!r} has {detections[group, r]} detections of "
            f"{table.responses[r]!r}, and its free values need {needed}. Leave it out, {_OR_POOL}"
        )
