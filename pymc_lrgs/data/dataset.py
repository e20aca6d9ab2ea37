"""The checked data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .metadata import Metadata


@dataclass(frozen=True, eq=False)
class Cut:
    """A selection threshold, point by point, in the table's units."""

    limit: np.ndarray  # (n,)
    width: np.ndarray  # (n,)
    variable: int  # among covariates and responses together
    side: float  # +1 keeps what is above the limit, -1 what is below
    given: tuple[int, ...] = ()  # covariates on which the chance of selection is conditioned


@dataclass(frozen=True, eq=False)
class RawMeasurements:
    """The table as it was given, if its errors are not all normal in the units of the fit."""

    values: np.ndarray  # (n, d)
    cov: np.ndarray  # (n, d, d), with the mean of the two sides for each error
    minus: np.ndarray  # (n, d)
    plus: np.ndarray
    median: np.ndarray  # (d,): two-sided errors are percentiles
    log: np.ndarray  # (d,)


@dataclass(frozen=True, eq=False)
class SharedBasis:
    """Shared errors: the measurements are moved by these, times standard normal amplitudes."""

    shifts: np.ndarray  # (K, n, d), in the units of the fit
    labels: tuple[str, ...]

    @property
    def variables(self) -> np.ndarray:
        return np.flatnonzero(self.shifts.any(axis=(0, 1)))


@dataclass(frozen=True, eq=False)
class Dataset:
    """Measurements in the units of the fit, covariates first.

    If they are ``stated`` otherwise, the values and their covariance are only a rough guide.
    """

    values: np.ndarray  # (n, d); NaN where missing
    cov: np.ndarray  # (n, d, d); zero in the rows and columns of exact and missing values
    limits: np.ndarray  # (n, d); +1 for an upper limit, -1 for a lower one, else 0
    covariates: tuple[str, ...]
    responses: tuple[str, ...]
    cut: Cut | None = None
    raw: RawMeasurements | None = None
    shared: SharedBasis | None = None
    metadata: Metadata = field(default_factory=Metadata)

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
    def numeric(self) -> list[int]:
        """The covariates that do not stand for a category."""
        return [j for j, name in enumerate(self.covariates) if name not in self.metadata.references]

    @property
    def table(self) -> np.ndarray:
        """The values in the table's own units."""
        return (self.raw or self).values

    @property
    def log(self) -> np.ndarray:
        """(d,): which variables are fitted as their logarithms."""
        return self.raw.log if self.raw else np.zeros(len(self.names), bool)

    def in_table_units(self, values: np.ndarray, columns: slice | int = np.s_[:]) -> np.ndarray:
        log = self.log[columns]
        return np.where(log, 10.0 ** (values * log).clip(max=308), values) if log.any() else values

    def in_fit_units(self, values: np.ndarray, columns: slice | int = np.s_[:]) -> np.ndarray:
        """A value that has no logarithm goes far below all others."""
        return np.where(self.log[columns], np.log10(np.clip(values, 1e-300, None)), values)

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
        exact = self.detected & (self.errors == 0)
        return exact if self.shared is None else exact & ~self.shared.shifts.any(axis=0)

    @property
    def exact_covariates(self) -> bool:
        """Whether every covariate of every point is known exactly."""
        return bool(self.exact[:, : self.p].all())

    @property
    def response_is_cut(self) -> bool:
        return self.cut is not None and self.cut.variable >= self.p

    @property
    def population_matters(self) -> bool:
        """Whether the regression's posterior depends on the population."""
        unconditioned = self.cut is not None and len(self.cut.given) < self.p
        return not self.exact_covariates or (self.response_is_cut and unconditioned)

    @property
    def population_is_selected(self) -> bool:
        """Whether the chance of selection depends on the population."""
        return self.cut is not None and (self.population_matters or not self.response_is_cut)

    def rows(self, index: np.ndarray) -> "Dataset":
        def taken(whole: object, *names: str) -> dict[str, Any]:
            return {name: getattr(whole, name)[index] for name in names}

        cut, stated, modes = self.cut, self.raw, self.shared
        return Dataset(
            self.values[index],
            self.cov[index],
            self.limits[index],
            self.covariates,
            self.responses,
            cut and Cut(**vars(cut) | taken(cut, "limit", "width")),
            stated
            and RawMeasurements(**vars(stated) | taken(stated, "values", "cov", "minus", "plus")),
            modes and replace(modes, shifts=modes.shifts[:, index]),
            replace(self.metadata, objects=None),
        )

    def without_responses(self) -> "Dataset":
        p, stated, modes = self.p, self.raw, self.shared
        if stated:
            arrays = {name: array[..., :p] for name, array in vars(stated).items()}
            stated = RawMeasurements(**arrays | {"cov": stated.cov[:, :p, :p]})
        values, cov, limits = self.values[:, :p], self.cov[:, :p, :p], self.limits[:, :p]
        cut = None if self.response_is_cut else self.cut
        modes = modes and replace(modes, shifts=modes.shifts[..., :p])
        return Dataset(values, cov, limits, self.covariates, (), cut, stated, modes, self.metadata)

    def responses_alone(self) -> "Dataset":
        """With their rough errors, and nothing else."""
        p = self.p
        return Dataset(
            self.values[:, p:], self.cov[:, p:, p:], self.limits[:, p:], (), self.responses
        )

    @property
    def further_limits(self) -> np.ndarray:
        """Limits after the first in their row. No closed form integrates these out."""
        limited = self.limits != 0
        return limited & (limited.cumsum(axis=1) > 1)


def exact_dataset(x: np.ndarray, names: tuple[str, ...]) -> Dataset:
    """A sample of these (n, p) values, with no errors and no responses."""
    n, p = x.shape
    return Dataset(x, np.zeros((n, p, p)), np.zeros((n, p), np.int8), names, ())


def places_among(mask: np.ndarray) -> np.ndarray:
    """Where each marked entry is in ``array[mask]``. The others get some valid place."""
    return (mask.cumsum().reshape(mask.shape) - 1).clip(0)


def evenly(count: int, most: int) -> np.ndarray:
    """At most ``most`` indices, spread over ``range(count)``."""
    most = min(count, most)
    return np.arange(most) * count // max(most, 1)
