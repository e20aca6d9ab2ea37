"""The checked data."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Cut:
    """A selection threshold, point by point."""

    limit: np.ndarray  # (n,)
    width: np.ndarray  # (n,)
    response: int
    side: float  # +1 keeps what is above the limit, -1 what is below
    given: tuple[int, ...] = ()  # covariates on which the chance of selection is conditioned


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
    def exact(self) -> np.ndarray:
        return self.detected & (self.errors == 0)

    @property
    def exact_covariates(self) -> bool:
        """Whether every covariate of every point is known exactly."""
        return bool(self.exact[:, : self.p].all())

    @property
    def population_matters(self) -> bool:
        """Whether the regression's posterior depends on the population."""
        return not self.exact_covariates or (self.cut is not None and len(self.cut.given) < self.p)

    def rows(self, index: np.ndarray) -> "Sample":
        cut = self.cut and replace(
            self.cut, limit=self.cut.limit[index], width=self.cut.width[index]
        )
        arrays = {name: getattr(self, name)[index] for name in ("values", "cov", "limits")}
        return replace(self, **arrays, cut=cut)

    @property
    def further_limits(self) -> np.ndarray:
        """Limits after the first in their row. No closed form integrates these out."""
        limited = self.limits != 0
        return limited & (limited.cumsum(axis=1) > 1)


def evenly(count: int, most: int) -> np.ndarray:
    """At most ``most`` indices, spread over ``range(count)``."""
    most = min(count, most)
    return np.arange(most) * count // max(most, 1)
