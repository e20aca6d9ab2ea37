"""How far a fit lies from the truth, in sigma."""

from typing import Any

import numpy as np

from pymc_lrgs.diagnostics import bulk_ess, scalar_series

from ..reported import REPORTED
from .nature import CENTRE, TYPE_OFFSET

_JUDGED = dict.fromkeys((*REPORTED, "scatter_weight", "scatter_offset"))


def _with_types_as_groups(truth: dict[str, float]) -> dict[str, float]:
    """Restate the truth for categories that have become free groups, whose mean is reported."""
    mean_offset = np.mean(list(TYPE_OFFSET.values()))
    return {
        label: value + mean_offset if label.startswith("intercept[") else value
        for label, value in truth.items()
        if "type=" not in label
    }


def _errors(idata: Any, truth: dict[str, float]) -> dict[str, np.ndarray]:
    """Give the (chain, draw) values less the truth, for each true value that was fitted."""
    posterior = idata.posterior
    series = scalar_series(posterior, [name for name in _JUDGED if name in posterior])
    if "slope[y, type=b]" in truth and "slope[y, type=b]" not in series:
        truth = _with_types_as_groups(truth)
    for y in posterior["response"].values:
        if (trend := series.get(f"scatter_trend[{y}, x]")) is not None:
            # The fitted scatter is that at the table's centre, and the true one that at ours.
            centre = idata.constant_data["prior_center"].sel(variable="x").item()
            series[f"scatter[{y}]"] = series[f"scatter[{y}]"] * np.exp(trend * (CENTRE - centre))
    # The scale of the errors is given as a number where it cannot be fitted.
    fitted = [label for label in truth if label in series or label != "error_scale[y]"]
    errors = {label: series[label] - truth[label] for label in fitted}
    for y in posterior["response"].values:
        # The intercept is far from the data, where the slope's error would hide a bias of its own.
        errors[f"height[{y}]"] = errors[f"intercept[{y}]"] + sum(
            errors.get(f"{term}[{y}, {x}]", 0.0) * CENTRE**power
            for term, power in (("slope", 1), ("quadratic", 2))
            for x in ("x", "x2", "metals")
        )
    return {label: error for label, error in errors.items() if np.ptp(error) > 1e-12}


def deviations(idata: Any, truth: dict[str, float]) -> tuple[dict[str, float], float]:
    """Give each parameter's deviation, and the least ESS. A sigma has the Monte Carlo error too."""
    errors = _errors(idata, truth)
    ess = {label: bulk_ess(error) for label, error in errors.items()}
    sigmas = {
        label: round(float(error.mean() / error.std() / np.sqrt(1 + 1 / ess[label])), 2)
        for label, error in errors.items()
    }
    return sigmas, min(ess.values())
