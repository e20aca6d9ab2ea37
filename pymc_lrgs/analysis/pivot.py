"""The reported quantities with the relation taken about a chosen x, and in the table's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .fit import Fit
from .latex import decimals_for
from .quantities import converted
from .reported import as_reported, parts_of, reported_series


class Pivoted(NamedTuple):
    series: dict[str, np.ndarray]
    places: dict[str, dict[str, float]]  # by response and covariate, if a pivot was asked for
    shown: dict[str, dict[str, float]]  # by label: where it is taken, rounded


def _decorrelating(fit: Fit, r: int) -> np.ndarray:
    """The x at which the height of one response's line is least uncertain."""
    if not fit.relation.linear:
        return fit.relation.scaling.x_center[fit.dataset.numeric]
    line = fit.line()
    intercept, slope = line["intercept"][:, r], line["slope"][:, r, fit.dataset.numeric]
    slope = slope - slope.mean(axis=0)
    spread = np.where(np.ptp(slope, axis=0) > 0, slope.std(axis=0), np.inf)
    found = -np.linalg.lstsq(slope / spread, intercept - intercept.mean())[0] / spread
    return np.where(
        spread < np.inf, found, np.nanmean(fit.dataset.values[:, fit.dataset.numeric], 0)
    )


def _stated(fit: Fit, pivot: Any) -> np.ndarray:
    dataset, numeric = fit.dataset, fit.dataset.numeric
    names = [dataset.covariates[j] for j in numeric]
    if isinstance(pivot, Mapping) and set(pivot) == set(names):
        pivot = [pivot[name] for name in names]
    each = (
        [np.nan] if isinstance(pivot, str | Mapping) else pivot if np.iterable(pivot) else [pivot]
    )
    values = [np.asarray(getattr(one, "value", one), float).item() for one in each]
    if len(values) != len(names) or not np.isfinite(values).all():
        raise ValueError(
            f"pivot: must be 'decorrelate', or a finite value for each of {names}, not {pivot!r}."
        )
    table = np.zeros(dataset.p)
    for j, one, value in zip(numeric, each, values, strict=True):
        table[j] = converted(
            np.array(value), getattr(one, "unit", None), dataset, dataset.names[j], "pivot"
        )
    if (dataset.log[: dataset.p] & (table <= 0)).any():
        raise ValueError(
            f"pivot: under log= it is in the table's units, so it must be positive, not {pivot!r}."
        )
    return dataset.in_fit_units(table, np.s_[: dataset.p])[numeric]


def _about(fit: Fit, r: int, origin: np.ndarray) -> dict[str, np.ndarray]:
    """What depends on the pivot, for one response."""
    dataset, y = fit.dataset, fit.dataset.responses[r]
    values, found = fit.relation_values(), {}
    for name, draws in fit.relation.coefficients(values, origin).items():
        if draws.ndim == 2:
            found[f"{name}[{y}]"] = draws[:, r]
        else:
            found |= {f"{name}[{y}, {x}]": draws[:, r, j] for j, x in enumerate(dataset.covariates)}
    if (factor := fit.relation.scatter_factor(origin[None], values)) is not None:
        found[f"scatter[{y}]"] = np.sqrt(values["scatter_cov"][:, r, r]) * factor[:, 0, r]
    return as_reported(fit, found)


def _rounded(fit: Fit, origin: np.ndarray) -> dict[str, float]:
    """Enough digits that rounding moves a point by nothing that its sample could show."""
    dataset, found = fit.dataset, {}
    for j in dataset.numeric:
        value = float(dataset.in_table_units(origin[j], j))
        step = np.nanstd(dataset.values[:, j]) / np.sqrt(dataset.n) / 5
        step *= np.log(10) * value if dataset.log[j] else 1.0
        short = float(f"{value:.4g}")
        found[dataset.names[j]] = (
            short if np.isclose(short, value, 1e-9, 0) else round(value, decimals_for(step))
        )
    return found


def pivoted(fit: Fit, pivot: Any) -> Pivoted:
    dataset, series = fit.dataset, reported_series(fit)
    result = Pivoted(series, {}, {})
    ours = fit.relation.built_in
    trend = "scatter_trend" in fit.parameters
    has_intercept = ours and f"intercept[{dataset.responses[0]}]" in series
    if pivot is not None and not (dataset.numeric and (trend or has_intercept)):
        raise ValueError(
            "pivot: needs a line or a built-in curve, with a slope and an intercept. Leave it out."
        )
    for r, y in enumerate(dataset.responses):
        origin = np.zeros(dataset.p)
        if pivot is not None:
            fit.require("covariate")
            chosen = isinstance(pivot, str) and pivot == "decorrelate"
            origin[dataset.numeric] = _decorrelating(fit, r) if chosen else _stated(fit, pivot)
            table = dataset.in_table_units(origin, np.s_[: dataset.p])
            result.places[y] = {dataset.names[j]: float(table[j]) for j in dataset.numeric}
            for label, draws in _about(fit, r, origin).items():
                draws = draws.reshape(fit.shape)
                if "intercept" in label or not np.allclose(draws, series[label], 1e-12, 0):
                    series[label], result.shown[label] = draws, _rounded(fit, origin)
        if trend and f"scatter[{y}]" not in result.shown:
            result.shown[f"scatter[{y}]"] = _rounded(fit, fit.relation.scaling.x_center)
        if ours and dataset.log[dataset.p + r] and f"intercept[{y}]" in series:
            series[f"normalisation[{y}]"] = dataset.in_table_units(
                series[f"intercept[{y}]"], dataset.p + r
            )
            result.shown[f"normalisation[{y}]"] = _rounded(fit, origin)
        if "break_point" in fit.parameters:
            series[f"break_point[{y}]"] = dataset.in_table_units(series[f"break_point[{y}]"], 0)
    first = ("intercept", "normalisation") if ours else ()
    order = sorted(series, key=lambda label: parts_of(label)[0] not in first)
    return result._replace(series={label: series[label] for label in order})
