"""Rough estimates for chains to start from, in the user's units."""

from dataclasses import dataclass

import numpy as np

from ..data.sample import Sample, Units


@dataclass(frozen=True, eq=False)
class Start:
    x: np.ndarray  # the covariates, with gaps filled
    height: np.ndarray  # of the line at the units' centre
    slope: np.ndarray
    scatter_cov: np.ndarray

    @property
    def x_cov(self) -> np.ndarray:
        return np.diag(self.x.var(axis=0))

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
    """Least squares, with a little ridge and a floor so that it always exists."""
    filled = np.where(sample.missing, np.nanmean(sample.values, axis=0), sample.values)
    standard = (filled - (filled.mean(axis=0) if intercept else 0.0)) / units.scale
    x, y = standard[:, : sample.p], standard[:, sample.p :]
    slope = np.linalg.solve(x.T @ x + 1e-6 * np.eye(sample.p), x.T @ y).T
    variance = ((y - x @ slope.T) ** 2).mean(axis=0)
    variance += 1e-12 + np.median((sample.errors / units.scale)[:, sample.p :], axis=0) ** 2 / 10
    slope, mean = slope * units.slope_scale, filled.mean(axis=0)
    height = mean[sample.p :] + slope @ (units.x_center - mean[: sample.p])
    return Start(filled[:, : sample.p], height, slope, np.diag(variance * units.y_scale**2))
