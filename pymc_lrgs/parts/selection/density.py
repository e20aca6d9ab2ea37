"""The likelihood of points that are in the table only because they were selected.

A point is selected if the measurement of one variable lies beyond a threshold: above it if
``selection.side`` is +1, and below it if -1. For a soft threshold, a further normal error is first
added to the measurement. Its standard deviation is the *probit width*.

With g the measurements of the given covariates, ``selection.given``,

    likelihood = p(g) p(data | selected, g) = p(data) P(selected | data) / P(selected | g),
    P(selected | g) = p(selected, g) / p(g).

Here "data" is all of one point's measurements, including g. So the population describes g as it is
in the table, and only the other variables are corrected for the selection.

p(selected, g) is the likelihood of a censored point, which has the threshold as a limit and g as
its only detections. Two methods have one name: ``selection.log_chance`` is log P(selected | data),
and `SelectionDensity.log_chance` is log P(selected | g).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, padded
from pymc_lrgs.likelihood.density import Condition, Densities, Density, Divisor, Settled, rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.likelihood.rows import Censoring, Rows
from pymc_lrgs.likelihood.simulate import draw_forward, rows_of_covariates
from pymc_lrgs.matrices import Array

if TYPE_CHECKING:
    from pymc_lrgs.parts.selection.part import Selection
    from pymc_lrgs.spec import Spec

# The most by which a curve's quadrature is refined. A grid this many times finer resolves the
# narrowest component that the prior allows, so a finer one would only cost time.
_MOST_REFINEMENT = 10
# Rejection sampling gives up after some 400,000 tries, which bounds the wait for its message.
_MOST_ROUNDS = 200
_TRIES_IN_A_ROUND = 2000


def _censoring(selection: Selection, known: Sequence[int]) -> Censoring:
    """Describe the censored points, which keep the measurements of the ``known`` variables.

    To be selected above a threshold is to have a lower limit, whose side is -1. Hence the sign.
    """
    return Censoring(
        variable=selection.variable,
        limit=selection.limit,
        side=-selection.side,
        known=known,
        probit_width=selection.width,
    )


def censored_rows(spec: Spec) -> Rows:
    """Give the rows for p(selected, g), in which the errors of g are approximated as normal."""
    selection = spec.selection
    assert selection is not None
    return rows_of(spec, replace(_censoring(selection, selection.given), approximate_known=True))


def _distinct_points(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Find the points that have identical rows, and keep the first of each such set.

    Give the indices of the kept points, and for each of the n points its index among the kept.
    """
    table = rows.table
    values = np.nan_to_num(table.values, nan=np.inf)  # NaN would not equal itself
    by_row = np.column_stack([values, table.cov.reshape(table.n, -1), rows.log_weight])
    # (row, point): the indices of each point's rows. A point with fewer rows repeats its last one.
    row_index, _ = padded(rows.first)
    by_point = by_row[row_index.T].reshape(rows.n_points, -1)
    _, first, which_set = np.unique(by_point, axis=0, return_index=True, return_inverse=True)
    # first[which_set] is, for each point, the first point that is identical to it.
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
        if self.spec.relation.closed_form or self.spec.effects.groupings:
            return rows, np.arange(self.spec.table.n)
        # Under a curve each costs a quadrature, so identical ones are computed once. That is
        # valid only without groups, whose effects would differ between them.
        distinct, index = _distinct_points(rows)
        return rows.of_points(distinct), index

    @cached_property
    def censored(self) -> Divisor:
        """The likelihood p(selected, g), and how many real points share each censored point."""
        rows, index = self._censored_points
        counts = np.bincount(index)
        # Let c points share a quadrature. Its numerical error then enters the log likelihood c
        # times, whereas c independent errors would add up to only sqrt(c) times one of them. To
        # make up for that, the quadrature's step is divided by sqrt(c).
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
        # ``measured`` and ``error_cov`` are the table's data, which a user may have replaced. The
        # censored points have values of their own, so they must not be given ``measured``.
        of_censored = {name: value for name, value in parameters.items() if name != "measured"}
        of_given = dict(of_censored)
        if "error_cov" in parameters:
            # Add (error_cov - table.cov), the change in the table's errors, to the censored points.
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
        """Add log P(selected | data) - log P(selected | g) to the (draw, n) ``logp``."""
        values = parameters.get("measured", self.spec.table.stated_values)
        log_chance_given_data = self.selection.log_chance(values[..., self.selection.variable])
        return logp + log_chance_given_data - self.log_chance(parameters)

    def divisors(self) -> list[Divisor]:
        """List p(selected, g), so that callers can include it in the quadrature and its error."""
        return [self.censored]

    def condition(self) -> Condition | None:
        """Give what p(y | x, selected) = p(x, y) P(selected | x, y) / p(x, selected) needs.

        Here x is all the measured covariates. ``censoring`` describes the denominator, and
        ``log_chance`` is log P(selected | x, y).
        """
        table = self.spec.table
        selection = self.selection
        if not selection.is_on_response(table):
            return None  # a cut on x cancels from that ratio
        return Condition(
            censoring=replace(_censoring(selection, range(table.p)), keep_limits=True),
            log_chance=selection.log_chance(table.stated_values[:, selection.variable]),
        )

    def simulate(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Draw measurements that are selected, in which the given covariates keep their values."""
        # A table has ``raw`` measurements if its normal errors are only an approximation to them.
        if self.spec.table.raw or not self.spec.relation.closed_form:
            return self._draw_until_selected(rng, parameters)
        return self._draw_given_selected(rng, parameters)

    def _draw_given_selected(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Draw directly, for a line with normal errors. The cost does not depend on P(selected).

        1. Draw the true values, given g and that the point was selected.
        2. Draw the measurements, given those two things and the true values.
        """
        table = self.spec.table
        selection = self.selection
        truth = marginal_of(self.spec, censored_rows(self.spec)).draw_truth(rng, parameters)
        is_given = table.detections_of(list(selection.given))
        settled = Settled(is_given, _censoring(selection, selection.given))
        (measured,) = Densities(self.spec).measure(rng, truth.values, settled, parameters)
        return np.where(is_given, table.stated_values, measured)

    def _draw_until_selected(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Sample by rejection. Each round shares its tries among the points not yet selected.

        The number of tries starts at n, and doubles in each round up to _TRIES_IN_A_ROUND. Every
        waiting point gets at least one.
        """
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
