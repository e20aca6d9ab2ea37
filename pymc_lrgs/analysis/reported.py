"""Which quantities of a fit are reported."""

import numpy as np

from ..diagnostics import REGRESSION
from ..likelihood.scatter import scatter_mixture
from ..parameters import OF_POPULATION
from ..relations import POWER_NAMES
from .fit import Fit

_NOT_THE_RELATION = (
    *OF_POPULATION,
    "outlier_",
    "x_true",
    "y_true",
    "limit_depth",
    "shared_error",
    "quadrature_error",
    "prior_log_density",
)


def reported_names(fit: Fit) -> list[str]:
    """The relation's own variables."""
    if fit.relation.built_in:
        return [name for name in REGRESSION if name in fit.posterior or name in fit.constants]
    sampled = [
        str(name)
        for name in fit.posterior.data_vars
        if not (not fit.explicit and name == "scatter_cov")
    ]
    own = [name for name in sampled if not name.startswith(_NOT_THE_RELATION)]
    return [name for name in own if fit.dataset.n not in fit.posterior[name].shape[2:]]


def parts_of(label: str) -> tuple[str, str]:
    """The variable's name, and what stands in the brackets after it."""
    name, _, rest = label.partition("[")
    return name, rest[:-1]


def as_reported(fit: Fit, series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The slope of a category is its offset. Powers that a covariate does not have are left out."""
    dataset, found = fit.dataset, {}
    offsets = {f"{y}, {x}" for y in dataset.responses for x in dataset.metadata.references}
    for label, draws in series.items():
        name, inside = parts_of(label)
        if name == "slope" and inside in offsets:
            found[f"offset[{inside}]"] = draws
        elif name not in POWER_NAMES[1:] or draws.any():
            found[label] = draws
    return found


def reported_series(fit: Fit) -> dict[str, np.ndarray]:
    """Each (chain, draw) array by its label, with the share and width of any outliers."""
    series = as_reported(fit, fit.series(reported_names(fit)))
    if not series:
        raise ValueError("idata: holds no parameter of the relation. Sample without var_names.")
    if "outlier_scale" in fit.parameters and fit.whole:
        values = fit.others("outlier") | {"scatter_cov": fit.scatter_cov()}
        _, mean, cov = (each[:, 0, 0, 1] for each in scatter_mixture(values, fit.dataset.m))
        series["outlier_fraction"] = values["outlier_fraction"].reshape(fit.shape)
        widths = np.sqrt(np.diagonal(cov, axis1=1, axis2=2) + mean**2)
        for name, width in zip(fit.dataset.responses, widths.T, strict=True):
            series[f"outlier_width[{name}]"] = width.reshape(fit.shape)
    return series
