"""Simulate each point's measured responses y, given its measured covariates x.

The draws follow p(y | x, S, theta), whose logarithm is the point's score in ``pointwise``. Here
theta is a posterior draw of the parameters, and S is any `Condition` that put the point in the
table. A limit on a covariate is part of x.

1. Draw the true values given x and S. Without an S, the true covariates come from the model of the
   covariates alone, and the true responses from the relation.
2. Draw the measurements given the true values, x and S. The errors may be correlated, so x still
   matters.

Step 1 can condition directly on one limit of each point, and S counts as one. Any other limits on
its covariates are *postponed*: they are imposed by rejection.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_lrgs.fitted.fit import Fit, at_points, sized_batches
from pymc_lrgs.fitted.pointwise import draws_of_theta
from pymc_lrgs.fitted.relation import FittedRelation, fitted_relation
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.likelihood.density import Condition, Densities, Settled, first_answer
from pymc_lrgs.likelihood.rows import Censoring
from pymc_lrgs.parameters import Values
from pymc_lrgs.results.true_values import draw_points, draw_true_values
from pymc_lrgs.spec import Spec

# Rejection gives up after some 10 million tries, which bounds the wait for its message.
_MOST_ROUNDS = 100
_TRIES_IN_A_ROUND = 100_000
_POINTS_AT_ONCE = 100  # more would waste tries, and fewer would waste time on setting up
# Each unseen measurement takes one of this many draws of a chain, which span the posterior well.
_DRAWS_FOR_UNSEEN = 25

# Arrays (draw, n, k) whose columns together are the d variables. To join them whole would be slow.
TrueValues = list[np.ndarray]


# Takes some points' indices, the parameters at those points, and the number of draws. It gives
# (draw, point, ...) proposals, and marks those that are accepted.
Proposer = Callable[[np.ndarray, Values, int], tuple[np.ndarray, np.ndarray]]


def _condition(spec: Spec) -> Condition | None:
    """Describe S, if there is an S."""
    return first_answer(density.condition() for density in Densities(spec))


def _censoring(spec: Spec) -> Censoring | None:
    """Describe the limit that S amounts to, or the first of several."""
    condition = _condition(spec)
    return None if condition is None else condition.censoring


def _known(spec: Spec, variables: range) -> np.ndarray:
    """Mark the (n, d) detections and limits of those of the variables that each point measures."""
    return ~spec.table.missing & spec.table.marking(set(variables) & set(spec.per_point_variables))


def _measure(
    rng: np.random.Generator, spec: Spec, truth: TrueValues, settled: Settled, theta: Values
) -> Iterator[tuple[slice, np.ndarray]]:
    """Step 2: give each batch of draws, with its (draw, n, d) measurements."""
    densities = Densities(spec)
    points = np.arange(spec.table.n)
    for draws, batch in sized_batches(theta, spec.table.n):
        # The variables are outermost in memory, as the errors' are, so that inner loops are long.
        by_variable = np.concatenate([np.moveaxis(columns[draws], -1, 0) for columns in truth])
        joined = np.moveaxis(by_variable, 0, -1)
        shifted = densities.additions(batch, points).as_measured(joined)
        yield draws, densities.measure(rng, shifted, settled, batch)


def _measure_all(
    rng: np.random.Generator, spec: Spec, truth: np.ndarray, settled: Settled, theta: Values
) -> np.ndarray:
    """Give the measurements of (draw, n, d) true values, in one array."""
    return np.vstack([measured for _, measured in _measure(rng, spec, [truth], settled, theta)])


def _replace_by_rejection(
    drawn: np.ndarray, waiting: np.ndarray, theta: Values, propose: Proposer, why: str
) -> None:
    """Replace the (draw, n) ``waiting`` entries of ``drawn`` by proposals that are accepted.

    Each round takes the waiting points in blocks, with those that wait about equally often in one.
    A block is tried at the draws in which any of its points waits. Those draws are repeated, twice
    as often in each round, up to _TRIES_IN_A_ROUND. ``why`` ends the message of a failure.
    """
    waiting = waiting.copy()
    for round_number in range(_MOST_ROUNDS):
        points = np.flatnonzero(waiting.any(axis=0))
        if not len(points):
            return
        n_blocks = math.ceil(len(points) / _POINTS_AT_ONCE)
        by_need = points[np.argsort(waiting[:, points].sum(axis=0), kind="stable")]
        for block in np.array_split(by_need, n_blocks):
            some = np.sort(block)
            draws = np.flatnonzero(waiting[:, some].any(axis=1))
            most_repeats = max(1, _TRIES_IN_A_ROUND // (len(draws) * len(some)))
            draws = np.repeat(draws, min(2**round_number, most_repeats))
            tried = {name: values[draws] for name, values in at_points(theta, some).items()}
            proposed, accepted = propose(some, tried, len(draws))
            attempt, place = np.nonzero(accepted & waiting[np.ix_(draws, some)])
            drawn[draws[attempt], some[place]] = proposed[attempt, place]
            waiting[draws[attempt], some[place]] = False
    if waiting.any():
        raise ValueError(
            f"idata: row {waiting.any(axis=0).argmax()} cannot be simulated, since next to no "
            f"object of the fitted population {why}, or fit without the row."
        )


def _meet_limits(
    rng: np.random.Generator, spec: Spec, theta: Values, truth: np.ndarray, postponed: np.ndarray
) -> None:
    """Redraw ``truth`` at the points that have (n, d) ``postponed`` limits, until those hold."""
    table = spec.table
    relaxed = replace(spec, table=table.without_limits(postponed))

    def propose(points: np.ndarray, tried: Values, n_draws: int) -> tuple[np.ndarray, np.ndarray]:
        some = relaxed.of_points(points)
        censoring = _censoring(some)
        proposed = draw_points(rng, some, tried, n_draws, censoring).values
        settled = Settled(_known(some, range(table.p)), censoring)
        measured = _measure_all(rng, spec.of_points(points), proposed, settled, tried)
        margin = table.limits[points] * (table.stated_values[points] - measured)
        return proposed, ((margin >= 0) | ~postponed[points]).all(axis=2)

    waiting = np.tile(postponed.any(axis=1), (len(truth), 1))
    _replace_by_rejection(truth, waiting, theta, propose, "has its limits on x. Check those limits")


def _draw_given_x(
    rng: np.random.Generator, n_draws: int, spec: Spec, theta: Values, censoring: Censoring | None
) -> np.ndarray:
    """Draw the true values of ``spec``, which is the fit's model or that of its covariates."""
    table = spec.table
    limits = _known(spec, range(table.p)) & (table.limits != 0)
    postponed = limits if censoring else limits & (limits.cumsum(axis=1) > 1)
    relaxed = replace(spec, table=table.without_limits(postponed)) if postponed.any() else spec
    truth = draw_points(rng, relaxed, theta, n_draws, censoring).values
    if postponed.any():
        _meet_limits(rng, spec, theta, truth, postponed)
    return truth


def _draw_truth(
    rng: np.random.Generator, fitted: FittedRelation, theta: Values, censoring: Censoring | None
) -> TrueValues:
    """Step 1: give the true covariates and the true responses, in fit units."""
    fit = fitted.fit
    spec = fitted.spec
    table = spec.table
    if censoring is not None:
        return np.dsplit(_draw_given_x(rng, fit.n_draws, spec, theta, censoring), [table.p])
    if spec.exact[:, : table.p].all():
        x = np.broadcast_to(table.values[:, : table.p], (fit.n_draws, table.n, table.p))
    else:
        draw_x = partial(
            _draw_given_x, rng, fit.n_draws, spec.without_responses(), theta, censoring=None
        )
        x = fitted.within_domain(draw_x)
    additions = Densities(spec).additions(theta, np.arange(table.n))
    return [x, fitted.draw(rng, x, additions)]


def _meet_condition(
    rng: np.random.Generator, spec: Spec, theta: Values, y: np.ndarray, passes: np.ndarray
) -> None:
    """Redraw the (draw, n, m) responses that fail the rest of S, until they pass it."""
    p = spec.table.p

    def propose(points: np.ndarray, tried: Values, n_draws: int) -> tuple[np.ndarray, np.ndarray]:
        some = spec.of_points(points)
        condition = _condition(some)
        assert condition is not None
        assert condition.passes_rest is not None
        truth = _draw_given_x(rng, n_draws, some, tried, condition.censoring)
        settled = Settled(_known(some, range(p)), condition.censoring)
        measured = _measure_all(rng, some, truth, settled, tried)
        return measured[..., p:], condition.passes_rest(rng, measured)

    why = "with its x passes all the cuts. Check its limits"
    _replace_by_rejection(y, ~passes, theta, propose, why)


def replicate_responses(rng: np.random.Generator, fit: Fit) -> np.ndarray:
    """Draw from p(y | x, S, theta), as (draw, n, m) in the table's units.

    A response that is a limit is replicated as the measurement behind it, on either side. A missing
    one has no error, and so is replicated as its true value.
    """
    fitted = fitted_relation(fit)
    spec = fitted.spec
    theta = draws_of_theta(fit, fitted)
    censoring = _censoring(spec)
    x, y = _draw_truth(rng, fitted, theta, censoring)
    settled = Settled(_known(spec, range(spec.table.p)), censoring)
    condition = _condition(spec)
    passes = np.ones(y.shape[:2], bool)
    for draws, measured in _measure(rng, spec, [x, y], settled, theta):
        y[draws] = measured[..., spec.table.p :]  # in place of the true values, to save memory
        if condition and condition.passes_rest:
            passes[draws] = condition.passes_rest(rng, measured)
    if not passes.all():
        _meet_condition(rng, spec, theta, y, passes)
    return y


def completed_responses(rng: np.random.Generator, fit: Fit) -> np.ndarray:
    """Give the (n, m) measured responses, with a simulated one for each limit and each gap.

    That is a draw given all the data, so it lies beyond its limit. If the model is right, the
    completed responses are distributed as the replicates are. Each point takes a posterior draw of
    its own.
    """
    table = fit.table
    responses = np.s_[:, table.p :]
    if table.detected[responses].all():
        return table.stated_values[responses].copy()
    _, length = fit.shape
    few = replace(fit, posterior=fit.posterior.isel(draw=evenly(length, _DRAWS_FOR_UNSEEN)))
    truth, _ = draw_true_values(rng, few)
    settled = Settled(_known(fit.spec, range(table.p + table.m)))
    measured = _measure_all(rng, fit.spec, truth, settled, few.draws_of_parts())
    unseen = measured[rng.integers(few.n_draws, size=table.n), np.arange(table.n)]
    return np.where(table.detected, table.stated_values, unseen)[responses]
