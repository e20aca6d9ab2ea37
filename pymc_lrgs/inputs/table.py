"""The measurements of one regression: n points, each with p covariates and m responses.

A *form* is one variable's distribution of errors. Its ``minus`` and ``plus`` are the (n,) lengths
of the error bars, and its ``rough_sd`` is one width that stands for both. A *gap* is a missing
value. A column of categories becomes covariates of 0 and 1, whose names are the keys of
``metadata.references``. ``metadata.objects`` holds the points' names.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, JointSums
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.matrices import outer

# The base-10 logarithm of the largest float, and a positive float near the smallest.
_LARGEST_EXPONENT = 308
_SMALLEST_POSITIVE = 1e-300


@dataclass(frozen=True, eq=False)
class RawMeasurements:
    """The table as the user gave it, kept if its errors are not all normal in fit units."""

    values: np.ndarray  # (n, d)
    cov: np.ndarray  # (n, d, d), with each form's ``rough_sd`` as its standard deviation
    forms: tuple[ErrorForm, ...]  # each variable's form of error, such as two-sided
    log: np.ndarray  # (d,): which variables are fitted as their logarithms
    # (d,), in fit units: a further standard deviation of each measured covariate about its true
    # value. If it is a parameter of the fit, this is only a guess at it.
    x_scatter: np.ndarray
    x_scatter_is_parameter: bool = False
    # The likelihoods of values that the user gave as draws. Their ``forms`` are only summaries.
    samples: JointSums | None = None

    @property
    def fixed_x_scatter(self) -> np.ndarray:
        """The (d,) scatter that counts as part of the errors, since it is not fitted."""
        return np.zeros_like(self.x_scatter) if self.x_scatter_is_parameter else self.x_scatter

    def part(self, points: np.ndarray | slice, columns: np.ndarray | slice) -> "RawMeasurements":
        """Keep only these points and these variables."""
        variables = np.arange(len(self.forms))[columns]
        return replace(
            self,
            values=self.values[points][:, columns],
            cov=self.cov[points][:, columns][:, :, columns],
            forms=tuple(self.forms[j].of_points(points) for j in variables),
            log=self.log[columns],
            x_scatter=self.x_scatter[columns],
            samples=self.samples and self.samples.subset(points, columns),
        )


@dataclass(frozen=True, eq=False)
class Table:
    """Values, errors, limits, names and units of d = p + m variables, with the covariates first.

    ``stated_values`` and ``stated_cov`` are as the user gave them. ``values`` and ``cov`` are in
    the units of the fit, which differ only under ``log=``. If an error is not normal in those
    units, they are a normal approximation, for starting values, default priors and plots. The
    likelihood then uses the ``raw`` measurements.
    """

    values: np.ndarray  # (n, d); NaN where missing
    cov: np.ndarray  # (n, d, d); zero in the rows and columns of exact and missing values
    limits: np.ndarray  # (n, d); +1 for an upper limit, -1 for a lower one, else 0
    covariates: tuple[str, ...]
    responses: tuple[str, ...]
    raw: RawMeasurements | None = None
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
    def stated_values(self) -> np.ndarray:
        """The (n, d) values in the table's own units."""
        return (self.raw or self).values

    @property
    def stated_cov(self) -> np.ndarray:
        """The errors' (n, d, d) covariances in the table's own units."""
        return (self.raw or self).cov

    @property
    def log(self) -> np.ndarray:
        """Which (d,) variables are fitted as their logarithms."""
        return self.raw.log if self.raw else np.zeros(len(self.names), bool)

    @property
    def error_sd(self) -> np.ndarray:
        """The errors' (n, d) standard deviations in the units of the fit."""
        return np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values)

    @property
    def detected(self) -> np.ndarray:
        """Which (n, d) values are neither missing nor limits."""
        return ~self.missing & (self.limits == 0)

    @property
    def exact(self) -> np.ndarray:
        """Which (n, d) values are detections with no error of their own."""
        return self.detected & (self.error_sd == 0)

    @property
    def further_limits(self) -> np.ndarray:
        """Which (n, d) limits follow a point's first. No closed form integrates those out."""
        limited = self.limits != 0
        return limited & (limited.cumsum(axis=1) > 1)

    @property
    def correlated_limits(self) -> np.ndarray:
        """Which (n,) points have a limit on a covariate whose error is correlated with another."""
        off_diagonal = ~np.eye(self.p, len(self.names), dtype=bool)
        correlated = ((self.cov[:, : self.p] != 0) & off_diagonal).any(axis=2)
        return (correlated & (self.limits[:, : self.p] != 0)).any(axis=1)

    @property
    def uncertain_covariates(self) -> list[int]:
        """The covariates that have an error of their own, a gap or a limit at some point."""
        return np.flatnonzero(~self.exact[:, : self.p].all(axis=0)).tolist()

    def column_of(self, j: int) -> str:
        """Name the user's column from which variable j came, which may be one of categories."""
        for column in self.metadata.categories:
            if self.names[j] in self.metadata.indicators(column):
                return column
        return self.names[j]

    def error_bars(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the lengths of variable j's bars below and above it, in the table's units."""
        if self.raw is None:
            return self.error_sd[:, j], self.error_sd[:, j]
        return self.raw.forms[j].minus, self.raw.forms[j].plus

    def in_table_units(
        self, values: np.ndarray, columns: slice | int | list[int] = np.s_[:]
    ) -> np.ndarray:
        """Convert from fit units: give 10^value for a variable under ``log=``, and else the value.

        ``columns`` says which variables the last axis of ``values`` holds, or which one all of it
        is.
        """
        log = self.log[columns]
        if not log.any():
            return values
        exponents = np.where(log, values, 0.0).clip(max=_LARGEST_EXPONENT)
        return np.where(log, 10.0**exponents, values)

    def in_fit_units(self, values: np.ndarray, columns: slice | int = np.s_[:]) -> np.ndarray:
        """Convert from table units: give log10(value) for a variable under ``log=``.

        A value that is not positive has no logarithm, and becomes -300.
        """
        logarithms = np.log10(np.clip(values, _SMALLEST_POSITIVE, None))
        return np.where(self.log[columns], logarithms, values)

    def marking(self, variables: Iterable[int]) -> np.ndarray:
        """Give a (d,) mask that is true at these indices of variables."""
        return np.isin(np.arange(len(self.names)), list(variables))

    def detections_of(self, variables: list[int]) -> np.ndarray:
        """Mark the (n, d) values that are detections of these variables."""
        return self.detected & self.marking(variables)

    def of_points(self, index: np.ndarray) -> "Table":
        """Keep only these points, without their names."""
        return replace(
            self,
            values=self.values[index],
            cov=self.cov[index],
            limits=self.limits[index],
            raw=self.raw and self.raw.part(index, np.s_[:]),
            metadata=replace(self.metadata, objects=None),
        )

    def columns(self, kept: Sequence[int]) -> "Table":
        """Keep only these variables, whose indices must be in increasing order."""
        index = np.array(kept, int)
        names = [self.names[j] for j in kept]
        p = int((index < self.p).sum())
        return Table(
            values=self.values[:, index],
            cov=self.cov[:, index][:, :, index],
            limits=self.limits[:, index],
            covariates=tuple(names[:p]),
            responses=tuple(names[p:]),
            raw=self.raw and self.raw.part(np.s_[:], index),
            metadata=self.metadata,
        )

    def responses_alone(self) -> "Table":
        """Keep only the responses, with the normal approximation to their errors."""
        y = np.s_[self.p :]
        return Table(self.values[:, y], self.cov[:, y, y], self.limits[:, y], (), self.responses)

    def without_limits(self, dropped: np.ndarray) -> "Table":
        """Make these (n, d) limits missing. All other values keep their forms of error."""
        if not dropped.any():
            return self
        raw = self.raw and replace(
            self.raw,
            values=np.where(dropped, np.nan, self.raw.values),
            cov=np.where(outer(~dropped), self.raw.cov, 0.0),
        )
        return replace(self.only(~dropped), raw=raw, metadata=self.metadata)

    def only(self, kept: np.ndarray) -> "Table":
        """Keep these (n, d) values, with normal errors, and make the others missing."""
        return Table(
            values=np.where(kept, self.values, np.nan),
            cov=np.where(outer(kept), self.cov, 0.0),
            limits=np.where(kept, self.limits, 0),
            covariates=self.covariates,
            responses=self.responses,
        )


def exact_table(x: np.ndarray, names: tuple[str, ...]) -> Table:
    """Make a table of these (n, p) covariates, with no errors and no responses."""
    n, p = x.shape
    return Table(x, np.zeros((n, p, p)), np.zeros((n, p), np.int8), names, ())


def stacked(tables: list[Table]) -> Table:
    """Put the points of tables whose errors are normal end to end."""
    return Table(
        values=np.concatenate([table.values for table in tables]),
        cov=np.concatenate([table.cov for table in tables]),
        limits=np.concatenate([table.limits for table in tables]),
        covariates=tables[0].covariates,
        responses=tables[0].responses,
    )


def indices_among(mask: np.ndarray) -> np.ndarray:
    """Give each marked entry's position in ``array[mask]``, in an array of the mask's shape.

    For [False, True, False, True] that is [0, 0, 0, 1]. An unmarked entry gets a position that is
    valid but meaningless, for the caller to discard.
    """
    return (mask.cumsum().reshape(mask.shape) - 1).clip(0)


def evenly(count: int, most: int) -> np.ndarray:
    """Choose at most ``most`` indices, spread evenly over ``range(count)``."""
    most = min(count, most)
    return np.arange(most) * count // max(most, 1)
