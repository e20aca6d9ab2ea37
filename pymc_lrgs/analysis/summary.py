"""The table of a fit's regression parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._compat import Result
from ..diagnostics import GOOD_ESS, GOOD_R_HAT, ONE_SIGMA, bulk_ess, r_hat
from .checks.departures import LEVEL, overstated_errors, p_values
from .checks.influence import NOTABLE_INFLUENCE, influences
from .checks.scores import response_scores
from .fit import Fit, read_fit
from .flags import BOUNDED, COARSE_GRID, DIVERGENT, FIXED, OVERSTATED, PRIOR_DRIVEN, UNCONVERGED
from .latex import can_typeset, number_as_tex, shortest, table_as_latex
from .names import parameter_title, parameter_unit, table_unit, title, variables_in
from .pivot import pivoted
from .reported import parts_of

# A correlation that the data say nothing of has a standard deviation of 0.45 to 0.58.
_UNMEASURED_CORRELATION = 0.4


class Summary(pd.DataFrame):
    """A DataFrame whose LaTeX is ready for a paper."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def __repr__(self) -> str:
        """In full, since pandas would leave out columns, and so perhaps a flag."""
        return pd.DataFrame(self).to_string()

    def to_latex(  # type: ignore[override]
        self,
        buf: Any = None,
        *,
        columns: Sequence[str] | None = None,
        caption: str | None = None,
        label: str | None = None,
        **options: Any,
    ) -> Any:
        """A table that needs no package, as text or written to the path or file ``buf``.

        Parameters
        ----------
        buf : path or file, optional
            Where to write it.
        columns : list of str, optional
            Those to show beside each value and its interval. The default is "ess" and "r_hat" for
            one fit, and none for several.
        caption, label : str, optional
            Either puts the ``tabular`` in a ``table``. They are TeX, and are left as they are.
        **options
            With any other, or without the median and its interval, this is pandas' own method.
        """
        if options or not can_typeset(self):
            return pd.DataFrame(self).to_latex(
                buf, columns=columns, caption=caption, label=label, **options
            )
        text = table_as_latex(self, columns, caption, label)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
            return None
        with open(buf, "w", encoding="utf-8") as file:
            file.write(text)
        return None


def _doubts(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, set[str]]:
    """By flag, the labels that the model or the run casts doubt on."""
    driven = {label for label, size in influences(fit, series).items() if size > NOTABLE_INFLUENCE}
    overstated: set[str] = set()
    if fit.whole and not fit.explicit:
        found = {} if fit.needs_model else p_values(overstated_errors, response_scores(fit))
        overstated = {f"scatter[{name}]" for name, chance in found.items() if chance < LEVEL}
        chances = fit.posterior.get("outlier_probability")
        no_outlier = chances is not None and chances.mean(["chain", "draw"]).max() < 0.5
        for label, draws in series.items():
            vague = label.startswith("scatter_corr") and draws.std() > _UNMEASURED_CORRELATION
            if vague or (no_outlier and label.startswith("outlier_width")):
                driven.add(label)
    return {
        DIVERGENT: set(series) if fit.diverged else set(),
        COARSE_GRID: set(series) if fit.coarse else set(),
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
        BOUNDED: parts_of(label)[0] == "scatter" and least < median / 4,
    }
    flag = "; ".join(name for name, raised in flags.items() if raised)
    return {**row, "ess": np.floor(ess), "r_hat": agreement, "flag": flag}


def _note(fit: Fit, label: str) -> str:
    name, variables = parts_of(label)[0], variables_in(fit.dataset, label)
    if name == "offset" and variables:
        return f"against {fit.dataset.metadata.references[variables[1]]}"
    return "core only" * (name.startswith("scatter") and "outlier_scale" in fit.parameters)


def _one_fit(fit: Fit, pivot: Any) -> Summary:
    (series, places, shown), dataset = pivoted(fit, pivot), fit.dataset
    doubts = _doubts(fit, series)
    table = Summary(
        [_row(label, draws, doubts) for label, draws in series.items()],
        pd.Index(series, name="parameter"),
    )

    def at(label: str, tex: bool) -> str:
        texts = []
        for x, value in shown.get(label, {}).items():
            name, number = (
                (title(dataset, x), number_as_tex(value)) if tex else (x, shortest(value))
            )
            texts.append(f"{name} = {number} {table_unit(dataset, x, tex)}".strip())
        return ", ".join(texts)

    more = {
        "unit": [parameter_unit(dataset, label, tex=False) for label in series],
        "note": [_note(fit, label) for label in series],
        "pivot": [at(label, tex=False) for label in series],
    }
    for column, texts in more.items():
        if any(texts):
            table[column] = texts
    # What is typeset in place of each plain text, so that a table that the user edits stays right.
    tex = table.attrs["tex"] = {}
    for label, unit, place in zip(series, more["unit"], more["pivot"], strict=True):
        tex[label] = parameter_title(dataset, label)
        tex[unit], tex[place] = parameter_unit(dataset, label, tex=True), at(label, tex=True)
    if places:
        table.attrs["pivot"] = places
    return table


def summary(idata: Result, pivot: Any = None, *, name: Any = None, model: Any = None) -> Summary:
    """Tabulate the relation's parameters, with its scatters and their correlations.

    Parameters
    ----------
    idata : InferenceData or DataTree, or a mapping from titles to those
        The result of a fit. Several stand side by side, each with all its columns.
    pivot : float, Quantity, array_like of shape (p,), mapping, or "decorrelate", optional
        Report each intercept at this x, in the table's units, instead of at zero. "decorrelate"
        chooses, for each response, the x at which its intercept is uncorrelated with its slopes.
        A polynomial is expanded about the pivot, and a changing scatter is taken there.
    name : str or list of str, optional
        Which regression, if the result has several. A list sets them side by side.
    model : pymc.Model, optional
        The one that was sampled. It lets the errors be checked against a `Curve`.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter, with ``median``, the central 68% interval from ``lower`` to
        ``upper``, the 95th percentile ``upper_95``, bulk ``ess``, ``r_hat`` and ``flag``. The
        flag says "not converged" (ESS below 400 or R-hat from 1.01), "divergences" (over 1%),
        "coarse grid", "prior-driven", "errors overstated" (the scatter is then too low, and no
        limit on it holds), "upper limit" (a scatter that may be zero: quote ``upper_95``) or
        "fixed". Where they apply, there are the columns ``unit``, ``note`` and ``pivot``, and
        ``attrs["pivot"]`` holds the pivot by response and covariate. Under ``log=``,
        ``normalisation`` is ten to the intercept. With outliers, ``outlier_fraction`` and
        ``outlier_width`` are their share and their root mean square distance from the relation.
        ``to_latex()`` gives the table for a paper.
    """
    if isinstance(name, list | tuple):
        tables = {own: summary(idata, pivot, name=own, model=model) for own in name}
    elif isinstance(idata, dict):
        tables = {key: summary(own, pivot, name=name, model=model) for key, own in idata.items()}
    else:
        return _one_fit(read_fit(idata, name=name, model=model), pivot)
    together = Summary(pd.concat(tables, axis=1))
    together.attrs = {
        "tex": {k: v for table in tables.values() for k, v in table.attrs["tex"].items()}
    }
    return together
