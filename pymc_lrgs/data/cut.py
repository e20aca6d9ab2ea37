"""Read a selection threshold, and decide which covariates its chance is conditioned on."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import interpolate, special

from ..selection import Threshold
from .covariances import per_column
from .dataset import Cut, Dataset, evenly
from .reader import Reader, near_matches, refuse_rows
from .spread import centre_and_spread, error_shares

_log = logging.getLogger("pymc.lrgs")
# A covariate is precise if errors make up no more than this share of its variance.
_PRECISE = 0.05
_LEAST_ROWS, _MOST_ROWS = 8, 5000
_FALSE_ALARM = 1e-3


def _position(wanted: Any, names: tuple[str, ...], kind: str) -> int:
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
    # A covariate with no values, or with one, is refused later on.
    varied = [len(np.unique(x[~np.isnan(x)])) > 1 for x in dataset.values[:, : dataset.p].T]
    scale = [centre_and_spread(dataset, j)[1] if varied[j] else np.nan for j in range(dataset.p)]
    return np.flatnonzero(error_shares(dataset, np.array(scale)) <= _PRECISE).tolist()


def _read_given(given: Any, dataset: Dataset) -> tuple[int, ...]:
    if given is None:
        return tuple(_precise_covariates(dataset))
    each = dataset.metadata.expanded(given)
    return tuple(sorted({_position(one, dataset.covariates, "covariate") for one in each}))


def read_cut(reader: Reader, selection: Threshold, dataset: Dataset, units: tuple[Any, ...]) -> Cut:
    if not isinstance(selection, Threshold):
        raise TypeError(f"selection: must be a pymc_lrgs.Threshold, not {selection!r}.")
    if dataset.shared is not None:
        raise ValueError(
            "selection cannot be combined with shared, whose amplitudes would move every limit. "
            "Add the shared error to the result's by hand, or give each survey an offset."
        )
    if selection.covariate is None:
        r = dataset.p + _position(selection.response, dataset.responses, "response")
    else:
        r = _position(selection.covariate, dataset.covariates, "covariate")
    name, y = dataset.names[r], dataset.table[:, r]
    limit, width = (
        per_column(reader.read(value, "selection"), dataset.n, (units[r],), "selection")[:, 0]
        for value in (selection.limit, selection.width)
    )
    refuse_rows(
        ~(np.isfinite(limit) & np.isfinite(width) & (width >= 0)),
        "selection",
        "a limit or width is not finite, or a width is negative,",
        "For a point that faced no cut, give a limit far outside the data.",
    )
    refuse_rows(
        ~dataset.detected[:, r],
        "selection",
        f"the selected variable {name!r} is missing or a limit",
        "Selection cannot be combined with gaps or limits in the variable it acts on.",
    )
    side = 1.0 if selection.side == "above" else -1.0
    refuse_rows(
        (width == 0) & (side * (y - limit) < 0),
        "selection",
        f"{name!r} is not {selection.side} the limit",
        "Check side and limit, or give the cut a width.",
    )
    given = _read_given(selection.given, dataset)
    if r in given and selection.given is not None:
        raise ValueError(f"selection: {name!r} is what was cut on. Leave it out of given.")
    cut = Cut(limit, width, r, side, tuple(j for j in given if j != r))
    if selection.given is not None:
        return cut
    # Conditioning on a noisy covariate errs far less than ignoring that the limit tracks it.
    return replace(cut, given=tuple(sorted([*cut.given, *_tracked(dataset, cut)])))


def _smooth_terms(column: np.ndarray, pieces: int) -> np.ndarray:
    """Columns that can add up to any smooth function of this one."""
    column = np.where(
        np.isnan(column), np.nanmedian(column) if not np.isnan(column).all() else 0.0, column
    )
    inner = np.unique(np.quantile(column, np.linspace(0, 1, pieces + 1)))
    if len(inner) < 2:
        return np.ones((len(column), 1))
    knots = np.pad(inner, 3, mode="edge")
    return interpolate.BSpline.design_matrix(column, knots, 3).toarray()


def _tracked(dataset: Dataset, cut: Cut) -> list[int]:
    """The covariates, other than the given ones, that the limit depends on.

    Selection itself ties any limit to the covariates, since only bright objects pass a high one.
    That tie runs through the response, so the test is of what remains at a fixed response.
    """
    tracked, limits = [], dataset.in_fit_units(cut.limit, cut.variable)
    if dataset.log[cut.variable]:
        limits = limits.clip(dataset.values[:, cut.variable].min() - 1)
    for j in sorted(set(range(dataset.p)) - {*cut.given, cut.variable}):
        rows = np.flatnonzero(dataset.detected[:, j])
        if len(rows) < _LEAST_ROWS or np.ptp(cut.limit) == 0:
            continue
        rows = rows[evenly(len(rows), _MOST_ROWS)]
        held = dataset.values[rows][:, [*cut.given, cut.variable]].T
        pieces = int(np.clip(len(rows) / (15 * len(held)), 1, 8))
        design = np.hstack([_smooth_terms(column, pieces) for column in held])
        pair = np.column_stack([limits[rows], dataset.values[rows, j]])
        pair -= np.median(pair, axis=0)
        solution, _, rank, _ = np.linalg.lstsq(design, pair, rcond=1e-10)
        limit, x = (pair - design @ solution).T
        spare = len(rows) - rank - 2
        # What is left of a limit that the given covariates fix is only the splines' error.
        if spare < 1 or limit.std() <= 0.05 * min(held[-1].std(), pair[:, 0].std()):
            continue
        x = x.clip(*np.quantile(x, [0.02, 0.98]))
        if np.ptp(x) > 0 and np.ptp(limit) > 0:
            score = np.arctanh(0.999 * np.corrcoef(limit, x)[0, 1]) * np.sqrt(spare)
            tracked += [j] * bool(
                abs(score) > max(-special.ndtri(_FALSE_ALARM / 2), 0.1 * spare**0.5)
            )
    return tracked


def report_cut(dataset: Dataset) -> None:
    """Say what the chance of selection is conditioned on, and where that is not enough."""
    if (cut := dataset.cut) is None or not dataset.p:
        return
    names, given = np.array(dataset.covariates), list(cut.given)
    _log.info(
        f"The chance of selection is conditioned on {', '.join(names[given]) or 'no covariate'}. "
        "Threshold(given=...) chooses otherwise."
    )
    precise = set(_precise_covariates(dataset)) & set(given)
    tracked = _tracked(dataset, replace(cut, given=tuple(precise)))
    remedy = "If it depends on something precise, such as distance, add that as a covariate."
    if noisy := names[[j for j in given if j in tracked]].tolist():
        warnings.warn(
            f"selection: the limit tracks the noisy {noisy}. The chance of selection is "
            f"conditioned on the measured values, which is only approximate. {remedy}",
            stacklevel=4,
        )
    elif noisy := names[sorted(set(given) - precise)].tolist():
        _log.warning(f"selection: conditioning on the noisy {noisy} can bias the slopes.")
    if ignored := names[_tracked(dataset, cut)].tolist():
        warnings.warn(
            f"selection: the limit tracks {ignored}, but the chance of selection is not "
            "conditioned on that, so the slopes may be far off. Leave given out of Threshold.",
            stacklevel=4,
        )
