"""Rough estimates for chains to start from, in the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.sample import Sample
from ..data.units import Units, choose_units, informative, typical_errors
from ..priors import OUTLIER_CORE_SHARE, OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, Priors
from .robust import Mode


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

    def line(self, units: Units) -> dict[str, np.ndarray]:
        """The relation's variables by name."""
        values = {
            name: np.array(value)
            for name, value in vars(self).items()
            if name not in ("x", "anchors")
        }
        return {"intercept": values.pop("height") - self.slope @ units.x_center, **values}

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


def estimate_start(sample: Sample, units: Units, fixed: np.ndarray) -> Start:
    """Least squares, with a floor on the scatter so that it always exists.

    ``fixed`` (m, 1 + p) has each intercept and slope that is fixed, and NaN for the others.
    """
    # A value with a huge error would drag the line to itself.
    doubtful = sample.missing | (sample.detected & ~informative(sample, units))
    doubtful &= (~doubtful).sum(axis=0) > sample.n / 20 + 2
    filled = np.where(doubtful, np.nan, sample.values)
    filled = np.where(np.isnan(filled), np.nanmean(filled, axis=0), filled)
    constant = np.ptp(filled, axis=0) == 0
    filled[:, constant] = np.where(sample.missing, filled, sample.values)[:, constant]
    p, mean, anchors = sample.p, filled.mean(axis=0), fixed[:, 0]
    slope, height, variance = np.nan_to_num(fixed[:, 1:]), *np.zeros((2, sample.m))
    for r, free in enumerate(np.isnan(fixed[:, 1:])):
        x0, y0 = (mean[:p], mean[p + r]) if np.isnan(anchors[r]) else (np.zeros(p), anchors[r])
        x, y = filled[:, :p] - x0, filled[:, p + r] - y0
        design = (x / units.x_scale)[:, free]
        found = np.linalg.lstsq(design, y - x @ slope[r], rcond=1e-8)[0]
        slope[r, free] = found / units.x_scale[free]
        height[r] = y0 + slope[r] @ (units.x_center - x0)
        variance[r] = (((y - x @ slope[r]) / units.y_scale[r]) ** 2).mean()
    errors = np.median((sample.errors / units.scale)[:, p:], axis=0)
    variance += 1e-12 + np.minimum(errors, 1.0) ** 2 / 10
    return Start(filled[:, :p], height, slope, np.diag(variance * units.y_scale**2), anchors)


def units_of_core(sample: Sample, priors: Priors, modes: list[Mode]) -> tuple[Sample, Units]:
    """The points that set the default priors, and their units. Blunders have no say in them."""
    if modes:
        core = sample.rows(modes[0].core)
        varied = [
            len(np.unique(core.values[seen, j])) > 1 for j, seen in enumerate(core.detected.T)
        ]
        sample = core if all(varied) else sample
    return sample, choose_units(sample, priors)


def outlier_floor(core: Sample, units: Units, start: Start, modes: list[Mode]) -> np.ndarray:
    """(m,): what the outliers' share of the scatter leaves of a typical residual."""
    variance = modes[0].scatter ** 2 if modes else np.diag(start.scatter_cov)
    return np.sqrt((1 - OUTLIER_CORE_SHARE) * variance + typical_errors(core, units) ** 2)


def start_in_mode(start: Start, mode: Mode, units: Units, floor: np.ndarray) -> Start:
    scale = (mode.width / floor).max()
    return replace(
        start,
        height=mode.intercept + mode.slope @ units.x_center,
        slope=mode.slope,
        scatter_cov=np.diag(mode.scatter**2),
        outlier_fraction=mode.fraction,
        outlier_scale=max(scale, OUTLIER_LEAST_SCALE + 1),
    )
