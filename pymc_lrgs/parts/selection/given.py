"""Decide which covariates the chance of selection is conditioned on, and tell the user."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import interpolate, special

from pymc_lrgs.inputs.messages import near_matches, warn
from pymc_lrgs.inputs.spread import centre_and_spread, error_shares
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.spec import Spec

if TYPE_CHECKING:
    from pymc_lrgs.parts.selection.part import Selection

_log = logging.getLogger("pymc.lrgs")
# A covariate is precise if errors make up no more than this share of its variance.
_PRECISE = 0.05
_LEAST_ROWS, _MOST_ROWS = 8, 5000
_FALSE_ALARM = 1e-3


def position(wanted: Any, names: tuple[str, ...], kind: str) -> int:
    """Find a covariate or a response by its name or its number."""
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if (
        type(wanted) is not bool
        and isinstance(wanted, int | np.integer)
        and 0 <= wanted < len(names)
    ):
        return int(wanted)
    hint = near_matches(str(wanted), list(names)) if names else "The model has none."
    raise ValueError(f"selection: there is no {kind} {wanted!r}. {hint}")


def _precise_covariates(spec: Spec) -> list[int]:
    """Find the covariates whose errors are a negligible part of their variance."""
    # A covariate with no values, or with one, is refused later on.
    varied = [len(np.unique(x[~np.isnan(x)])) > 1 for x in spec.table.values[:, : spec.table.p].T]
    scale = [
        centre_and_spread(spec.table, j)[1] if varied[j] else np.nan for j in range(spec.table.p)
    ]
    return np.flatnonzero(
        error_shares(spec.table, np.array(scale), spec.effects.added_variance(spec.table))
        <= _PRECISE
    ).tolist()


def with_given(spec: Spec, selection: Selection, given: Any) -> Selection:
    """Condition the chance of selection on the covariates that the user names, or else choose."""
    if given is not None:
        each = spec.table.metadata.expanded(given)
        named = {position(one, spec.table.covariates, "covariate") for one in each}
        if selection.variable in named:
            name = spec.table.names[selection.variable]
            raise ValueError(f"selection: {name!r} is what was cut on. Leave it out of given.")
        return replace(selection, given=tuple(sorted(named)))
    precise = tuple(j for j in _precise_covariates(spec) if j != selection.variable)
    # Conditioning on a noisy covariate errs far less than ignoring that the limit tracks it.
    tracked = _tracked(spec.table, replace(selection, given=precise))
    return replace(selection, given=tuple(sorted([*precise, *tracked])))


def smooth_terms(column: np.ndarray, pieces: int) -> np.ndarray:
    """Make splines that can add up to any smooth function of this column."""
    if (gaps := np.isnan(column)).any():
        column = np.where(gaps, 0.0 if gaps.all() else np.nanmedian(column), column)
    inner = np.unique(np.quantile(column, np.linspace(0, 1, pieces + 1)))
    if len(inner) < 2:
        return np.ones((len(column), 1))
    knots = np.pad(inner, 3, mode="edge")
    return interpolate.BSpline.design_matrix(column, knots, 3).toarray()


def _tracked(table: Table, selection: Selection) -> list[int]:
    """Find the covariates, other than the given ones, that the limit depends on.

    Selection itself ties any limit to the covariates, since only bright objects pass a high one.
    That tie runs through the response, so the test is of what remains at a fixed response.
    """
    tracked, limits = [], table.in_fit_units(selection.limit, selection.variable)
    if table.log[selection.variable]:
        limits = limits.clip(np.nanmin(table.values[:, selection.variable]) - 1)
    for j in sorted(set(range(table.p)) - {*selection.given, selection.variable}):
        rows = np.flatnonzero(table.detected[:, j])
        if len(rows) < _LEAST_ROWS or np.ptp(selection.limit) == 0:
            continue
        rows = rows[evenly(len(rows), _MOST_ROWS)]
        fixed = table.values[rows][:, [*selection.given, selection.variable]].T
        pieces = int(np.clip(len(rows) / (15 * len(fixed)), 1, 8))
        design = np.hstack([smooth_terms(column, pieces) for column in fixed])
        pair = np.column_stack([limits[rows], table.values[rows, j]])
        pair -= np.median(pair, axis=0)
        solution, _, rank, _ = np.linalg.lstsq(design, pair, rcond=1e-10)
        limit, x = (pair - design @ solution).T
        spare = len(rows) - rank - 2
        # What is left of a limit that the given covariates fix is only the splines' error.
        if spare < 1 or limit.std() <= 0.05 * min(fixed[-1].std(), pair[:, 0].std()):
            continue
        x = x.clip(*np.quantile(x, [0.02, 0.98]))
        if np.ptp(x) > 0 and np.ptp(limit) > 0:
            score = np.arctanh(0.999 * np.corrcoef(limit, x)[0, 1]) * np.sqrt(spare)
            if abs(score) > max(-special.ndtri(_FALSE_ALARM / 2), 0.1 * spare**0.5):
                tracked.append(j)
    return tracked


def report_selection(spec: Spec) -> None:
    """Say what the chance of selection is conditioned on, and where that is not enough."""
    if (selection := spec.selection) is None or not spec.table.p:
        return
    names, given = np.array(spec.table.covariates), list(selection.given)
    _log.info(
        f"The chance of selection is conditioned on {', '.join(names[given]) or 'no covariate'}. "
        "Threshold(given=...) chooses otherwise."
    )
    precise = set(_precise_covariates(spec)) & set(given)
    tracked = _tracked(spec.table, replace(selection, given=tuple(precise)))
    remedy = "If it depends on something precise, such as distance, add that as a covariate."
    if noisy := names[[j for j in given if j in tracked]].tolist():
        warn(
            f"selection: the limit tracks the noisy {noisy}. The chance of selection is "
            f"conditioned on the measured values, which is only approximate. {remedy}"
        )
    elif noisy := names[sorted(set(given) - precise)].tolist():
        _log.warning(f"selection: conditioning on the noisy {noisy} can bias the slopes.")
    if ignored := names[_tracked(spec.table, selection)].tolist():
        warn(
            f"selection: the limit tracks {ignored}, but the chance of selection is not "
            "conditioned on that, so the slopes may be far off. Leave given out of Threshold."
        )
