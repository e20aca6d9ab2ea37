"""The checked data, and the units that make them of order one."""

from dataclasses import dataclass

import numpy as np

from ..priors import Priors


@dataclass(frozen=True, eq=False)
class Cut:
    """A selection threshold, point by point."""

    limit: np.ndarray  # (n,)
    width: np.ndarray  # (n,)
    response: int
    side: float  # +1 keeps what is above the limit, -1 what is below


@dataclass(frozen=True, eq=False)
class Sample:
    """Measurements in the user's units, covariates first."""

    values: np.ndarray  # (n, d); NaN where missing
    cov: np.ndarray  # (n, d, d); zero in the rows and columns of exact and missing values
    limits: np.ndarray  # (n, d); +1 for an upper limit, -1 for a lower one, else 0
    covariates: tuple[str, ...]
    responses: tuple[str, ...]
    cut: Cut | None = None

    @property
    def n(self) -> int:
        return len(self.values)

    @property
    def p(self) -> int:
        return len(self.covariates)

    @property
    def m(self) -> int:
        return len(self.responses)

    @property
    def names(self) -> tuple[str, ...]:
        return self.covariates + self.responses

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values)

    @property
    def detected(self) -> np.ndarray:
        return ~self.missing & (self.limits == 0)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))

    @property
    def further_limits(self) -> np.ndarray:
        """Limits after the first in their row. No closed form integrates these out."""
        limited = self.limits != 0
        return limited & (limited.cumsum(axis=1) > 1)


@dataclass(frozen=True, eq=False)
class Units:
    """A value in standard units is (value - center) / scale."""

    center: np.ndarray  # (d,)
    scale: np.ndarray  # (d,)
    p: int

    @property
    def x_center(self) -> np.ndarray:
        return self.center[: self.p]

    @property
    def x_scale(self) -> np.ndarray:
        return self.scale[: self.p]

    @property
    def y_center(self) -> np.ndarray:
        return self.center[self.p :]

    @property
    def y_scale(self) -> np.ndarray:
        return self.scale[self.p :]

    @property
    def slope_scale(self) -> np.ndarray:
        return self.y_scale[:, None] / self.x_scale


def choose_units(sample: Sample, priors: Priors) -> Units:
    """Each variable's mean and spread, unless the priors state them."""
    center = np.nanmean(sample.values, axis=0)
    typical_error = np.nanmedian(np.where(sample.missing, np.nan, sample.errors), axis=0)
    scale = np.maximum(np.nanstd(sample.values, axis=0), typical_error)
    x, y = slice(sample.p), slice(sample.p, None)
    parts = {"x_center": center[x], "x_scale": scale[x], "y_center": center[y], "y_scale": scale[y]}
    for name, part in parts.items():
        if getattr(priors, name) is None:
            continue
        given = np.asarray(getattr(priors, name), dtype=float)
        positive = name.endswith("center") or (given > 0).all()
        if given.shape not in ((), part.shape) or not np.isfinite(given).all() or not positive:
            raise ValueError(
                f"priors: {name} must be one finite number, or {len(part)} of them, and a scale "
                f"must be positive. It is {given}."
            )
        part[...] = given
    if not scale.all():
        raise ValueError(
            f"y: {sample.names[np.argmin(scale)]!r} is constant and has no errors, so there is "
            "nothing to fit. Leave it out, or give y_err."
        )
    return Units(center, scale, sample.p)
