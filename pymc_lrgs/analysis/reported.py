"""Which quantities of a fit are reported."""

import numpy as np

from ..diagnostics import REGRESSION
from ..priors import OUTLIER_CORE_SHARE
from .fit import Fit

_NOT_THE_RELATION = ("population_", "hyper_", "x_true", "y_true", "limit_depth")


def reported_names(fit: Fit) -> list[str]:
    """The relation's own variables in the posterior."""
    if fit.linear:
        return [name for name in REGRESSION if name in fit.posterior or name in fit.constants]
    sampled = map(str, fit.posterior.data_vars)
    own = [name for name in sampled if not name.startswith(_NOT_THE_RELATION)]
    return [name for name in own if fit.sample.n not in fit.posterior[name].shape[2:]]


def reported_series(fit: Fit) -> dict[str, np.ndarray]:
    """Each (chain, draw) array by its label, with the share and width of any outliers."""
    series = fit.series(reported_names(fit))
    if not series:
        raise ValueError("idata: holds no parameter of the relation. Sample without var_names.")
    if "outlier_scale" in fit.parameters and fit.whole:
        outliers = fit.others("outlier")
        variance = np.diagonal(fit.line()["scatter_cov"], axis1=1, axis2=2)
        core = np.sqrt(OUTLIER_CORE_SHARE * variance + outliers["outlier_floor"] ** 2)
        series["outlier_fraction"] = outliers["outlier_fraction"].reshape(fit.shape)
        spread = outliers["outlier_scale"][:, None] * core
        widths = np.hypot(spread, outliers["outlier_offset"])
        for name, width in zip(fit.sample.responses, widths.T, strict=True):
            series[f"outlier_width[{name}]"] = width.reshape(fit.shape)
    return series
