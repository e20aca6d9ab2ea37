"""Which quantities of a fit are reported, and the flags that a summary may give them."""

import numpy as np

from ..diagnostics import REGRESSION
from ..likelihood.scatter import scatter_mixture
from ..relations import POWER_NAMES
from .fit import Fit

BOUNDED, FIXED, COARSE_GRID = "upper limit", "fixed", "coarse grid"
UNCONVERGED, DIVERGENT = "not converged", "divergences"
PRIOR_DRIVEN, OVERSTATED = "prior-driven", "errors overstated"

_NOT_THE_RELATION = (
    "population_",
    "hyper_",
    "outlier_",
    "x_true",
    "y_true",
    "limit_depth",
    "shared_error",
    "quadrature_error",
    "prior_log_density",
)


def reported_names(fit: Fit) -> list[str]:
    """Name the variables of the relation and its scatter."""
    if fit.relation.built_in:
        return [name for name in REGRESSION if name in fit.posterior or name in fit.constants]
    sampled = [name for name in fit.posterior if fit.bare_function or name != "scatter_cov"]
    own = [name for name in sampled if not name.startswith(_NOT_THE_RELATION)]
    return [name for name in own if fit.dataset.n not in fit.posterior[name].shape[2:]]


def split_label(label: str) -> tuple[str, str]:
    """Split a label such as ``slope[y, x]`` into the name and what stands in the brackets."""
    name, _, rest = label.partition("[")
    return name, rest[:-1]


def as_reported(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Call a category's slope its offset, and leave out powers that a covariate does not have."""
    dataset, reported = fit.dataset, {}
    offsets = {f"{y}, {x}" for y in dataset.responses for x in dataset.metadata.references}
    for label, draws in series.items():
        name, inside = split_label(label)
        if name == "slope" and inside in offsets:
            reported[f"offset[{inside}]"] = draws
        elif name not in POWER_NAMES[1:] or draws.any():
            reported[label] = draws
    return reported


def reported_series(fit: Fit) -> dict[str, np.ndarray]:
    """Give each reported (chain, draw) array by its label, with any outliers' share and width."""
    series = as_reported(fit, fit.series(reported_names(fit)))
    if not series:
        raise ValueError("idata: holds no parameter of the relation. Sample without var_names.")
    if "outlier_scale" in fit.parameters and fit.complete:
        values = fit.relation_draws()
        _, mean, cov = (each[:, 0, 0, 1] for each in scatter_mixture(values, fit.dataset.m))
        series["outlier_fraction"] = values["outlier_fraction"].reshape(fit.shape)
        widths = np.sqrt(np.diagonal(cov, axis1=1, axis2=2) + mean**2)
        for name, width in zip(fit.dataset.responses, widths.T, strict=True):
            series[f"outlier_width[{name}]"] = width.reshape(fit.shape)
    return series
