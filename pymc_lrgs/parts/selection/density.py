"""The likelihood of points that are in the table only because they were selected.

A point is selected if it passes every cut. A cut keeps the measurements of one variable that lie
beyond a threshold. For a soft cut, a further normal error is first added to the measurement. Its
standard deviation is the *probit width*.

With g the measurements of the given covariates, ``selection.given``,

    likelihood = p(g) p(data | selected, g) = p(data) P(selected | data) / P(selected | g),
    P(selected | g) = p(selected, g) / p(g).

Here "data" is all of one point's measurements, including g. So the population describes g as it is
in the table, and only the other variables are corrected for the selection. In a large table the
factor p(g) is raised to a power alpha < 1, for the reason in `given_power`.

p(selected, g) is the likelihood of a censored point, which has the thresholds as limits and g as
its only detections. For a window it is a signed sum of such likelihoods (corners.py).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.bivariate import LEAST_CHANCE
from pymc_lrgs.likelihood.density import Condition, Densities, Density, Divisor, Settled, rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.likelihood.rows import Censoring, Corner, Rows, log_signed_sum
from pymc_lrgs.likelihood.simulate import draw_forward, rows_of_covariates
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.selection.corners import corners_of
from pymc_lrgs.parts.selection.cut import Cut
from pymc_lrgs.parts.selection.sharing import Sharing, distinct_points, interpolate_in_variance

if TYPE_CHECKING:
    from pymc_lrgs.parts.selection.part import Selection
    from pymc_lrgs.spec import Spec

# The most by which a curve's quadrature is refined. A grid this many times finer resolves the
# narrowest component that the prior allows, so a finer one would only cost time.
_MOST_REFINEMENT = 10
# Rejection sampling gives up after some 400,000 tries, which bounds the wait for its message.
_MOST_ROUNDS = 200
_TRIES_IN_A_ROUND = 2000


def _corners(spec: Spec) -> list[Corner]:
    """Describe the terms of p(selected, g), in which the errors of g are approximated as normal."""
    selection = spec.selection
    assert selection is not None
    return corners_of(selection.active, Censoring(selection.given, approximate_known=True))


def censored_rows(spec: Spec) -> tuple[list[Rows], list[int]]:
    """Give the rows of each term of p(selected, g), and the terms' signs."""
    corners = _corners(spec)
    return [rows_of(spec, corner.censoring) for corner in corners], [c.sign for c in corners]


def _log_chance_given_data(cuts: Sequence[Cut], measured: Array) -> Array:
    """Give log P(passing these cuts | data), from (..., n, d) measurements in the table's units."""
    return sum(cut.log_chance(measured[..., cut.variable]) for cut in cuts)


def _passes(cuts: Sequence[Cut], rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
    """Simulate which of the (..., n, d) measurements pass all of these cuts."""
    return np.all([cut.keeps(rng, measured[..., cut.variable]) for cut in cuts], axis=0)


class SelectionDensity(Density):
    @property
    def selection(self) -> Selection:
        assert self.spec.selection is not None
        return self.spec.selection

    @cached_property
    def _censored_points(self) -> tuple[list[Rows], list[int], Sharing]:
        """The terms, their signs, and how the real points share their censored points."""
        spec = self.spec
        # Under a curve each costs a quadrature, so they are shared. That is valid only without
        # groups, whose effects would differ between them.
        may_share = not (spec.relation.closed_form or spec.effects.groupings)
        if may_share and (interpolated := interpolate_in_variance(spec)):
            at_nodes, sharing = interpolated
            return *censored_rows(at_nodes), sharing
        terms, signs = censored_rows(spec)
        if not may_share:
            return terms, signs, Sharing(counts=np.ones(spec.table.n))
        distinct, sharing = distinct_points(terms)
        return [rows.of_points(distinct) for rows in terms], signs, sharing

    @cached_property
    def censored(self) -> Divisor:
        """The likelihood p(selected, g), and how many real points share each censored point."""
        terms, signs, sharing = self._censored_points
        # Let c points share a quadrature. Its numerical error then enters the log likelihood c
        # times, whereas c independent errors would add up to only sqrt(c) times one of them. To
        # make up for that, the quadrature's step is divided by sqrt(c).
        finer = np.sqrt(abs(sharing.counts)).clip(1, _MOST_REFINEMENT)
        marginals = [marginal_of(self.spec, rows, finer=finer) for rows in terms]
        return Divisor(marginals, signs, sharing.counts)

    @cached_property
    def given(self) -> Marginal:
        """The likelihood p(g)."""
        rows = rows_of_covariates(self.spec.table, self.selection.given)
        return marginal_of(self.spec.without_responses(), rows)

    @cached_property
    def _power(self) -> float:
        return self.selection.power_of_given(self.spec)

    def log_divisor(self, parameters: Parameters) -> Array:
        """Give each point's log P(selected | g) + (1 - alpha) log p(g), as (draw, n)."""
        table = self.spec.table
        marginals, signs, _ = self.censored
        _, _, sharing = self._censored_points

        # ``measured`` and ``error_cov`` are the table's data, which a user may have replaced. The
        # censored points have values of their own, so they must not be given ``measured``.
        of_given = {name: value for name, value in parameters.items() if name != "measured"}
        terms = []
        for censored in marginals:
            of_censored = dict(of_given)
            if "error_cov" in parameters:
                # Add (error_cov - table.cov), the change in the table's errors.
                of_censored["error_cov"] = parameters["error_cov"] + (
                    censored.table.cov - table.cov
                )
            terms.append(censored.over_all_limits(of_censored))
        if "error_cov" in parameters:
            of_given["error_cov"] = parameters["error_cov"][..., : table.p, : table.p]

        log_joint = sharing.by_point(log_signed_sum(signs, terms))
        log_given = self.given.log_likelihood(of_given) if self.selection.given else 0.0
        if self.spec.relation.closed_form and len(self.selection.variables) == 2:
            log_joint = backend(log_joint).logaddexp(log_joint, np.log(LEAST_CHANCE) + log_given)
        return log_joint - self._power * log_given

    def with_factor(self, logp: Array, parameters: Parameters) -> Array:
        """Add log P(selected | data) - log P(selected | g) to the (draw, n) ``logp``."""
        values = parameters.get("measured", self.spec.table.stated_values)
        log_chance_given_data = _log_chance_given_data(self.selection.active, values)
        return logp + log_chance_given_data - self.log_divisor(parameters)

    def divisors(self) -> list[Divisor]:
        """List p(selected, g), so that callers can include it in the quadrature and its error."""
        return [self.censored]

    def condition(self) -> Condition | None:
        """Give what p(y | x, selected) = p(x, y) P(selected | x, y) / p(x, selected) needs.

        Here x is all the measured covariates. A cut on x cancels from that ratio.
        """
        table = self.spec.table
        cuts = [cut for cut in self.selection.cuts if cut.variable >= table.p]
        if not cuts:
            return None
        given_x = Censoring(known=range(table.p), keep_limits=True)
        (first,) = corners_of(cuts[:1], given_x)
        return Condition(
            corners=corners_of(cuts, given_x),
            log_chance=_log_chance_given_data(cuts, table.stated_values),
            censoring=first.censoring,
            passes_rest=partial(_passes, cuts[1:]) if cuts[1:] else None,
        )

    def simulate(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Draw measurements that are selected, in which the given covariates keep their values."""
        # A table has ``raw`` measurements if its normal errors are only an approximation to them.
        is_normal = self.spec.relation.closed_form and not self.spec.table.raw
        if is_normal and len(self.selection.active) == 1:
            return self._draw_given_selected(rng, parameters)
        return self._draw_until_selected(rng, parameters)

    def _draw_given_selected(self, rng: np.random.Generator, parameters: Parameters) -> np.ndarray:
        """Draw directly, for one cut on a line with normal errors. P(selected) may be tiny.

        1. Draw the true values, given g and that the point was selected.
        2. Draw the measurements, given those two things and the true values.
        """
        table = self.spec.table
        selection = self.selection
        ((_, censoring),) = _corners(self.spec)
        truth = marginal_of(self.spec, rows_of(self.spec, censoring)).draw_truth(rng, parameters)
        is_given = table.detections_of(list(selection.given))
        settled = Settled(is_given, censoring)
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
            passed = _passes(selection.of_points(points).active, rng, drawn)
            measured[points[passed]] = drawn[passed]
            waiting = np.setdiff1d(waiting, points[passed])
            if not len(waiting):
                return measured
        raise RuntimeError(
            f"Cannot simulate row {waiting[0]}: under these parameters next to nothing passes its "
            "selection. Draw from the posterior, or use narrower priors."
        )
