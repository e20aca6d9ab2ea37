"""The table of a fit's regression parameters."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_lrgs._compat import Result
from pymc_lrgs.checks import findings as checks
from pymc_lrgs.checks.advice import mswd_text
from pymc_lrgs.checks.findings import Finding, findings_of
from pymc_lrgs.checks.influence import NOTABLE_INFLUENCE, confounded, influences
from pymc_lrgs.diagnostics import GOOD_ESS, GOOD_R_HAT, ONE_SIGMA, bulk_ess, never_moved, r_hat
from pymc_lrgs.fitted import reported
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.fixed import fixed_labels
from pymc_lrgs.fitted.moments import hidden_covariates
from pymc_lrgs.fitted.names import variables_in
from pymc_lrgs.fitted.residuals.chi_square import chi_square
from pymc_lrgs.results.also import further_series, of_true_values
from pymc_lrgs.results.pivot import Pivot, pivoted
from pymc_lrgs.results.table import Summary, side_by_side, table_of
from pymc_lrgs.storage import read_fit
from pymc_lrgs.waiting import reporting

# A correlation that the data say nothing of has a standard deviation of 0.45 to 0.58.
_UNMEASURED_CORRELATION = 0.4
_OF_FIXED_VALUES = (reported.OVERSTATED, reported.TOO_SMALL, reported.TOO_LARGE, reported.REJECTED)


def _may_be_zero(draws: np.ndarray, of_groups: bool = True) -> bool:
    """Say whether a width's variance is within about two sigma of zero."""
    lowest, least, low, median = np.quantile(draws, [0.01, 0.025, 0.1, 0.5])
    # A few groups give a spread a long upper tail, which raises its median even if it is not zero.
    return least < median / 4 and (lowest < low / 2.5 or not of_groups)


def _bounded(fit: Fit, series: dict[str, np.ndarray]) -> set[str]:
    """Give the labels of the widths that may be zero."""
    found, groups = set(), fit.spec.effects.groups
    for label, draws in series.items():
        name = reported.split_label(label)[0]
        if name in reported.WIDTHS and _may_be_zero(draws, not name.endswith("scatter")):
            found.add(label)
    if not (groups and groups.slopes and groups.intercept_varies and "group_cov" in fit.posterior):
        return found
    # Far from the data, the spread of the heights is mostly that of the slopes. So it is judged at
    # the centre, unless slopes that clearly differ make it clearly more than zero here.
    spreads = np.diagonal(fit.draws_of("group_cov"), axis1=1, axis2=2).T ** 0.5
    zero = dict(zip(groups.coefficients, map(_may_be_zero, spreads), strict=True))
    for r, y in enumerate(fit.variables[-len({r for r, _ in zero}) :]):
        if not zero[r, 0]:
            found.discard(f"intercept_spread[{y}]")
        elif all(zero[r, 1 + j] for j in groups.slopes):
            found.add(f"intercept_spread[{y}]")
    return found


def _misfits(findings: list[Finding]) -> dict[str, set[str]]:
    """Give the labels that failed checks cast doubt on. A cause is named only if it stands out."""
    flags = reported.OVERSTATED, reported.TOO_SMALL, reported.TOO_LARGE, reported.REJECTED
    found = {flag: set[str]() for flag in flags}
    for each in findings:
        if not (each.failed and each.residuals):
            continue
        y = each.residuals.name
        if each.check == checks.OVERSTATED:
            found[flags[not each.is_singled_out]].add(f"scatter[{y}]")
        elif each.check == checks.UNDERSTATED:
            found[reported.TOO_LARGE].add(f"scatter[{y}]")
        elif each.check == checks.FIXED_INTERCEPT and not each.explained_by:
            found[reported.REJECTED] |= {f"intercept[{y}]", f"normalisation[{y}]"}
            rivals = each.residuals.fixed_slopes * (checks.FIXED_SLOPE in each.rivals)
            names = each.residuals.spec.table.names
            found[reported.REJECTED] |= {f"slope[{y}, {names[j]}]" for j in rivals}
        elif each.check == checks.FIXED_SLOPE and not each.explained_by:
            pairs = [label.replace(f"{y} along ", f"{y}, ", 1) for label in each.failed]
            found[reported.REJECTED] |= {
                f"{name}[{pair}]" for pair in pairs for name in ("slope", "offset")
            }
    return found


def _doubts(
    fit: Fit, series: dict[str, np.ndarray], findings: list[Finding]
) -> dict[str, set[str]]:
    """Give, for each flag that comes from the model or the run, the labels that earn it."""
    driven = {label for label, size in influences(fit, series).items() if size > NOTABLE_INFLUENCE}
    if fit.complete and not fit.bare_function:
        outlying = fit.posterior.get("outlier_probability")
        no_outlier = outlying is not None and outlying.mean(["chain", "draw"]).max() < 0.5
        for label, draws in series.items():
            vague = label.startswith("scatter_corr[") and draws.std() > _UNMEASURED_CORRELATION
            if vague or (no_outlier and label.startswith("outlier_width[")):
                driven.add(label)
    ridges = confounded(fit, series)
    doubts = {
        reported.DIVERGENT: set(series) if fit.diverged else set(),
        reported.COARSE_GRID: set(series) if fit.coarse else set(),
        reported.PRIOR_DRIVEN: driven,
        reported.CONFOUNDED: set(ridges).union(*ridges.values()),
        **_misfits(findings),
    }
    for label, y in of_true_values(fit, series).items():
        # They follow from the scatter and the slopes, and from the population's spread.
        sources = {f"scatter[{y}]", *(f"slope[{y}, {x}]" for x in fit.spec.table.covariates)}
        for labels in (labels for labels in doubts.values() if labels & sources):
            labels.add(label)
        if hidden_covariates(fit):
            driven.add(label)
    return doubts | {reported.BOUNDED: _bounded(fit, series)}


def _row(label: str, draws: np.ndarray, doubts: dict[str, set[str]], fixed: bool) -> dict[str, Any]:
    lower, upper, median, bound = np.quantile(draws, [*ONE_SIGMA, 0.5, 0.95])
    row = {"median": median, "lower": lower, "upper": upper, "upper_95": bound}
    if fixed:
        flags = {reported.FIXED: True} | {flag: label in doubts[flag] for flag in _OF_FIXED_VALUES}
        ess = agreement = np.nan
    elif never_moved(draws):
        flags, ess, agreement = {reported.UNCONVERGED: True}, 0.0, np.inf
    else:
        ess, agreement = bulk_ess(draws), r_hat(draws)
        flags = {reported.UNCONVERGED: not (ess >= GOOD_ESS and agreement < GOOD_R_HAT)}
        flags |= {flag: label in labels for flag, labels in doubts.items()}
    flag = "; ".join(name for name, raised in flags.items() if raised)
    return {**row, "ess": np.floor(ess), "r_hat": agreement, "flag": flag}


def _note(fit: Fit, label: str) -> str:
    """Say what an offset is set against, what varies by group, and what a scatter leaves out."""
    name, variables = reported.split_label(label)[0], variables_in(fit.spec, label)
    groups, notes = fit.spec.effects.groups, []
    if name in ("offset", "group_offset") and variables:
        notes.append(f"against {fit.spec.table.metadata.references[variables[1]]}")
    if groups and name in ("intercept_spread", "slope_spread", "scatter_spread"):
        notes.append("of ln scatter, " * (name == "scatter_spread") + f"by {groups.name}")
    if groups and name.replace("offset", "slope") in fit.spec.effects.plain_means:
        notes.append(f"mean of {groups.count} groups")
    if name.startswith(("scatter", "group_scatter")) and "outlier_scale" in fit.parameters:
        notes.append("core only")
    return ", ".join(notes)


def _one_fit(fit: Fit, pivot: Pivot, groups: bool, also: str | Sequence[str] | None) -> Summary:
    series, pivots, taken_at = pivoted(fit, pivot, groups)
    for label, draws in further_series(fit, also).items():
        series.setdefault(label, draws)
    findings = findings_of(fit) if fit.complete and not fit.bare_function else []
    doubts, fixed = _doubts(fit, series, findings), fixed_labels(fit, series)
    rows = {
        label: _row(label, draws, doubts, label in fixed) | {"note": _note(fit, label)}
        for label, draws in series.items()
    }
    mswd = {}
    for own in (each.residuals for each in findings if each.check == checks.UNDERSTATED):
        if own and (found := chi_square(own)) and (row := rows.get(f"scatter[{own.name}]")):
            row["note"] = ", ".join(filter(None, [row["note"], mswd_text(own)]))
            mswd[own.name] = {"value": found.reduced, "dof": found.dof, "p_value": found.p_value}
    table = table_of(fit.spec, rows, taken_at)
    table.attrs |= {name: own for name, own in {"pivot": pivots, "mswd": mswd}.items() if own}
    return table


@reporting("Making the summary")
def summary(
    idata: Result | dict[str, Result],
    pivot: Pivot = None,
    *,
    name: str | list[str] | None = None,
    model: pm.Model | None = None,
    groups: bool = False,
    also: str | Sequence[str] | None = None,
) -> Summary:
    """Tabulate the relation's parameters, with its scatters and their correlations.

    With groups, that is the mean relation, the scatter within a group and the spreads between them.

    Parameters
    ----------
    idata : InferenceData or DataTree, or a mapping from titles to those
        The result of a fit. Several stand side by side, each with all its columns.
    pivot : float, Quantity, array_like of shape (p,), mapping, or "decorrelate", optional
        Report each intercept at this x, in the table's units, instead of at zero. "decorrelate"
        chooses, for each response, the x at which its intercept is uncorrelated with its slopes.
        A polynomial is expanded about the pivot, and a changing scatter is taken there, as is
        ``intercept_spread`` if the groups' slopes vary.
    name : str or list of str, optional
        Which regression, if the result has several. A list sets them side by side.
    model : pymc.Model, optional
        The one that was sampled. It lets the errors be checked against a `Curve`.
    groups : bool
        Add each group's own values, in rows such as ``group_intercept[label, y]``. Under a `Curve`,
        a group's intercept and slope are what it adds to the curve.
    also : str or list of str, optional
        Add rows for these. Each is a variable of the posterior, such as a ``pm.Deterministic`` of
        your own, or else "correlation" or "r_squared", which are those of the true values.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter, with ``median``, the central 68% interval from ``lower`` to
        ``upper``, the 95th percentile ``upper_95``, bulk ``ess``, ``r_hat`` and ``flag``. The
        flag says "not converged" (ESS below 400 or R-hat from 1.01), "divergences" (over 1%),
        "coarse grid", "prior-driven", "confounded" (the data cannot tell ``error_scale`` or
        ``x_scatter`` from this), "errors overstated" (the scatter is then too low, and no limit on
        it holds), "residuals too small" (the same, if the cause is not clear), "upper limit" (a
        scatter, spread or shared size that may be zero: quote ``upper_95``) or "fixed". A fixed
        scatter may also have "residuals too large", and a fixed coefficient "rejected". The reduced
        chi-square under a fixed scatter is in its ``note``, and in ``attrs["mswd"]`` by response.
        Where they apply, there are the columns ``unit``, ``note`` and ``pivot``, and
        ``attrs["pivot"]`` holds the pivot by response and covariate. Under ``log=``,
        ``normalisation`` is ten to the intercept. With outliers, ``outlier_fraction`` and
        ``outlier_width`` are their share and their root mean square distance from the relation.
        ``to_latex()`` gives the table for a paper.
    """
    if not isinstance(groups, bool | np.bool_):
        raise TypeError(f"groups: must be True or False, not {groups!r}. Select rows of the table.")
    one_table = partial(summary, pivot=pivot, model=model, groups=groups, also=also)
    if isinstance(name, list | tuple):
        tables = {key: one_table(idata, name=key) for key in name}
    elif isinstance(idata, dict):
        tables = {key: one_table(one, name=name) for key, one in idata.items()}
    else:
        return _one_fit(read_fit(idata, name=name, model=model), pivot, groups, also)
    return side_by_side(tables)
