"""The reported quantities, with the covariates measured from a chosen value: the pivot.

About the pivot x0, a line a + b'x is (a + b'x0) + b'(x - x0). Each part says how its values change.
The user's pivot is in the table's units, and has only the covariates that are not categories. An
``origin`` is the same as a (p,) array in the units of the fit, with zeros for the categories.

``series`` is a dict of (chain, draw) arrays by label, and r numbers a response. ``details`` asks
for a summary's optional rows. Each of ``fit.reports`` speaks for one part of the model:
``draws_about`` gives the part's values about an origin, and ``finish_series`` adds those derived
from them, such as 10^intercept. ``table.numeric`` indexes the covariates that are not categories.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_lrgs.fitted.digits import decimals_for
from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.names import split_label
from pymc_lrgs.fitted.reported import as_reported, reported_series
from pymc_lrgs.inputs.labels import by_variable
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import convert_new_value, unit_of

Pivot: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None

# A relative change of less than this is floating-point noise, and not an effect of the pivot.
_UNCHANGED = 1e-12
# A pivot that equals a four-digit number, to this relative tolerance, is printed as that number.
_AS_TYPED = 1e-9
# By convention, any other is rounded at the second digit of (standard error of the mean x) / 5.
# For a standard error of 0.17, that is 0.034, so the pivot gets three decimal places.
_STEPS_PER_STANDARD_ERROR = 5


class Pivoted(NamedTuple):
    """A fit's reported series about a pivot."""

    series: Series
    pivots: dict[str, dict[str, float]]  # by response and covariate, if a pivot was asked for
    taken_at: dict[str, dict[str, float]]  # by label: the covariates at which it holds, rounded


def _decorrelating_x(fit: Fit, r: int) -> np.ndarray:
    """Find the x at which response r's line is least uncertain. A curve gets the data's centre.

    Over the posterior, Var[a + b'x] is least at x = -Cov[b]^-1 Cov[b, a], where a + b'x is
    uncorrelated with b. That is minus the least-squares regression of the draws of a on those of b.
    """
    numeric = fit.table.numeric
    if not fit.relation.linear:
        return fit.spec.scaling.x_center[numeric]
    line = fit.line_draws()
    intercept = line["intercept"][:, r]
    intercept = intercept - intercept.mean()
    slope = line["slope"][:, r, numeric]
    slope = slope - slope.mean(axis=0)

    # Each slope is divided by its standard deviation. A constant slope is divided by infinity, and
    # so drops out of the regression.
    has_spread = np.ptp(slope, axis=0) > 0
    spread = np.where(has_spread, slope.std(axis=0), np.inf)
    scaled_coefficients = np.linalg.lstsq(slope / spread, intercept)[0]
    x = -scaled_coefficients / spread
    # A constant slope is uncorrelated at any x, so its covariate gets the mean of the measurements.
    return np.where(has_spread, x, np.nanmean(fit.table.values[:, numeric], axis=0))


def _read_pivot(table: Table, pivot: Any) -> np.ndarray:
    """Check a pivot that the user gave, and bring it to the units of the fit."""
    names = [table.covariates[j] for j in table.numeric]
    entries = by_variable(pivot, names, "pivot")
    if not entries:
        entries = list(pivot) if np.iterable(pivot) else [pivot]
    malformed = ValueError(
        f"pivot: must be 'decorrelate', or a finite value for each of {names}, not {pivot!r}."
    )
    if isinstance(pivot, str) or (isinstance(pivot, Mapping) and set(pivot) != set(names)):
        raise malformed
    # An entry may be an Astropy quantity.
    numbers = [np.asarray(getattr(entry, "value", entry), float).item() for entry in entries]
    if len(numbers) != len(names) or not np.isfinite(numbers).all():
        raise malformed

    x = np.zeros(table.p)
    for j, entry, number in zip(table.numeric, entries, numbers, strict=True):
        x[j] = convert_new_value(number, unit_of(entry), table, table.names[j], "pivot")
    covariates = np.s_[: table.p]
    if (table.log[covariates] & (x <= 0)).any():
        raise ValueError(
            f"pivot: under log= it is in the table's units, so it must be positive, not {pivot!r}."
        )
    return table.in_fit_units(x, covariates)[table.numeric]


def _origin(fit: Fit, pivot: Pivot, r: int) -> np.ndarray:
    """Give the origin for response r, which is zero if there is no pivot."""
    origin = np.zeros(fit.table.p)
    if pivot is None:
        return origin
    fit.require("covariate")
    if isinstance(pivot, str) and pivot == "decorrelate":
        origin[fit.table.numeric] = _decorrelating_x(fit, r)
    else:
        origin[fit.table.numeric] = _read_pivot(fit.table, pivot)
    return origin


def _series_about(fit: Fit, r: int, origin: np.ndarray, details: bool) -> Series:
    about_origin: dict[str, np.ndarray] = {}
    for report in fit.reports:
        about_origin |= report.draws_about(r, origin, details)
    reported = as_reported(fit, about_origin)
    return {label: draws.reshape(fit.shape) for label, draws in reported.items()}


def _changed_series(fit: Fit, r: int, origin: np.ndarray, details: bool) -> Series:
    """Give response r's intercepts about ``origin``, and any other series that depend on it."""
    numeric = fit.table.numeric
    elsewhere = origin.copy()
    elsewhere[numeric] += fit.spec.scaling.x_scale[numeric]
    moved = _series_about(fit, r, elsewhere, details)
    return {
        label: draws
        for label, draws in _series_about(fit, r, origin, details).items()
        if "intercept" in label or not np.allclose(draws, moved[label], rtol=_UNCHANGED, atol=0)
    }


def _rounded(table: Table, origin: np.ndarray) -> dict[str, float]:
    """Give an origin by covariate and in the table's units, rounded for printing."""
    rounded = {}
    for j in table.numeric:
        value = float(table.in_table_units(origin[j], j))
        four_digits = float(f"{value:.4g}")
        if np.isclose(four_digits, value, rtol=_AS_TYPED, atol=0):
            rounded[table.names[j]] = four_digits
            continue
        standard_error = np.nanstd(table.values[:, j]) / np.sqrt(table.n)
        step = standard_error / _STEPS_PER_STANDARD_ERROR
        if table.log[j]:
            step *= np.log(10) * value  # dx = ln(10) x d(log10 x)
        rounded[table.names[j]] = round(value, decimals_for(step))
    return rounded


def _in_order(fit: Fit, series: Series, details: bool) -> Series:
    """Put the intercepts first and any details last, and otherwise keep the order."""
    ranks = {}
    if fit.relation.built_in:
        ranks = {"intercept": -1, "normalisation": -1}
    if details:
        ranks |= {name: 1 for report in fit.reports for name in report.detail_names}
    labels = sorted(series, key=lambda label: ranks.get(split_label(label)[0], 0))
    return {label: series[label] for label in labels}


def pivoted(fit: Fit, pivot: Pivot, details: bool = False) -> Pivoted:
    """Give the `reported_series` about the pivot, or about x = 0 if there is none."""
    table = fit.table
    series = reported_series(fit, details)
    takes_pivot = any(report.takes_pivot(series) for report in fit.reports)
    if pivot is not None and not (table.numeric and takes_pivot):
        raise ValueError(
            "pivot: needs a line or a built-in curve, with a slope and an intercept. Leave it out."
        )

    pivots = {}
    taken_at: dict[str, dict[str, float]] = {}
    for r, y in enumerate(table.responses):
        origin = _origin(fit, pivot, r)
        if pivot is not None:
            x = table.in_table_units(origin, np.s_[: table.p])
            pivots[y] = {table.names[j]: float(x[j]) for j in table.numeric}
            changed = _changed_series(fit, r, origin, details)
            series |= changed
            taken_at |= dict.fromkeys(changed, _rounded(table, origin))
        origins: dict[str, np.ndarray] = {}  # the parts fill in the x at which a value holds
        for report in fit.reports:
            report.finish_series(series, origins, r, origin)
        for label, x in origins.items():
            taken_at.setdefault(label, _rounded(table, x))
    return Pivoted(series=_in_order(fit, series, details), pivots=pivots, taken_at=taken_at)
