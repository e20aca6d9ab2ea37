"""The table of a fit's regression parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._compat import Result, group
from ..diagnostics import (
    GOOD_ESS,
    GOOD_R_HAT,
    ONE_SIGMA,
    REGRESSION,
    bulk_ess,
    r_hat,
    scalar_series,
)
from .fit import Fit, read_fit
from .latex import BOUNDED, COLUMNS, FIXED, decimals_for, table_as_latex

_NOT_THE_RELATION = ("population_", "hyper_", "x_true", "y_true", "limit_depth")


class Summary(pd.DataFrame):
    """A DataFrame whose LaTeX is ready for a paper."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def to_latex(self, buf: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """A ``tabular`` that needs no package, as text or written to the path or file ``buf``.

        With any other option, or without the summary's own columns, it is pandas' method.
        """
        if options or not set(COLUMNS) <= set(self.columns):
            return pd.DataFrame(self).to_latex(buf, **options)
        text = table_as_latex(self)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
            return None
        with open(buf, "w", encoding="utf-8") as file:
            file.write(text)
        return None


def reported_names(fit: Fit) -> list[str]:
    if fit.linear:
        return [name for name in REGRESSION if name in fit.posterior]
    sampled = map(str, fit.posterior.data_vars)
    own = [name for name in sampled if not name.startswith(_NOT_THE_RELATION)]
    return [name for name in own if fit.sample.n not in fit.posterior[name].shape[2:]]


def _decorrelating(intercept: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The x at which the height of one response's line is least uncertain."""
    slope = slope - slope.mean(axis=0)
    spread = np.where(np.ptp(slope, axis=0) > 0, slope.std(axis=0), np.inf)
    return -np.linalg.lstsq(slope / spread, intercept - intercept.mean())[0] / spread


def _stated(pivot: Any, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(pivot, Mapping) and set(pivot) == set(names):
        pivot = [pivot[name] for name in names]
    values = np.array(np.nan if isinstance(pivot, str | Mapping) else pivot, dtype=float).ravel()
    if len(values) != len(names) or not np.isfinite(values).all():
        raise ValueError(
            f"pivot: must be 'decorrelate', or a finite value for each of {names}, not {pivot!r}."
        )
    return values


def _at_pivot(fit: Fit, pivot: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Draws of the intercepts there, the pivot of each response, and those as text."""
    line, names = fit.line(), fit.sample.covariates
    if not names or "intercept" not in fit.posterior:
        raise ValueError("pivot: needs a fit with covariates and a free intercept. Leave it out.")
    intercept, slope = line["intercept"], line["slope"]
    chosen = isinstance(pivot, str) and pivot == "decorrelate"
    pivots = np.array(
        [
            _decorrelating(intercept[:, r], slope[:, r]) if chosen else _stated(pivot, names)
            for r in range(fit.sample.m)
        ]
    )
    heights = intercept + (slope * pivots).sum(axis=-1)
    shown = pivots.copy()
    if chosen:
        # Enough digits that rounding moves the line by far less than its error.
        resolution = heights.std(axis=0)[:, None] / (abs(slope).mean(axis=0) + 1e-300)
        for i, step in enumerate(resolution.flat):
            shown.flat[i] = round(pivots.item(i), decimals_for(step))
    texts = [", ".join(f"{n} = {v:.12g}" for n, v in zip(names, at, strict=True)) for at in shown]
    return heights.reshape(*fit.shape, -1), pivots, texts


def _row(label: str, draws: np.ndarray, diverged: bool) -> dict[str, Any]:
    least, lower, median, upper, bound = np.quantile(
        draws, [0.025, ONE_SIGMA[0], 0.5, ONE_SIGMA[1], 0.95]
    )
    row = {"median": median, "lower": lower, "upper": upper, "upper_95": bound}
    if np.ptp(draws) == 0 and draws.size > 1:
        return {**row, "ess": np.nan, "r_hat": np.nan, "flag": FIXED}
    ess, agreement = bulk_ess(draws), r_hat(draws)
    flags = {
        "not converged": not (ess >= GOOD_ESS and agreement < GOOD_R_HAT),
        "divergences": diverged,
        # True when the scatter's variance is within about two sigma of zero.
        BOUNDED: label.split("[")[0] == "scatter" and least < median / 4,
    }
    flag = "; ".join(name for name, raised in flags.items() if raised)
    return {**row, "ess": np.floor(ess), "r_hat": agreement, "flag": flag}


def summary(idata: Result, pivot: Any = None) -> Summary:
    """Tabulate the intercepts, slopes, scatters and correlations.

    For a model with ``relation=``, the rows are the relation's own parameters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    pivot : float, array_like of shape (p,), mapping by covariate, or "decorrelate", optional
        Report each intercept at this x instead of at zero. "decorrelate" chooses, for each
        response, the x at which its intercept is uncorrelated with its slopes.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter, with ``median``, the central 68% interval from ``lower`` to
        ``upper``, the 95th percentile ``upper_95``, bulk ``ess``, ``r_hat`` and ``flag``. The
        flag says "not converged" (ESS below 400 or R-hat from 1.01), "divergences" (over 1%),
        "upper limit" (a scatter that may be zero: quote ``upper_95``) or "fixed". With a pivot,
        a ``pivot`` column states it, and ``attrs["pivot"]`` holds it by response and covariate.
        ``to_latex()`` gives the table for a paper.
    """
    fit = read_fit(idata)
    posterior, texts = fit.posterior, list[str]()
    if pivot is not None:
        heights, pivots, texts = _at_pivot(fit, pivot)
        posterior = posterior.assign(intercept=(("chain", "draw", "response"), heights))
    stats = group(idata, "sample_stats")
    diverged = stats is not None and "diverging" in stats and stats["diverging"].mean() > 0.01
    series = scalar_series(posterior, reported_names(fit))
    if not series:
        raise ValueError("idata: holds no parameter of the relation. Sample without var_names.")
    rows = [_row(label, draws, bool(diverged)) for label, draws in series.items()]
    table = Summary(rows, index=pd.Index(series, name="parameter"))
    if texts:
        table["pivot"] = texts + [""] * (len(table) - len(texts))
        table.attrs["pivot"] = {
            response: dict(zip(fit.sample.covariates, at.tolist(), strict=True))
            for response, at in zip(fit.sample.responses, pivots, strict=True)
        }
    return table
