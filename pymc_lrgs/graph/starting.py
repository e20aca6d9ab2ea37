"""Rough estimates for chains to start from, in the user's units."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.sample import Sample
from ..data.units import Units, choose_units, informative
from ..priors import OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, Priors
from .robust import Mode


@dataclass(frozen=True, eq=False)
class Start:
    x: np.ndarray  # the covariates, with gaps filled
    height: np.ndarray  # of the line at the units' centre
    slope: np.ndarray
    scatter_cov: np.ndarray
    outlier_fraction: float = 0.05
    outlier_scale: float = OUTLIER_LEAST_SCALE + np.exp(OUTLIER_LOG_EXCESS)

    @property
    def x_cov(self) -> np.ndarray:
        return np.diag(self.x.var(axis=0))

    def line(self, units: Units) -> dict[str, np.ndarray]:
        """The relation's variables by name."""
        values = {name: np.array(value) for name, value in vars(self).items() if name != "x"}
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


def estimate_start(sample: Sample, units: Units, intercept: bool) -> Start:
    """Least squares, with a floor on the scatter so that it always exists."""
    # A value with a huge error would drag the line to itself.
    doubtful = sample.missing | (sample.detected & ~informative(sample, units))
    doubtful &= (~doubtful).sum(axis=0) > sample.n / 20 + 2
    filled = np.where(doubtful, np.nan, sample.values)
    filled = np.where(np.isnan(filled), np.nanmean(filled, axis=0), filled)
    constant = np.ptp(filled, axis=0) == 0
    filled[:, constant] = np.where(sample.missing, filled, sample.values)[:, constant]
    standard = (filled - (filled.mean(axis=0) if intercept else 0.0)) / units.scale
    x, y = standard[:, : sample.p], standard[:, sample.p :]
    slope = np.linalg.lstsq(x, y, rcond=1e-8)[0].T
    variance = ((y - x @ slope.T) ** 2).mean(axis=0)
    errors = np.median((sample.errors / units.scale)[:, sample.p :], axis=0)
    variance += 1e-12 + np.minimum(errors, 1.0) ** 2 / 10
    slope, mean = slope * units.slope_scale, filled.mean(axis=0)
    height = mean[sample.p :] + slope @ (units.x_center - mean[: sample.p])
    return Start(filled[:, : sample.p], height, slope, np.diag(variance * units.y_scale**2))


def units_of_core(sample: Sample, priors: Priors, modes: list[Mode]) -> tuple[Sample, Units]:
    """The points that set the default priors, and their units. Blunders have no say in them."""
    if modes:
        core = sample.rows(modes[0].core)
        varied = [
            len(np.unique(core.values[seen, j])) > 1 for j, seen in enumerate(core.detected.T)
        ]
        sample = core if all(varied) else sample
    return sample, choose_units(sample, priors)


def start_in_mode(start: Start, mode: Mode, units: Units, floor: np.ndarray) -> Start:
    scale = (mode.width / np.hypot(mode.scatter, floor)).max()
    return replace(
        start,
        height=mode.intercept + mode.slope @ units.x_center,
        slope=mode.slope,
        scatter_cov=np.diag(mode.scatter**2),
        outlier_fraction=mode.fraction,
        outlier_scale=max(scale, OUTLIER_LEAST_SCALE + 1),
    )
