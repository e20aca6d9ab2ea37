"""The table of a fit's regression parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._compat import Result
from ..diagnostics import GOOD_ESS, GOOD_R_HAT, ONE_SIGMA, bulk_ess, r_hat
from .checks.departures import LEVEL, overstated_errors, p_values
from .checks.influence import NOTABLE_INFLUENCE, influences
from .checks.scores import response_scores
from .fit import Fit, read_fit
from .flags import BOUNDED, DIVERGENT, FIXED, OVERSTATED, PRIOR_DRIVEN, UNCONVERGED
from .latex import COLUMNS, decimals_for, table_as_latex
from .reported import reported_series

# A correlation that the data say nothing of has a standard deviation of 0.45 to 0.58.
_UNMEASURED_CORRELATION = 0.4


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
    if not names or "intercept" not in fit.parameters:
        raise ValueError("pivot: needs a fit with covariates and an intercept. Leave it out.")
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


def _doubts(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, set[str]]:
    """By flag, the labels that the model or the run casts doubt on."""
    driven = {label for label, size in influences(fit, series).items() if size > NOTABLE_INFLUENCE}
    overstated: set[str] = set()
    if fit.linear and fit.whole:
        found = p_values(overstated_errors, response_scores(fit))
        overstated = {f"scatter[{name}]" for name, chance in found.items() if chance < LEVEL}
        chances = fit.posterior.get("outlier_probability")
        no_outlier = chances is not None and chances.mean(["chain", "draw"]).max() < 0.5
        for label, draws in series.items():
            vague = label.startswith("scatter_corr") and draws.std() > _UNMEASURED_CORRELATION
            if vague or (no_outlier and label.startswith("outlier_width")):
                driven.add(label)
    return {
        DIVERGENT: set(series) if fit.diverged else set(),
        PRIOR_DRIVEN: driven,
        OVERSTATED: overstated,
    }


def _row(label: str, draws: np.ndarray, doubts: dict[str, set[str]]) -> dict[str, Any]:
    least, lower, median, upper, bound = np.quantile(
        draws, [0.025, ONE_SIGMA[0], 0.5, ONE_SIGMA[1], 0.95]
    )
    row = {"median": median, "lower": lower, "upper": upper, "upper_95": bound}
    if np.ptp(draws) == 0 and draws.size > 1:
        return {**row, "ess": np.nan, "r_hat": np.nan, "flag": FIXED}
    ess, agreement = bulk_ess(draws), r_hat(draws)
    flags = {
        UNCONVERGED: not (ess >= GOOD_ESS and agreement < GOOD_R_HAT),
        **{flag: label in labels for flag, labels in doubts.items()},
        # True when the scatter's variance is within about two sigma of zero.
        BOUNDED: label.split("[")[0] == "scatter" and least < median / 4,
    }
    flag = "; ".join(name for name, raised in flags.items() if raised)
    return {**row, "ess": np.floor(ess), "r_hat": agreement, "flag": flag}


def summary(idata: Result, pivot: Any = None, *, name: str | None = None) -> Summary:
    """Tabulate the intercepts, slopes, scatters and correlations.

    For a model with ``relation=``, the rows are the relation's own parameters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    pivot : float, array_like of shape (p,), mapping by covariate, or "decorrelate", optional
        Report each intercept at this x instead of at zero. "decorrelate" chooses, for each
        response, the x at which its intercept is uncorrelated with its slopes.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter, with ``median``, the central 68% interval from ``lower`` to
        ``upper``, the 95th percentile ``upper_95``, bulk ``ess``, ``r_hat`` and ``flag``. The
        flag says "not converged" (ESS below 400 or R-hat from 1.01), "divergences" (over 1%),
        "prior-driven", "errors overstated" (the scatter is then too low, and no limit on it
        holds), "upper limit" (a scatter that may be zero: quote ``upper_95``) or "fixed". With a
        pivot, a ``pivot`` column states it, and ``attrs["pivot"]`` holds it by response and
        covariate. With outliers, ``outlier_fraction`` and ``outlier_width`` are their share and
        their scatter, and a ``note`` column marks the rows that describe only the core.
        ``to_latex()`` gives the table for a paper.
    """
    fit = read_fit(idata, name=name)
    series, texts = reported_series(fit), list[str]()
    if pivot is not None:
        heights, pivots, texts = _at_pivot(fit, pivot)
        series |= {f"intercept[{y}]": heights[..., r] for r, y in enumerate(fit.sample.responses)}
    doubts = _doubts(fit, series)
    rows = [_row(label, draws, doubts) for label, draws in series.items()]
    table = Summary(rows, index=pd.Index(series, name="parameter"))
    if "outlier_scale" in fit.parameters:
        table["note"] = ["core only" * label.startswith("scatter") for label in series]
    if texts:
        table["pivot"] = texts + [""] * (len(table) - len(texts))
        table.attrs["pivot"] = {
            response: dict(zip(fit.sample.covariates, at.tolist(), strict=True))
            for response, at in zip(fit.sample.responses, pivots, strict=True)
        }
    return table
