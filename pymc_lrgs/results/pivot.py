"""The reported quantities with the relation taken about a chosen x, and in the table's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_lrgs.fitted.digits import decimals_for
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.reported import as_reported, reported_series, split_label
from pymc_lrgs.inputs.labels import by_variable
from pymc_lrgs.inputs.units import convert_new_value, unit_of
from pymc_lrgs.parts.effects.new_groups import group_draws

Pivot: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None


class Pivoted(NamedTuple):
    series: dict[str, np.ndarray]  # by label, as (chain, draw)
    pivots: dict[str, dict[str, float]]  # by response and covariate, if a pivot was asked for
    taken_at: dict[str, dict[str, float]]  # by label: the covariates at which it holds, rounded


def _decorrelating_x(fit: Fit, r: int) -> np.ndarray:
    """Find the x at which response r's line is least uncertain. A curve gets the data's centre."""
    if not fit.relation.linear:
        return fit.relation.scaling.x_center[fit.spec.table.numeric]
    line = fit.line_draws()
    intercept, slope = line["intercept"][:, r], line["slope"][:, r, fit.spec.table.numeric]
    slope = slope - slope.mean(axis=0)
    spread = np.where(np.ptp(slope, axis=0) > 0, slope.std(axis=0), np.inf)
    x = -np.linalg.lstsq(slope / spread, intercept - intercept.mean())[0] / spread
    return np.where(
        spread < np.inf, x, np.nanmean(fit.spec.table.values[:, fit.spec.table.numeric], 0)
    )


def _read_pivot(fit: Fit, pivot: Any) -> np.ndarray:
    """Check a pivot that the user gave, and bring it to the units of the fit."""
    spec, numeric = fit.spec, fit.spec.table.numeric
    names = [spec.table.covariates[j] for j in numeric]
    given = by_variable(pivot, names, "pivot") or (list(pivot) if np.iterable(pivot) else [pivot])
    if isinstance(pivot, str) or (isinstance(pivot, Mapping) and set(pivot) != set(names)):
        given = [np.nan]
    values = [np.asarray(getattr(one, "value", one), float).item() for one in given]
    if len(values) != len(names) or not np.isfinite(values).all():
        raise ValueError(
            f"pivot: must be 'decorrelate', or a finite value for each of {names}, not {pivot!r}."
        )
    table = np.zeros(spec.table.p)
    for j, one, value in zip(numeric, given, values, strict=True):
        table[j] = convert_new_value(value, unit_of(one), spec.table, spec.table.names[j], "pivot")
    if (spec.table.log[: spec.table.p] & (table <= 0)).any():
        raise ValueError(
            f"pivot: under log= it is in the table's units, so it must be positive, not {pivot!r}."
        )
    return spec.table.in_fit_units(table, np.s_[: spec.table.p])[numeric]


def _groups_about(fit: Fit, r: int, origin: np.ndarray, each: bool) -> dict[str, np.ndarray]:
    """Give response r's spread of heights at ``origin``, and perhaps ``each`` group's values."""
    spec, groups, y = fit.spec, fit.spec.effects.groups, fit.spec.table.responses[r]
    if groups is None or not (each or (groups.slopes and groups.pooled)):
        return {}
    values, series = group_draws(fit), {}
    reported = fit.effects.reported(values, origin)
    if groups.slopes and "intercept_spread" in reported:
        series[f"intercept_spread[{y}]"] = reported["intercept_spread"][:, r]
    if not each:
        return series
    # A curve's own coefficients are taken, since `reported` knows only lines.
    mean, own = fit.relation.coefficients(values, origin), fit.effects.departures(values)
    factor, found = fit.relation.scatter_factor(origin[None], values), {}
    if "group_intercept" in reported:
        height = mean["intercept"][:, None] if "intercept" in mean else 0.0
        offset = own.offset_at(origin - fit.relation.scaling.x_center)
        found["intercept", y] = (height + offset)[..., r]
    for j in groups.slopes if "slope" in mean else ():
        slope = mean["slope"][:, r, j, None] + own.slope[..., r, j]
        found["slope", f"{y}, {spec.table.covariates[j]}"] = slope
    if groups.scatters and factor is not None:
        found["scatter", y] = (reported["group_scatter"] * factor)[..., r]
    for (name, inside), draws in found.items():
        series |= {f"group_{name}[{g}, {inside}]": draws[:, k] for k, g in enumerate(groups.labels)}
    return series


def _series_about(fit: Fit, r: int, origin: np.ndarray, groups: bool) -> dict[str, np.ndarray]:
    """Give response r's coefficients, and any changing scatter, with x measured from ``origin``."""
    covariates, y = fit.spec.table.covariates, fit.spec.table.responses[r]
    values, series = fit.relation_draws(), {}
    for name, draws in fit.relation.coefficients(values, origin).items():
        if draws.ndim == 2:
            series[f"{name}[{y}]"] = draws[:, r]
        else:
            series |= {f"{name}[{y}, {x}]": draws[:, r, j] for j, x in enumerate(covariates)}
    if (factor := fit.relation.scatter_factor(origin[None], values)) is not None:
        series[f"scatter[{y}]"] = np.sqrt(values["scatter_cov"][:, r, r]) * factor[:, 0, r]
    return as_reported(fit, series | _groups_about(fit, r, origin, groups))


def _rounded(fit: Fit, origin: np.ndarray) -> dict[str, float]:
    """Round a pivot, in the table's units, to well within the standard error of the mean x."""
    spec, rounded = fit.spec, {}
    for j in spec.table.numeric:
        value = float(spec.table.in_table_units(origin[j], j))
        step = np.nanstd(spec.table.values[:, j]) / np.sqrt(spec.table.n) / 5
        step *= np.log(10) * value if spec.table.log[j] else 1.0
        short = float(f"{value:.4g}")
        is_short = np.isclose(short, value, 1e-9, 0)
        rounded[spec.table.names[j]] = short if is_short else round(value, decimals_for(step))
    return rounded


def pivoted(fit: Fit, pivot: Pivot, groups: bool = False) -> Pivoted:
    """Give the `reported_series` about the pivot, or about x = 0 if there is none."""
    spec, numeric, series = fit.spec, fit.spec.table.numeric, reported_series(fit, groups)
    built_in, trend = fit.relation.built_in, "scatter_trend" in fit.parameters
    has_intercept = built_in and f"intercept[{spec.table.responses[0]}]" in series
    if pivot is not None and not (numeric and (trend or has_intercept)):
        raise ValueError(
            "pivot: needs a line or a built-in curve, with a slope and an intercept. Leave it out."
        )
    pivots, taken_at = {}, {}
    for r, y in enumerate(spec.table.responses):
        origin, intercept = np.zeros(spec.table.p), f"intercept[{y}]"
        if pivot is not None:
            fit.require("covariate")
            chosen = isinstance(pivot, str) and pivot == "decorrelate"
            origin[numeric] = _decorrelating_x(fit, r) if chosen else _read_pivot(fit, pivot)
            table = spec.table.in_table_units(origin, np.s_[: spec.table.p])
            pivots[y] = {spec.table.names[j]: float(table[j]) for j in numeric}
            rounded = _rounded(fit, origin)
            for label, draws in _series_about(fit, r, origin, groups).items():
                draws = draws.reshape(fit.shape)
                if "intercept" in label or not np.allclose(draws, series[label], 1e-12, 0):
                    series[label], taken_at[label] = draws, rounded
        if trend and f"scatter[{y}]" not in taken_at:
            taken_at[f"scatter[{y}]"] = _rounded(fit, fit.relation.scaling.x_center)
        # Far from the data a curve can pass the range of floating-point numbers.
        in_range = intercept in series and abs(series[intercept]).max() < 300
        if built_in and spec.table.log[spec.table.p + r] and in_range:
            series[f"normalisation[{y}]"] = spec.table.in_table_units(
                series[intercept], spec.table.p + r
            )
            taken_at[f"normalisation[{y}]"] = _rounded(fit, origin)
        if "break_point" in fit.parameters:
            series[f"break_point[{y}]"] = spec.table.in_table_units(series[f"break_point[{y}]"], 0)
    first = ("intercept", "normalisation") if built_in else ()
    order = sorted(series, key=lambda label: split_label(label)[0] not in first)
    order.sort(key=lambda label: groups and label.startswith("group_"))
    return Pivoted({label: series[label] for label in order}, pivots, taken_at)
