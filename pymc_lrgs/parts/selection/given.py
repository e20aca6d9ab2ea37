"""Decide which covariates the chance of selection is conditioned on, and tell the user."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import interpolate, special

from pymc_lrgs.inputs.messages import near_matches
from pymc_lrgs.inputs.selection import Selection
from pymc_lrgs.inputs.spread import centre_and_spread, error_shares
from pymc_lrgs.inputs.table import Dataset, evenly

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


def _precise_covariates(dataset: Dataset) -> list[int]:
    """Find the covariates whose errors are a negligible part of their variance."""
    # A covariate with no values, or with one, is refused later on.
    varied = [len(np.unique(x[~np.isnan(x)])) > 1 for x in dataset.values[:, : dataset.p].T]
    scale = [centre_and_spread(dataset, j)[1] if varied[j] else np.nan for j in range(dataset.p)]
    return np.flatnonzero(error_shares(dataset, np.array(scale)) <= _PRECISE).tolist()


def with_given(dataset: Dataset, selection: Selection, given: Any) -> Selection:
    """Condition the chance of selection on the covariates that the user names, or else choose."""
    if given is not None:
        each = dataset.metadata.expanded(given)
        named = {position(one, dataset.covariates, "covariate") for one in each}
        if selection.variable in named:
            name = dataset.names[selection.variable]
            raise ValueError(f"selection: {name!r} is what was cut on. Leave it out of given.")
        return replace(selection, given=tuple(sorted(named)))
    precise = tuple(j for j in _precise_covariates(dataset) if j != selection.variable)
    # Conditioning on a noisy covariate errs far less than ignoring that the limit tracks it.
    tracked = _tracked(dataset, replace(selection, given=precise))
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


def _tracked(dataset: Dataset, selection: Selection) -> list[int]:
    """Find the covariates, other than the given ones, that the limit depends on.

    Selection itself ties any limit to the covariates, since only bright objects pass a high one.
    That tie runs through the response, so the test is of what remains at a fixed response.
    """
    tracked, limits = [], dataset.in_fit_units(selection.limit, selection.variable)
    if dataset.log[selection.variable]:
        limits = limits.clip(dataset.values[:, selection.variable].min() - 1)
    for j in sorted(set(range(dataset.p)) - {*selection.given, selection.variable}):
        rows = np.flatnonzero(dataset.detected[:, j])
        if len(rows) < _LEAST_ROWS or np.ptp(selection.limit) == 0:
            continue
        rows = rows[evenly(len(rows), _MOST_ROWS)]
        fixed = dataset.values[rows][:, [*selection.given, selection.variable]].T
        pieces = int(np.clip(len(rows) / (15 * len(fixed)), 1, 8))
        design = np.hstack([smooth_terms(column, pieces) for column in fixed])
        pair = np.column_stack([limits[rows], dataset.values[rows, j]])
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


def report_selection(dataset: Dataset) -> None:
    """Say what the chance of selection is conditioned on, and where that is not enough."""
    if (selection := dataset.selection) is None or not dataset.p:
        return
    names, given = np.array(dataset.covariates), list(selection.given)
    _log.info(
        f"The chance of selection is conditioned on {', '.join(names[given]) or 'no covariate'}. "
        "Threshold(given=...) chooses otherwise."
    )
    precise = set(_precise_covariates(dataset)) & set(given)
    tracked = _tracked(dataset, replace(selection, given=tuple(precise)))
    remedy = "If it depends on something precise, such as distance, add that as a covariate."
    if noisy := names[[j for j in given if j in tracked]].tolist():
        warnings.warn(
            f"selection: the limit tracks the noisy {noisy}. The chance of selection is "
            f"conditioned on the measured values, which is only approximate. {remedy}",
            stacklevel=4,
        )
    elif noisy := names[sorted(set(given) - precise)].tolist():
        _log.warning(f"selection: conditioning on the noisy {noisy} can bias the slopes.")
    if ignored := names[_tracked(dataset, selection)].tolist():
        warnings.warn(
            f"selection: the limit tracks {ignored}, but the chance of selection is not "
            "conditioned on that, so the slopes may be far off. Leave given out of Threshold.",
            stacklevel=4,
        )
