"""The likelihood of points that are in the table only because they were selected.

With g the measured covariates that the selection is given,

    p(data | selected) = p(data) P(selected | data) / P(selected | g),
    P(selected | g) = p(measurement beyond the threshold, g) / p(g).

The last numerator is the likelihood of a censored point, which has the threshold as a limit and g
as its only detections. A soft threshold is a sharp one with a further normal error, whose standard
deviation is the probit width.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, padded
from pymc_lrgs.likelihood.density import Condition, Densities, Density, Divisor, rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.likelihood.rows import Censoring, Rows
from pymc_lrgs.likelihood.simulate import draw_forward, rows_of_covariates
from pymc_lrgs.matrices import Array

if TYPE_CHECKING:
    from pymc_lrgs.parts.selection.part import Selection
    from pymc_lrgs.spec import Spec

# A grid this many times finer resolves the narrowest component that the prior allows.
_MOST_REFINEMENT = 10
# Rejection sampling gives up after some 400,000 tries, which bounds the wait for its message.
_MOST_ROUNDS = 200
_TRIES_IN_A_ROUND = 2000


def _censoring(selection: Selection, known: Sequence[int]) -> Censoring:
    """Make the threshold a limit. To keep what lies above it is to have a lower limit."""
    return Censoring(
        variable=selection.variable,
        limit=selection.limit,
        side=-selection.side,
        known=known,
        probit_width=selection.width,
    )


def censored_rows(spec: Spec) -> Rows:
    """Give points of which all that is known is their given covariates, and that they passed."""
    selection = spec.selection
    assert selection is not None
    return rows_of(spec, replace(_censoring(selection, selection.given), approximate_known=True))


def _distinct_points(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Find the first of each set of points whose rows are the same, and each point's set."""
    table = rows.table
    values = np.nan_to_num(table.values, nan=np.inf)  # NaN would not equal itself
    by_row = np.column_stack([values, table.cov.reshape(table.n, -1), rows.log_weight])
    row_index, _ = padded(rows.first)
    by_point = by_row[row_index.T].reshape(rows.n_points, -1)
    _, first, which_set = np.unique(by_point, axis=0, return_index=True, return_inverse=True)
    # Number the sets in the order of their first points.
    return np.unique(first[which_set], return_inverse=True)


class SelectionDensity(Density):
    @property
    def selection(self) -> Selection:
        assert self.spec.selection is not None
        return self.spec.selection

    @cached_property
    def _censored_points(self) -> tuple[Rows, np.ndarray]:
        """The censored points, and the (n,) index of the one that each real point has."""
        rows = censored_rows(self.spec)
        if self.spec.relation.linear or self.spec.effects.groupings:
            return rows, np.arange(self.spec.table.n)
        # Each costs a quadrature, so like ones are taken once.
        distinct, index = _distinct_points(rows)
        return rows.of_points(distinct), index

    @cached_property
    def censored(self) -> Divisor:
        """The likelihood p(measurement beyond the threshold, g)."""
        rows, index = self._censored_points
        counts = np.bincount(index)
        # A grid's error counts once for each real point, so a grid that many share is made finer.
        finer = np.sqrt(counts).clip(max=_MOST_REFINEMENT)
        return Divisor(marginal_of(self.spec, rows, finer=finer), counts)

    @cached_property
    def given(self) -> Marginal:
        """The likelihood p(g)."""
        rows = rows_of_covariates(self.spec.table, self.selection.given)
        return marginal_of(self.spec.without_responses(), rows)

    def log_chance(self, parameters: Parameters) -> Array:
        """Give each point's log P(selected | g), as (draw, n)."""
        table = self.spec.table
        censored, counts = self.censored
        of_censored = {name: value for name, value in parameters.items() if name != "measured"}
        of_given = dict(of_censored)
        if "error_cov" in parameters:
            # Change the censored points' errors by as much as the table's have been changed.
            of_censored["error_cov"] = parameters["error_cov"] + (censored.table.cov - table.cov)
            of_given["error_cov"] = parameters["error_cov"][..., : table.p, : table.p]

        log_joint = censored.log_likelihood(of_censored)
        if len(counts) < table.n:
            _, index = self._censored_points
            log_joint = log_joint[:, index]
        if not self.selection.given:
            return log_joint
        return log_joint - self.given.log_likelihood(of_given)

    def with_factor(self, logp: Array, parameters: Parameters) -> Array:
        """Multiply by P(selected | data) / P(selected | g)."""
        values = parameters.get("measured", self.spec.table.stated_values)
        log_chance_given_data = self.selection.log_chance(values[..., self.selection.variable])
        return logp + log_chance_given_data - self.log_chance(parameters)

    def divisors(self) -> list[Divisor]:
        return [self.censored]

    def condition(self) -> Condition | None:
        table = self.spec.table
        selection = self.selection
        if not selection.is_on_response(table):
            return None  # given the measured covariates, it says nothing more
        return Condition(
            censoring=replace(_censoring(selection, range(table.p)), keep_limits=True),
            log_chance=selection.log_chance(table.stated_values[:, selection.variable]),
        )

    def simulate(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Draw measurements that are selected, in which the given covariates keep their values."""
        if self.spec.table.raw or not self.spec.relation.linear:
            return self._draw_until_selected(rng, parameters)
        return self._draw_given_selected(rng, parameters)

    def _draw_given_selected(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Draw the censored points' true values, and measure them. Rare selection costs no more."""
        table = self.spec.table
        rows = censored_rows(self.spec)
        truth = marginal_of(self.spec, rows).draw_truth(rng, parameters)
        settled = replace(rows.table, values=truth.measured[0])
        measured = Densities(self.spec).measure(rng, truth.values[0], settled, parameters)
        is_given = table.detections_of(list(self.selection.given))
        return np.where(is_given, table.stated_values, measured)

    def _draw_until_selected(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Sample by rejection. The points that are left get twice the tries in each round."""
        table = self.spec.table
        selection = self.selection
        measured = np.empty(table.values.shape)
        waiting = np.arange(table.n)
        for round_number in range(_MOST_ROUNDS):
            tries = min(table.n * 2**round_number, _TRIES_IN_A_ROUND)
            points = np.resize(waiting, max(len(waiting), tries))
            drawn = draw_forward(rng, self.spec.of_points(points), parameters, selection.given)
            passed = selection.of_points(points).keeps(rng, drawn[:, selection.variable])
            measured[points[passed]] = drawn[passed]
            waiting = np.setdiff1d(waiting, points[passed])
            if not len(waiting):
                return measured
        raise RuntimeError(
            f"Cannot simulate row {waiting[0]}: under these parameters next to nothing passes its "
            "selection. Draw from the posterior, or use narrower priors."
        )
