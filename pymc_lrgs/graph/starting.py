"""Rough estimates for chains to start from, in the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_lrgs.inputs.standardization import (
    Standardization,
    choose_standardization,
    informative,
    typical_errors,
)
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.pilot import fit_terms
from pymc_lrgs.parts.scatter.robust import Mode
from pymc_lrgs.priors import OUTLIER_CORE_SHARE, OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, Priors
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Start:
    x: np.ndarray  # the covariates, with gaps filled
    y_at_center: np.ndarray  # of the line at the covariates' centre
    slope: np.ndarray
    scatter_cov: np.ndarray
    fixed_intercepts: np.ndarray  # the intercepts that are fixed, and NaN for the others
    outlier_fraction: float = 0.05
    outlier_scale: float = OUTLIER_LEAST_SCALE + np.exp(OUTLIER_LOG_EXCESS)

    @property
    def x_cov(self) -> np.ndarray:
        return np.diag(self.x.var(axis=0))

    def line(self, scaling: Standardization) -> dict[str, np.ndarray]:
        """Give the starting values of the line and the outliers by their variables' names."""
        names = ("slope", "scatter_cov", "outlier_fraction", "outlier_scale")
        intercept = self.y_at_center - self.slope @ scaling.x_center
        return {"intercept": intercept, **{name: np.array(getattr(self, name)) for name in names}}

    def slabs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Cut the points into equal slabs along the first covariate, and give labels and means."""
        n = len(self.x)
        order = np.argsort(self.x[:, 0], kind="stable")
        labels = np.empty(n, np.int32)
        labels[order] = np.arange(n) * count // n
        starts = np.arange(count) * n // count
        ends = np.maximum(np.arange(1, count + 1) * n // count, starts + 1)
        means = [self.x[order[a:b]].mean(axis=0) for a, b in zip(starts, ends, strict=True)]
        return labels, np.array(means)


def _filled_covariates(table: Table, scaling: Standardization) -> np.ndarray:
    """Put the mean in place of each gap, and of each value whose error is huge."""
    x = table.values[:, : table.p]
    doubtful = (table.missing | table.detected & ~informative(table, scaling))[:, : table.p]
    kept = np.where(doubtful & ((~doubtful).sum(axis=0) > table.n / 20 + 2), np.nan, x)
    kept = np.where(np.nanmin(kept, axis=0) < np.nanmax(kept, axis=0), kept, x)
    return np.where(np.isnan(kept), np.nanmean(kept, axis=0), kept)


def estimate_start(spec: Spec, scaling: Standardization, fixed: np.ndarray) -> Start:
    """Start at the pilot fit of a line, with a floor on its scatter.

    ``fixed`` (m, 1 + p) has each intercept and slope that is fixed, and NaN for the others.
    """
    intercepts = fixed[:, 0]
    # A fixed intercept applies at x = 0, so the fit must then be about that point.
    origin = scaling.x_center * np.isnan(intercepts).all()
    standard = np.column_stack([intercepts - scaling.y_center, fixed[:, 1:] * scaling.x_scale])
    standard /= scaling.y_scale[:, None]
    pilot = fit_terms(spec, scaling, lambda x: ((x - origin) / scaling.x_scale).T, standard)
    slope = pilot.coefficients[:, 1:] * scaling.slope_scale
    y_at_origin = scaling.y_center + scaling.y_scale * pilot.coefficients[:, 0]
    errors = np.median((spec.table.error_sd / scaling.scale)[:, spec.table.p :], axis=0)
    variance = (pilot.variance + 1e-12 + np.minimum(errors, 1.0) ** 2 / 10) * scaling.y_scale**2
    y_at_center = y_at_origin + slope @ (scaling.x_center - origin)
    x = _filled_covariates(spec.table, scaling)
    return Start(x, y_at_center, slope, np.diag(variance), intercepts)


def core_and_scaling(spec: Spec, priors: Priors, modes: list[Mode]) -> tuple[Spec, Standardization]:
    """Choose the points that set the default priors and standard units, without blunders."""
    if modes:
        core = spec.of_points(modes[0].core)
        detections = (core.table.values[seen, j] for j, seen in enumerate(core.table.detected.T))
        spec = core if all(len(np.unique(each)) > 1 for each in detections) else spec
    return spec, choose_standardization(spec.table, priors, spec.effects.once)


def outlier_floor(
    core: Table, scaling: Standardization, start: Start, modes: list[Mode]
) -> np.ndarray:
    """Give the (m,) floors that bring the outliers' unit of width up to a typical residual."""
    variance = modes[0].scatter ** 2 if modes else np.diag(start.scatter_cov)
    return np.sqrt((1 - OUTLIER_CORE_SHARE) * variance + typical_errors(core, scaling) ** 2)


def start_in_mode(start: Start, mode: Mode, scaling: Standardization, floor: np.ndarray) -> Start:
    """Move the start to a robust line and its outliers."""
    scale = (mode.width / floor).max()
    return replace(
        start,
        y_at_center=mode.intercept + mode.slope @ scaling.x_center,
        slope=mode.slope,
        scatter_cov=np.diag(mode.scatter**2),
        outlier_fraction=mode.fraction,
        outlier_scale=max(scale, OUTLIER_LEAST_SCALE + 1),
    )
