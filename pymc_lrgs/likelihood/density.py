"""What the parts of a model contribute to its likelihood and to simulated measurements.

Given the parameters the points are independent, and a point's likelihood is

    (the parts' factors) * sum over rows, components and scatter components of a normal density.

`Density` lists what one part may say about that, and `Densities` asks all the parts of a model.
Parameters always have a leading axis of draws.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.rows import Censoring, Rows
from pymc_lrgs.likelihood.scatter import ScatterComponents
from pymc_lrgs.matrices import Array

if TYPE_CHECKING:
    from pymc_lrgs.likelihood.marginal.base import Marginal
    from pymc_lrgs.spec import Spec

_Answer = TypeVar("_Answer")


class RowErrors(NamedTuple):
    """The rows' normal terms under some parameters, in the units of the fit."""

    values: Array  # (draw, row, variable)
    cov: Array  # (draw, row, variable, variable)
    log_factor: Array = None  # (draw, row): multiplies the rows' weights


class Condition(NamedTuple):
    """An event concerning a point's responses, without which it would not be in the table."""

    censoring: Censoring  # the event, together with all of the point's measured covariates
    log_chance: Array  # (n,): of the event, given all of the point's measurements


class Divisor(NamedTuple):
    """Likelihoods of further points, by which that of the table is divided."""

    marginal: Marginal
    counts: np.ndarray  # by point of the marginal: how many of the table's points it divides


class Density:
    """One part's contribution. A subclass overrides what concerns it, and is cheap to construct."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    # The terms of the sum.

    def rows(self, censoring: Censoring | None) -> Rows | None:
        """Write the errors of the table's points, or of censored ones, as normal terms."""
        return None

    def row_errors(self, rows: Rows, errors: RowErrors, parameters: Parameters) -> RowErrors:
        """Change those terms as the parameters require."""
        return errors

    def scatter(self, parameters: Parameters, factor: Array) -> ScatterComponents | None:
        """Give the intrinsic scatter. Any ``factor`` (draw, row, component, m) widens it."""
        return None

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions | None:
        """Say what is added to these points. They are the table's in order, some repeated."""
        return None

    # What lies outside the sum.

    def with_factor(self, logp: Array, parameters: Parameters) -> Array:
        """Add the logarithm of the part's factor to the points' (draw, n) log likelihoods."""
        return logp

    def divisors(self) -> list[Divisor]:
        """List the likelihoods in that factor's denominator that depend on the relation."""
        return []

    def condition(self) -> Condition | None:
        """Give what is known of a point's responses merely from its being in the table."""
        return None

    def reports(self, marginal: Marginal, parameters: Parameters) -> dict[str, Array]:
        """Give quantities for the posterior to record, by name."""
        return {}

    # Simulation, for one draw of the parameters. Measurements are (n, d), in the table's units.

    def measure(
        self,
        rng: np.random.Generator,
        truth: np.ndarray,
        settled: Table | None,
        parameters: Parameters,
    ) -> np.ndarray | None:
        """Add errors to (n, d) true values, given any measurements that are ``settled`` already."""
        return None

    def tie(self, measured: np.ndarray) -> np.ndarray:
        """Make equal those entries that are one and the same measurement."""
        return measured

    def simulate(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray | None:
        """Draw all of the measurements, if this part makes a forward draw of them wrong."""
        return None


def first_answer(answers: Iterable[_Answer | None]) -> _Answer | None:
    """Give the first that is not None, if there is one."""
    return next((answer for answer in answers if answer is not None), None)


def _required(answers: Iterable[_Answer | None]) -> _Answer:
    """Give the answer to a question that one part of every model answers."""
    answer = first_answer(answers)
    assert answer is not None
    return answer


class Densities(list[Density]):
    """The densities of a model's parts. Its methods combine their answers."""

    def __init__(self, spec: Spec) -> None:
        densities = (part.density(spec) for part in spec.parts)
        super().__init__(density for density in densities if density is not None)

    def rows(self, censoring: Censoring | None = None) -> Rows:
        return _required(density.rows(censoring) for density in self)

    def row_errors(self, rows: Rows, parameters: Parameters) -> RowErrors:
        """Start from ``measured`` and ``error_cov`` if those are given, and else from the rows."""
        errors = RowErrors(
            values=parameters.get("measured", rows.table.values[None]),
            cov=parameters.get("error_cov", rows.table.cov[None]),
        )
        for density in self:
            errors = density.row_errors(rows, errors, parameters)
        return errors

    def scatter(self, parameters: Parameters, factor: Array = None) -> ScatterComponents:
        return _required(density.scatter(parameters, factor) for density in self)

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        answers = (density.additions(parameters, points) for density in self)
        return sum((answer for answer in answers if answer is not None), start=Additions())

    def measure(
        self,
        rng: np.random.Generator,
        truth: np.ndarray,
        settled: Table | None,
        parameters: Parameters,
    ) -> np.ndarray:
        return _required(density.measure(rng, truth, settled, parameters) for density in self)


def rows_of(spec: Spec, censoring: Censoring | None = None) -> Rows:
    """Write the errors of a model's points, or of censored ones, as normal terms."""
    return Densities(spec).rows(censoring)
