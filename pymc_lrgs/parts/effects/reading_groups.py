"""Read ``groups``, check that the table can support it, and give each grouping its means."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pymc_lrgs.inputs.messages import positions, refuse_rows, row_name, warn
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.description import Groups
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.spec import Spec

_MOST_PER_ROW = 0.8  # with more groups than this for each row, their means cannot be fitted
_LEAST_REDUCED_CHI_SQUARE = 0.4  # of a covariate within groups, if each row measures it anew
_SAME = 1e-9  # values that differ by this share of their size are the same


def _is_constant(grouping: Grouping, values: np.ndarray) -> np.ndarray:
    """Mark the (group, k) where (n, k) values are all the same."""
    return grouping.range_of(values) <= _SAME * np.nanmax(abs(values), axis=0, initial=0.0)


def _read_once(names: Any, grouping: Grouping, table: Table) -> tuple[int, ...]:
    """Find the covariates that are measured once. One that is exact needs no true value."""
    once = sorted(set(positions(list(names), table, "groups: measured_once")))
    for j in once:
        argument = f"groups: measured_once has {table.names[j]!r}"
        if j >= table.p:
            raise ValueError(f"{argument}, which is a response. Name only covariates.")
        own = np.column_stack([table.values[:, j], table.error_sd[:, j]])
        first = own[grouping.first_rows][grouping.codes]
        differs = ~np.isclose(own, first, rtol=_SAME, atol=0, equal_nan=True)
        for row in np.flatnonzero(differs.any(axis=1))[:1]:
            group = grouping.codes[row]
            rows = (row, grouping.first_rows[group])
            both = " and ".join(f"{own[k, 0]:g} ± {own[k, 1]:g}" for k in rows)
            raise ValueError(
                f"{argument}: its value or error differs within a group in {row_name(row)} and "
                f"{row_name(rows[1])}, where {grouping.labels[group]!r} has {both}. Repeat one "
                "value and error in all of a group's rows, or take it out of that list."
            )
        refuse_rows(table.limits[:, j] != 0, argument, "it is a limit", "Make it missing (NaN).")
    once = [j for j in once if j in table.uncertain_covariates]
    for j in once:
        argument = f"groups: measured_once has {table.names[j]!r}"
        exact = table.detected[:, j] & (table.error_sd[:, j] == 0)
        refuse_rows(exact, argument, "it has no error", "Give every group's value an error.")
    return tuple(once)


def check_free_groups(grouping: Grouping, table: Table) -> None:
    """Refuse free groups whose values the table leaves to the prior."""
    x, pool = table.values[:, : table.p], "or use pooled=True."
    if grouping.slopes and not grouping.intercept_varies:
        raise ValueError(
            f"groups: free slopes need free intercepts. Add 'intercept' to vary, {pool}"
        )
    if not grouping.intercept_varies:
        constant = np.zeros((grouping.count, table.p), bool)
    else:
        constant = _is_constant(grouping, x)
    for j in np.flatnonzero(constant.all(axis=0)):
        raise ValueError(
            f"groups: {table.names[j]!r} is constant within each group, so its slope cannot be "
            f"told from the groups' free intercepts. Leave it out of x, {pool}"
        )
    for group, j in np.argwhere(constant) if grouping.slopes else ():
        raise ValueError(
            f"groups: {table.names[j]!r} is constant in {grouping.labels[group]!r}, so that "
            f"group's free slope cannot be fitted. Leave the group out, {pool}"
        )
    needed = len(grouping.coefficients) // table.m + 2 * bool(grouping.scatters)
    counts = grouping.mean_of(1.0 * table.detected[:, table.p :]) * grouping.sizes[:, None]
    for group, r in np.argwhere(counts.round() < needed):
        raise ValueError(
            f"groups: {grouping.labels[group]!r} has {counts[group, r]:.0f} detections of "
            f"{table.responses[r]!r}, and its free values need {needed}. Leave it out, {pool}"
        )


def read_groups(reader: Reader, groups: Any, table: Table) -> tuple[Grouping, ...]:
    """Give the grouping that ``groups`` describes, if there is one."""
    if groups is None:
        return ()
    groups = groups if isinstance(groups, Groups) else Groups(groups)
    codes, labels = reader.categories(groups.by, "groups", table.n)
    refuse_rows(codes < 0, "groups", "the label is missing", "Give it one, such as its own name.")
    if len(labels) < 2:
        raise ValueError(f"groups: every point is in {labels[0]!r}. Leave groups out.")
    if len(labels) == table.n:
        raise ValueError(
            "groups: every point is a group of its own, so what differs between groups cannot be "
            "told from the scatter. Leave groups out, or pass names of points as objects=."
        )
    name = groups.by if isinstance(groups.by, str) else getattr(groups.by, "name", None)
    grouping = Grouping(codes.astype(np.int64), tuple(labels), str(name or "group"))
    once, pooled = _read_once(groups.measured_once, grouping, table), bool(groups.pooled)
    if not (groups.vary or groups.measured_once):
        raise ValueError("groups: vary is empty, so nothing differs. Leave groups out.")
    # A group's own slope needs a covariate that changes within it.
    changing = ~_is_constant(grouping, table.values[:, : table.p]).all(axis=0)
    slopes = [j for j in table.numeric if changing[j]] if pooled else list(range(table.p))
    if "slope" in groups.vary and not slopes:
        raise ValueError(
            "groups: no covariate changes within a group, so no slope can vary. Take 'slope' out "
            "of vary."
        )
    terms = [0] * ("intercept" in groups.vary) + [1 + j for j in slopes] * ("slope" in groups.vary)
    grouping = replace(
        grouping,
        coefficients=tuple((r, term) for r in range(table.m) for term in terms),
        scatters=tuple(range(table.m)) * ("scatter" in groups.vary),
        once=once,
        pooled=pooled,
    )
    return (grouping,)


def _moved_by(spec: Spec, grouping: Grouping) -> list[int]:
    """Find the covariates that a shared error moves by an amount of its own in each group."""
    if spec.effects.shared is None:
        return []
    return [
        j
        for j in spec.effects.shared.variables_by(grouping, spec.effects.groupings)
        if j < spec.table.p
    ]


def _barely_differs(table: Table, grouping: Grouping, j: int) -> bool:
    """Say whether a covariate differs far less within the groups than its errors would make it."""
    rows = table.detected[:, j] & (table.error_sd[:, j] > 0)
    codes, values, weight = (
        grouping.codes[rows],
        table.values[rows, j],
        table.error_sd[rows, j] ** -2,
    )
    means = np.bincount(codes, weight * values) / np.bincount(codes, weight).clip(1e-300)
    squares, dof = weight @ (values - means[codes]) ** 2, len(codes) - len(np.unique(codes))
    return bool(squares < _LEAST_REDUCED_CHI_SQUARE * dof and special.chdtr(dof, squares) < 1e-4)


def _fitted_means(spec: Spec, grouping: Grouping, wanted: list[int]) -> tuple[int, ...]:
    """Give the wanted covariates, unless this grouping's means cannot be told from the points."""
    if not 1 < grouping.count <= _MOST_PER_ROW * spec.table.n and grouping.name is None:
        return ()
    constant = _is_constant(grouping, spec.table.values[:, wanted]).all(axis=0)
    for j in np.array(wanted, int)[constant]:
        name = spec.table.names[j]
        message = (
            f"x: {name!r} is uncertain, and has one value in each group, so it was not "
            f"measured anew in each row. Give its error as x_err, with "
            f"groups=Groups(by, measured_once=[{name!r}]) and no SharedError on it."
        )
        if grouping.name is not None or j in _moved_by(spec, grouping):
            raise ValueError(message)
        if spec.table.error_sd[:, j].any():
            warn(f"{message} As it stands, the slopes can be biased.")
    for j in np.array(wanted, int)[~constant]:
        if _barely_differs(spec.table, grouping, j):
            warn(
                f"x: {spec.table.names[j]!r} differs far less within a group than its errors allow, "
                "as if it were not measured anew in each row. Its slope is then biased. Give each "
                "group one value and error, with "
                f"Groups(by, measured_once=[{spec.table.names[j]!r}])."
            )
    return () if constant.any() else tuple(wanted)


def with_group_means(spec: Spec, obstacle: str | None) -> Spec:
    """Give each group its own mean of every uncertain covariate.

    ``obstacle`` names a part of the model that does not allow those.
    """
    moved = {j for each in spec.effects.groupings for j in _moved_by(spec, each)}
    wanted = sorted({*spec.table.uncertain_covariates, *spec.unconditioned, *moved})
    wanted = [j for j in wanted if j not in spec.effects.once]
    if obstacle is None:
        found = [replace(g, means=_fitted_means(spec, g, wanted)) for g in spec.effects.groupings]
        for place, own in enumerate(spec.effects.groupings):
            # The means of the groups within it serve, unless it has an error on x to tell apart.
            finer = [g for g in found if g.means and g.count > own.count and g.lies_within(own)]
            if finer and own.name is None and not _moved_by(spec, own):
                found[place] = own
        return replace(spec, effects=replace(spec.effects, groupings=tuple(found)))
    if moved:
        warn(
            f"shared: with {obstacle}, all groups are taken to come from one population of x. If "
            "they lie at different x, that is read as their errors, and the slope is biased. Fit "
            "a line with population=GaussianMixture(), which gives each group its own mean."
        )
    return spec
