"""The checked data of one regression: n points, each with p covariates and m responses."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm, JointSums
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.selection import Selection
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.shared_basis import SharedBasis


@dataclass(frozen=True, eq=False)
class RawMeasurements:
    """The table as it was given, if its errors are not all normal in the units of the fit."""

    values: np.ndarray  # (n, d)
    cov: np.ndarray  # (n, d, d), with each form's ``size`` as its standard deviation
    forms: tuple[ErrorForm, ...]  # one for each variable
    log: np.ndarray  # (d,): which variables are fitted as their logarithms
    # (d,), in the units of the fit: the scatter about each hidden covariate, or a guess at it.
    x_scatter: np.ndarray
    x_scatter_is_parameter: bool = False
    # The likelihoods that came from draws. Those values' forms only summarise them.
    samples: JointSums | None = None

    @property
    def fixed_x_scatter(self) -> np.ndarray:
        return self.x_scatter * (not self.x_scatter_is_parameter)

    def part(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "RawMeasurements":
        return replace(
            self,
            values=self.values[rows][:, columns],
            cov=self.cov[rows][:, columns][:, :, columns],
            forms=tuple(self.forms[j].rows(rows) for j in np.arange(len(self.forms))[columns]),
            log=self.log[columns],
            x_scatter=self.x_scatter[columns],
            samples=self.samples and self.samples.part(rows, columns),
        )


@dataclass(frozen=True, eq=False)
class Dataset:
    """Measurements in the units of the fit, with the d = p + m variables' covariates first.

    If there are ``raw`` measurements, ``values`` and ``cov`` are only a normal approximation.
    """

    values: np.ndarray  # (n, d); NaN where missing
    cov: np.ndarray  # (n, d, d); zero in the rows and columns of exact and missing values
    limits: np.ndarray  # (n, d); +1 for an upper limit, -1 for a lower one, else 0
    covariates: tuple[str, ...]
    responses: tuple[str, ...]
    selection: Selection | None = None
    raw: RawMeasurements | None = None
    shared: SharedBasis | None = None
    metadata: Metadata = field(default_factory=Metadata)
    groupings: tuple[Grouping, ...] = ()  # that of ``groups=``, and then those of shared errors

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
    def groups(self) -> Grouping | None:
        """The grouping that ``groups=`` gave."""
        return next((each for each in self.groupings if each.name is not None), None)

    @property
    def correlated_limits(self) -> np.ndarray:
        """Which (n,) rows have a limit on a covariate whose error is correlated with another."""
        others = self.cov[:, : self.p] * (1 - np.eye(self.p, len(self.names)))
        return (self.limits[:, : self.p, None] * others).any(axis=(1, 2))

    @property
    def once(self) -> tuple[int, ...]:
        """The covariates that are measured once for each group."""
        return self.groups.once if self.groups else ()

    @property
    def plain_means(self) -> set[str]:
        """The parameters that are only the plain means of free groups' own values."""
        if (groups := self.groups) is None or groups.pooled:
            return set()
        varies = {
            "intercept": groups.intercept_varies,
            "slope": groups.slopes,
            "scatter": groups.scatters,
        }
        return {name for name, own in varies.items() if own}

    @property
    def table(self) -> np.ndarray:
        """The values in the table's own units."""
        return (self.raw or self).values

    @property
    def table_cov(self) -> np.ndarray:
        """The errors' covariances in the table's own units."""
        return (self.raw or self).cov

    @property
    def log(self) -> np.ndarray:
        """Which variables are fitted as their logarithms."""
        return self.raw.log if self.raw else np.zeros(len(self.names), bool)

    def error_bars(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the lengths of variable j's bars below and above it, in the table's units."""
        if self.raw is None:
            return self.errors[:, j], self.errors[:, j]
        return self.raw.forms[j].minus, self.raw.forms[j].plus

    def in_table_units(self, values: np.ndarray, columns: slice | int = np.s_[:]) -> np.ndarray:
        log = self.log[columns]
        return np.where(log, 10.0 ** (values * log).clip(max=308), values) if log.any() else values

    def in_fit_units(self, values: np.ndarray, columns: slice | int = np.s_[:]) -> np.ndarray:
        """Take logarithms where they are fitted. A value with none goes far below all others."""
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
        return exact if self.shared is None else exact & ~self.shared.moved

    @property
    def further_limits(self) -> np.ndarray:
        """The limits after the first in their row, which no closed form integrates out."""
        limited = self.limits != 0
        return limited & (limited.cumsum(axis=1) > 1)

    @property
    def uncertain_covariates(self) -> list[int]:
        """The covariates that have an error of their own, a gap or a limit in some row."""
        uncertain = (self.errors > 0) | ~self.detected
        return np.flatnonzero(uncertain[:, : self.p].any(axis=0)).tolist()

    @property
    def given(self) -> list[int]:
        """The covariates on which the chance of selection is conditioned, if there is one."""
        return list(self.selection.given) if self.selection else []

    @property
    def unconditioned(self) -> list[int]:
        """The covariates that the chance of selection is averaged over, if there is one."""
        return sorted(set(range(self.p)) - set(self.given)) if self.selection else []

    @property
    def response_is_selected(self) -> bool:
        return self.selection is not None and self.selection.variable >= self.p

    @property
    def population_matters(self) -> bool:
        """Whether the relation's posterior depends on the population."""
        exact = self.exact[:, : self.p].all()
        return not exact or (self.response_is_selected and bool(self.unconditioned))

    @property
    def population_is_selected(self) -> bool:
        """Whether the chance of selection depends on the population."""
        return bool(self.selection) and (self.population_matters or not self.response_is_selected)

    def rows(self, index: np.ndarray) -> "Dataset":
        return replace(
            self,
            values=self.values[index],
            cov=self.cov[index],
            limits=self.limits[index],
            selection=self.selection and self.selection.rows(index),
            raw=self.raw and self.raw.part(index, np.s_[:]),
            shared=self.shared and self.shared.part(index, np.s_[:]),
            metadata=replace(self.metadata, objects=None),
            groupings=tuple(each.rows(index) for each in self.groupings),
        )

    def columns(self, kept: Sequence[int]) -> "Dataset":
        """Keep only these variables, which are in order, with no groups or shared errors."""
        index, names = np.array(kept, int), [self.names[j] for j in kept]
        p, limits = int((index < self.p).sum()), self.limits[:, index]
        return Dataset(
            self.values[:, index],
            self.cov[:, index][:, :, index],
            limits,
            tuple(names[:p]),
            tuple(names[p:]),
            raw=self.raw and self.raw.part(np.s_[:], index),
            metadata=self.metadata,
        )

    def without_responses(self) -> "Dataset":
        return replace(
            self.columns(range(self.p)),
            selection=None if self.response_is_selected else self.selection,
            shared=self.shared and self.shared.part(np.s_[:], np.s_[: self.p]),
            groupings=self.groupings,
        )

    @property
    def in_each_row(self) -> list[int]:
        """The variables that are measured anew in each row."""
        return [j for j in range(len(self.names)) if j not in self.once]

    @cached_property
    def row_by_row(self) -> "Dataset":
        """The table of those variables."""
        if not self.once:
            return self
        shared = self.shared and self.shared.part(np.s_[:], np.array(self.in_each_row))
        return replace(self.columns(self.in_each_row), shared=shared)

    @cached_property
    def group_by_group(self) -> "Dataset":
        """The table of the covariates that are measured once, with a row for each group."""
        assert self.groups is not None
        return self.columns(self.once).rows(self.groups.first_rows)

    def responses_alone(self) -> "Dataset":
        """Keep only the responses, with the normal approximation to their errors."""
        y = np.s_[self.p :]
        return Dataset(self.values[:, y], self.cov[:, y, y], self.limits[:, y], (), self.responses)

    def only(self, kept: np.ndarray) -> "Dataset":
        """Keep only these (n, d) values, likewise, and make the others missing."""
        values, cov = np.where(kept, self.values, np.nan), self.cov * outer(kept)
        return Dataset(values, cov, self.limits * kept, self.covariates, self.responses)

    def detections_of(self, variables: list[int]) -> np.ndarray:
        """Mark the (n, d) values that are detections of these variables."""
        return self.detected & np.isin(np.arange(len(self.names)), variables)


def exact_dataset(x: np.ndarray, names: tuple[str, ...]) -> Dataset:
    """Make a dataset of these (n, p) covariates, with no errors and no responses."""
    n, p = x.shape
    return Dataset(x, np.zeros((n, p, p)), np.zeros((n, p), np.int8), names, ())


def stacked(parts: list[Dataset]) -> Dataset:
    """Put the points of datasets whose errors are normal end to end."""
    arrays = (np.concatenate([getattr(d, n) for d in parts]) for n in ("values", "cov", "limits"))
    values, cov, limits = arrays
    return Dataset(values, cov, limits, parts[0].covariates, parts[0].responses)


def places_among(mask: np.ndarray) -> np.ndarray:
    """Find where each marked entry is in ``array[mask]``. The others get some valid place."""
    return (mask.cumsum().reshape(mask.shape) - 1).clip(0)


def evenly(count: int, most: int) -> np.ndarray:
    """Choose at most ``most`` indices, spread evenly over ``range(count)``."""
    most = min(count, most)
    return np.arange(most) * count // max(most, 1)
