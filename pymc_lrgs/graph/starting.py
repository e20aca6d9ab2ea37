"""Rough estimates for chains to start from, in the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.dataset import Dataset
from ..data.standardization import (
    Standardization,
    choose_standardization,
    informative,
    typical_errors,
)
from ..likelihood.pilot.robust import Mode
from ..priors import OUTLIER_CORE_SHARE, OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, Priors


@dataclass(frozen=True, eq=False)
class Start:
    x: np.ndarray  # the covariates, with gaps filled
    height: np.ndarray  # of the line at the units' centre
    slope: np.ndarray
    scatter_cov: np.ndarray
    anchors: np.ndarray  # the intercepts that are fixed, and NaN for the others
    outlier_fraction: float = 0.05
    outlier_scale: float = OUTLIER_LEAST_SCALE + np.exp(OUTLIER_LOG_EXCESS)

    @property
    def x_cov(self) -> np.ndarray:
        return np.diag(self.x.var(axis=0))

    def line(self, scaling: Standardization) -> dict[str, np.ndarray]:
        """The relation's variables by name."""
        values = {
            name: np.array(value)
            for name, value in vars(self).items()
            if name not in ("x", "anchors")
        }
        return {"intercept": values.pop("height") - self.slope @ scaling.x_center, **values}

    def slabs(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Cut the points into equal slabs along the first covariate: labels, and slabs' means."""
        n = len(self.x)
        order = np.argsort(self.x[:, 0], kind="stable")
        labels = np.empty(n, np.int32)
        labels[order] = np.arange(n) * count // n
        starts = np.arange(count) * n // count
        ends = np.maximum(np.arange(1, count + 1) * n // count, starts + 1)
        return labels, np.array(
            [self.x[order[a:b]].mean(0) for a, b in zip(starts, ends, strict=True)]
        )


def estimate_start(dataset: Dataset, scaling: Standardization, fixed: np.ndarray) -> Start:
    """Least squares, with a floor on the scatter so that it always exists.

    ``fixed`` (m, 1 + p) has each intercept and slope that is fixed, and NaN for the others.
    """
    # A value with a huge error would drag the line to itself.
    doubtful = dataset.missing | (dataset.detected & ~informative(dataset, scaling))
    doubtful &= (~doubtful).sum(axis=0) > dataset.n / 20 + 2
    filled = np.where(doubtful, np.nan, dataset.values)
    filled = np.where(np.isnan(filled), np.nanmean(filled, axis=0), filled)
    constant = np.ptp(filled, axis=0) == 0
    filled[:, constant] = np.where(dataset.missing, filled, dataset.values)[:, constant]
    p, mean, anchors = dataset.p, filled.mean(axis=0), fixed[:, 0]
    slope, height, variance = np.nan_to_num(fixed[:, 1:]), *np.zeros((2, dataset.m))
    for r, free in enumerate(np.isnan(fixed[:, 1:])):
        x0, y0 = (mean[:p], mean[p + r]) if np.isnan(anchors[r]) else (np.zeros(p), anchors[r])
        x, y = filled[:, :p] - x0, filled[:, p + r] - y0
        design = (x / scaling.x_scale)[:, free]
        found = np.linalg.lstsq(design, y - x @ slope[r], rcond=1e-8)[0]
        slope[r, free] = found / scaling.x_scale[free]
        height[r] = y0 + slope[r] @ (scaling.x_center - x0)
        variance[r] = (((y - x @ slope[r]) / scaling.y_scale[r]) ** 2).mean()
    errors = np.median((dataset.errors / scaling.scale)[:, p:], axis=0)
    variance += 1e-12 + np.minimum(errors, 1.0) ** 2 / 10
    return Start(filled[:, :p], height, slope, np.diag(variance * scaling.y_scale**2), anchors)


def core_and_scaling(
    dataset: Dataset, priors: Priors, modes: list[Mode]
) -> tuple[Dataset, Standardization]:
    """The points that set the default priors, and their units. Blunders have no say in them."""
    if modes:
        core = dataset.rows(modes[0].core)
        varied = [
            len(np.unique(core.values[seen, j])) > 1 for j, seen in enumerate(core.detected.T)
        ]
        dataset = core if all(varied) else dataset
    return dataset, choose_standardization(dataset, priors)


def outlier_floor(
    core: Dataset, scaling: Standardization, start: Start, modes: list[Mode]
) -> np.ndarray:
    """(m,): what the outliers' share of the scatter leaves of a typical residual."""
    variance = modes[0].scatter ** 2 if modes else np.diag(start.scatter_cov)
    return np.sqrt((1 - OUTLIER_CORE_SHARE) * variance + typical_errors(core, scaling) ** 2)


def start_in_mode(start: Start, mode: Mode, scaling: Standardization, floor: np.ndarray) -> Start:
    scale = (mode.width / floor).max()
    return replace(
        start,
        height=mode.intercept + mode.slope @ scaling.x_center,
        slope=mode.slope,
        scatter_cov=np.diag(mode.scatter**2),
        outlier_fraction=mode.fraction,
        outlier_scale=max(scale, OUTLIER_LEAST_SCALE + 1),
    )
