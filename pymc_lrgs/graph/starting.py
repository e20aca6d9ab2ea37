"""Rough estimates for the chains to start from, in the units of the fit.

The table has n points, p covariates and m responses. A *gap* is a missing value. ``scaling`` holds
each variable's centre and scale, and slope_scale = y_scale / x_scale.
"""

from dataclasses import dataclass

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization, informative
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.pilot import fewest_usable, fit_pilot
from pymc_lrgs.spec import Spec

# In standard units. It keeps the starting scatter positive if the points lie exactly on a curve.
LEAST_VARIANCE = 1e-12
# A chain that starts with a scatter far below the errors is slow to raise it. So the squared median
# error, divided by this, is added to the starting variance. The value is a convention.
_ERROR_VARIANCE_DIVISOR = 10


@dataclass(frozen=True, eq=False)
class Start:
    """A straight line with its scatter, and a value for each true covariate."""

    x: np.ndarray  # (n, p): the covariates, with gaps filled
    population_x: np.ndarray  # (n, at most p): x, less what any other part explains in it
    y_at_center: np.ndarray  # (m,): the line's value at the covariates' centre
    slope: np.ndarray  # (m, p)
    scatter_cov: np.ndarray  # (m, m)
    jitter: np.ndarray  # (m,), in standard units: how far NUTS may move the line from here


def estimate_start(spec: Spec, fixed: np.ndarray | None = None) -> Start:
    """Start at the least-squares line, with a floor on its scatter.

    ``fixed`` (m, 1 + p) has each intercept and slope that is fixed, and NaN for the others. The
    pilot fit works in standard units, and regresses each response on 1 and x - origin. In those
    units, with e the response's median error, the scatter starts at

        variance = mean squared residual + LEAST_VARIANCE + min(e, 1)^2 / _ERROR_VARIANCE_DIVISOR.
    """
    table = spec.table
    scaling = spec.scaling
    if fixed is None:
        fixed = np.full((table.m, 1 + table.p), np.nan)
    intercepts = fixed[:, 0]
    slopes = fixed[:, 1:]

    # A fixed intercept applies at x = 0, so the fit must then be about that point. In standard
    # units it is (intercept - y_center) / y_scale, and a slope is slope * x_scale / y_scale.
    origin = scaling.x_center if np.isnan(intercepts).all() else np.zeros(table.p)
    standard_fixed = np.column_stack([intercepts - scaling.y_center, slopes * scaling.x_scale])
    standard_fixed /= scaling.y_scale[:, None]
    pilot = fit_pilot(spec, scaling, lambda x: ((x - origin) / scaling.x_scale).T, standard_fixed)
    slope = pilot.coefficients[:, 1:] * scaling.slope_scale
    y_at_origin = scaling.y_center + scaling.y_scale * pilot.coefficients[:, 0]

    median_error = np.median((table.error_sd / scaling.scale)[:, table.p :], axis=0)
    from_errors = np.minimum(median_error, 1.0) ** 2 / _ERROR_VARIANCE_DIVISOR
    variance = (pilot.variance + LEAST_VARIANCE + from_errors) * scaling.y_scale**2

    x = _filled_covariates(table, scaling)
    return Start(
        x=x,
        population_x=x,
        y_at_center=y_at_origin + slope @ (scaling.x_center - origin),
        slope=slope,
        scatter_cov=np.diag(variance),
        jitter=np.ones(table.m),
    )


def _filled_covariates(table: Table, scaling: Standardization) -> np.ndarray:
    """Give the (n, p) covariates, with each doubtful value replaced by the mean of the others.

    A value is *doubtful* if it is a gap, or a detection whose error is too large to be informative.
    A covariate has only its gaps replaced, unless its other values

    1. number more than `fewest_usable` + 2. That function gives a small share of n, and it takes
       two values to have a spread; and
    2. are not all equal.
    """
    x = table.values[:, : table.p]
    uninformative = table.detected & ~informative(table, scaling)
    doubtful = (table.missing | uninformative)[:, : table.p]
    enough_left = (~doubtful).sum(axis=0) > fewest_usable(table) + 2
    kept = np.where(doubtful & enough_left, np.nan, x)
    rest_differ = np.nanmin(kept, axis=0) < np.nanmax(kept, axis=0)
    kept = np.where(rest_differ, kept, x)
    return np.where(np.isnan(kept), np.nanmean(kept, axis=0), kept)
