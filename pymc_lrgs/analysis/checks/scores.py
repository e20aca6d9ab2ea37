"""Normal scores: each measurement's quantile in its predictive distribution, as a normal deviate.

If the model is right, then at the true parameters, and so at a posterior draw, the scores are
independent standard normals, whatever the errors, limits and selection (Dunn and Smyth 1996).
Replicated data therefore need no simulation.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ...data.dataset import Dataset, evenly
from ...likelihood.errors.mixture import mixture_with_limit
from ...likelihood.marginal.base import Marginal
from ...likelihood.relations import LinearRelation, Relation
from ...parameters import BETWEEN_POINTS, OF_ERRORS, Values
from ..fit import Fit, batches, thinned
from ..relation import FittedFunction, fitted_relation
from .drawn import unscored_variables

_MOST_ROWS = 200_000
# A large dataset fixes the parameters well, so a few draws serve.
_LEAST_DRAWS, _MOST_DRAWS, _MOST_SCORES = 8, 48, 200_000


class Scores(NamedTuple):
    """The normal scores of one variable, in the rows that have a value or a limit."""

    name: str
    dataset: Dataset
    z: np.ndarray  # (draw, row)
    variance: np.ndarray  # (row,): of the predictive distribution, before selection


def _tails(marginal: Marginal, values: Values) -> np.ndarray:
    """Give the chances above and below each row's limit and the variance, as (3, draw, row)."""
    return np.hstack([marginal.tails(batch) for batch in batches(values, marginal)])


def _score(
    rng: Generator, dataset: Dataset, relation: Relation, values: Values, known: list[int], j: int
) -> Scores:
    """Score variable j, given the ``known`` ones."""

    def with_lower_limit(limit: np.ndarray) -> Marginal:
        return relation.marginal(mixture_with_limit(dataset, j, limit, -1, known), dataset)

    marginal, selection = with_lower_limit(dataset.table[:, j]), dataset.selection
    values = thinned(values, int(np.clip(_MOST_SCORES / marginal.size, _LEAST_DRAWS, _MOST_DRAWS)))
    above, below, variance = tails = _tails(marginal, values)
    if selection is not None and selection.variable == j:
        # A soft cut is a sharp one at a random place, which the measurement is known to pass.
        passed = selection.draw_passed_limits(rng, dataset.table[:, j])
        kept = int(selection.side < 0)
        beyond = tails[kept] / _tails(with_lower_limit(passed), values)[kept].clip(1e-300)
        # A rounded value may equal its limit.
        above, below = (beyond, (1 - beyond).clip(0.25 / dataset.n))[:: selection.side]
    elif (limit := dataset.limits[:, j]).any():
        # A limit gets a uniformly random quantile within the tail that it allows.
        share = rng.random(above.shape)
        above, below = (
            np.select([limit == -sign, limit == sign], [share * tail, 1 - share * other], tail)
            for sign, tail, other in ((1, above, below), (-1, below, above))
        )
    z = np.sign(below - above) * -special.ndtri(np.minimum(above, below).clip(1e-300))
    variance = variance.mean(axis=0) * relation.scaling.scale[j] ** 2
    return Scores(dataset.names[j], dataset, z, variance)


def _scores(
    dataset: Dataset, relation: Relation, values: Values, wanted: list[tuple[list[int], int]]
) -> list[Scores]:
    """Score variables. Each entry of ``wanted`` is those that are known, and the one to score."""
    # The seed is fixed, so that a result always gets the same verdict.
    rng, scores = np.random.default_rng(0), []
    unscored = unscored_variables(dataset)
    for known, j in wanted:
        if j in unscored:
            continue
        # A limit says something of the rest that these predictions cannot use.
        rows = np.flatnonzero(~dataset.missing[:, j] & ~dataset.limits[:, known].any(axis=1))
        if len(rows := rows[evenly(len(rows), _MOST_ROWS // (1 if relation.linear else 20))]):
            part = {name: a[:, rows] if name == "x_true" else a for name, a in values.items()}
            scores.append(_score(rng, dataset.rows(rows), relation, part, known, j))
    return scores


def response_scores(fit: Fit) -> list[Scores]:
    """Score each response, given the measured covariates and any other that was selected on.

    Under a bare function the true responses are scored, given the true covariates.
    """
    dataset, selection, relation = fit.dataset, fit.dataset.selection, fitted_relation(fit)
    if isinstance(relation, FittedFunction):
        if (quantiles := relation.quantiles(_MOST_DRAWS)) is None:
            return []
        z, variance = special.ndtri(quantiles.clip(1e-300, 1 - 1e-16)), np.ones(dataset.n)
        return [Scores(y, dataset, z[..., r], variance) for r, y in enumerate(dataset.responses)]
    selected = {selection.variable} if selection else set()
    covariates, responses = set(range(dataset.p)), range(dataset.p, dataset.p + dataset.m)
    wanted = [(sorted((covariates | selected) - {j}), j) for j in responses]
    values = relation.values | fit.draws_by_prefix(
        "population", *BETWEEN_POINTS, "x_true", *OF_ERRORS
    )
    return _scores(dataset, relation.relation, values, wanted)


def covariate_scores(fit: Fit) -> list[Scores]:
    """Score each covariate whose distribution matters to the fit, given those before it."""
    dataset, selection = fit.dataset, fit.dataset.selection
    given = set(range(dataset.p) if selection is None else selection.given)
    exact = [j for j in sorted(given) if dataset.exact[:, j].all()]
    # Once the variable that was selected on is known, selection says nothing more.
    order = exact + sorted(given - set(exact)) + ([selection.variable] if selection else [])
    order += [j for j in range(dataset.p) if j not in order]
    wanted = [(order[:i], j) for i, j in enumerate(order) if j < dataset.p and j not in exact]
    wanted = [(known, j) for known, j in wanted if j not in dataset.once]
    values = fit.draws_by_prefix("population", *BETWEEN_POINTS, *OF_ERRORS)
    if fit.relation.linear:
        values |= fit.relation_draws() | fit.draws_by_prefix("x_true")
        return _scores(dataset, fit.relation, values, wanted)
    # A curve's grid cannot hold a covariate given a response.
    wanted = [(known, j) for known, j in wanted if max(known, default=0) < dataset.p]
    line = LinearRelation(fit.relation.scaling.of_covariates())
    return _scores(dataset.without_responses(), line, values, wanted)
