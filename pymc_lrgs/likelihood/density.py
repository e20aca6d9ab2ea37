"""What the parts of a model contribute to its likelihood and to simulated measurements.

Given the parameters the points are independent, and a point's likelihood is

    (the parts' factors) * sum over rows, components and scatter components of a normal density.

`Density` lists what one part may say about that, and `Densities` asks all the parts of a model.
Parameters always have a leading axis of draws. A row r is one term w_r N(v_r | true values, M_r) of
a point's error likelihood. A method returns None, or its input, if the part has nothing to say.
Exactly one part answers each of ``rows``, ``scatter`` and ``measure``.

A `Censoring` asks for censored points in place of the table's own. It says which variables become
limits, and which others keep their measurements. The remaining variables are missing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.rows import Censoring, Corner, Rows
from pymc_lrgs.likelihood.scatter import ScatterComponents
from pymc_lrgs.matrices import Array

if TYPE_CHECKING:
    from pymc_lrgs.likelihood.marginal.base import Marginal
    from pymc_lrgs.spec import Spec

_Answer = TypeVar("_Answer")


class RowErrors(NamedTuple):
    """The rows' normal terms under some parameters, in the units of the fit."""

    values: Array  # (draw, row, variable): v_r
    cov: Array  # (draw, row, variable, variable): M_r
    log_factor: Array = None  # (draw, row): added to log w_r


class Condition(NamedTuple):
    """An event S that depends on a point's measured responses y, and put it in the table.

    With x the measured covariates, p(y | x, S) = p(x, y) P(S | x, y) / p(x, S).
    """

    corners: list[Corner]  # censored points, the signed sum of whose likelihoods is p(x, S)
    log_chance: Array  # (n,): log P(S | x, y)
    # For simulation, S is split in two. The first part is one limit, given which y can be drawn.
    censoring: Censoring
    # The rest, if any, is a test of (draw, n, d) measurements, which marks those that pass.
    passes_rest: Callable[[np.random.Generator, np.ndarray], np.ndarray] | None


class Settled(NamedTuple):
    """What is known of the measurements that are about to be simulated."""

    kept: np.ndarray  # (n, d): the table's detections and limits that they must agree with
    censoring: Censoring | None = None  # a limit that one more variable must pass
    approximate: bool = False  # take the errors of the kept values as normal in fit units


class Divisor(NamedTuple):
    """The denominator of a part's factor, where it is itself the likelihood of some points."""

    # It is a signed sum of these likelihoods, in which the true values are integrated out.
    marginals: list[Marginal]
    signs: list[int]
    counts: np.ndarray  # for each of their points, how many of the table's points it divides


class Density:
    """One part's contribution. A subclass overrides what concerns it, and is cheap to construct."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    # The terms of the sum.

    def rows(self, censoring: Censoring | None) -> Rows | None:
        """Write the errors of the table's points, or of censored ones, as normal terms."""
        return None

    def row_errors(self, rows: Rows, errors: RowErrors, parameters: Parameters) -> RowErrors:
        """Give ``errors`` after this part's parameters, such as ``error_scale``, act on it."""
        return errors

    def scatter(self, parameters: Parameters, factor: Array) -> ScatterComponents | None:
        """Give the intrinsic scatter, as a mixture of normals in fit units.

        Any ``factor`` (draw, row, component, m) multiplies the core's standard deviations. For a
        curve, the "components" are the nodes of the quadrature.
        """
        return None

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions | None:
        """Give what the part's random effects add to these points, as (draw, point, ...).

        ``points`` holds the indices 0 to n - 1 in order, and may repeat them.
        """
        return None

    # What lies outside the sum.

    def with_factor(self, logp: Array, parameters: Parameters) -> Array:
        """Add the logarithm of the part's factor to the points' (draw, n) log likelihoods."""
        return logp

    def divisors(self) -> list[Divisor]:
        """List the denominators of that factor that depend on the relation.

        `with_factor` has already divided by them. Callers need them for a curve's quadrature.
        """
        return []

    def condition(self) -> Condition | None:
        """Give what is known of a point's responses merely from its being in the table."""
        return None

    def reports(self, marginal: Marginal, parameters: Parameters) -> dict[str, Array]:
        """Give quantities for the posterior to record, by name."""
        return {}

    # Simulation. True values are in fit units, and measurements in the table's units.

    def measure(
        self, rng: np.random.Generator, truth: np.ndarray, settled: Settled, parameters: Parameters
    ) -> np.ndarray | None:
        """Draw measurements of the (draw, n, d) true values ``truth``, given what is ``settled``.

        The entries that are detections among ``settled.kept`` are for the caller to discard.
        """
        return None

    def tie(self, measured: np.ndarray) -> np.ndarray:
        """Where several points share one of the (n, d) measurements, copy one value to them all."""
        return measured

    def simulate(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray | None:
        """Draw all (n, d) measurements for one draw, or give None to accept the default.

        The default draws covariates, responses and errors in turn, and keeps every point.
        """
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
        """Give the rows of the table's points, or of censored ones."""
        return _required(density.rows(censoring) for density in self)

    def row_errors(self, rows: Rows, parameters: Parameters) -> RowErrors:
        """Give v_r and M_r, after each part in turn has changed them.

        They start as the table's. If the parameters include the model's data, ``measured`` and
        ``error_cov``, which a user may have replaced, they start as those.
        """
        errors = RowErrors(
            values=parameters.get("measured", rows.table.values[None]),
            cov=parameters.get("error_cov", rows.table.cov[None]),
        )
        for density in self:
            errors = density.row_errors(rows, errors, parameters)
        return errors

    def scatter(self, parameters: Parameters, factor: Array = None) -> ScatterComponents:
        """Give the intrinsic scatter, from the one part that describes it."""
        return _required(density.scatter(parameters, factor) for density in self)

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        """Sum what all the parts add to these points."""
        answers = (density.additions(parameters, points) for density in self)
        return sum((answer for answer in answers if answer is not None), start=Additions())

    def measure(
        self, rng: np.random.Generator, truth: np.ndarray, settled: Settled, parameters: Parameters
    ) -> np.ndarray:
        """Draw measurements, from the one part that describes the errors."""
        return _required(density.measure(rng, truth, settled, parameters) for density in self)


def rows_of(spec: Spec, censoring: Censoring | None = None) -> Rows:
    """Write the errors of a model's points, or of censored ones, as normal terms."""
    return Densities(spec).rows(censoring)
