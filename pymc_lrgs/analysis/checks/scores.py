"""Normal scores: each measurement's quantile in its predictive distribution, as a normal deviate.

If the model is right, then at the true parameters, and so at a posterior draw, the scores are
independent standard normals, whatever the errors, limits and selection (Dunn and Smyth 1996).
Replicated data therefore need no simulation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...data.dataset import Dataset, evenly
from ...likelihood.errors.mixture import mixture_with_limit
from ...likelihood.marginal.base import Marginal
from ...likelihood.relations import LinearRelation, Relation
from ...parameters import Values
from ..fit import Fit, batch_size, batches, thinned
from ..relation import FittedFunction, relation_of

_MOST_ROWS = 200_000
# A large sample fixes the parameters well, so a few draws serve.
_LEAST_DRAWS, _MOST_DRAWS, _MOST_SCORES = 8, 48, 200_000


@dataclass(frozen=True, eq=False)
class Scores:
    """Of one variable, in the rows that have a value or a limit."""

    name: str
    dataset: Dataset
    z: np.ndarray  # (draw, row)
    variance: np.ndarray  # (row,): of the predictive distribution, before selection


def _tails(marginal: Marginal, values: Values) -> np.ndarray:
    return np.hstack([marginal.tails(batch) for batch in batches(values, batch_size(marginal))])


def _score(
    rng: np.random.Generator,
    dataset: Dataset,
    relation: Relation,
    values: Values,
    known: list[int],
    j: int,
) -> Scores:
    """Score variable j, given the ``known`` ones."""

    def with_lower_limit(limit: np.ndarray) -> Marginal:
        return relation.marginal(mixture_with_limit(dataset, j, limit, -1, known), dataset.shared)

    marginal, selection = with_lower_limit(dataset.table[:, j]), dataset.selection
    values = thinned(values, int(np.clip(_MOST_SCORES / marginal.size, _LEAST_DRAWS, _MOST_DRAWS)))
    above, below, variance = tails = _tails(marginal, values)
    if selection is not None and selection.variable == j:
        # A soft cut is a sharp one at a random place, which the measurement is known to pass.
        passed, kept = (
            selection.draw_passed_limits(rng, dataset.table[:, j]),
            int(selection.side < 0),
        )
        beyond = tails[kept] / _tails(with_lower_limit(passed), values)[kept].clip(1e-300)
        # A rounded value may equal its limit.
        above, below = (beyond, (1 - beyond).clip(0.25 / dataset.n))[:: selection.side]
    elif (limit := dataset.limits[:, j]).any():
        share = rng.random(above.shape)
        above, below = (
            np.select([limit == -sign, limit == sign], [share * own, 1 - share * other], own)
            for sign, own, other in ((1, above, below), (-1, below, above))
        )
    z = np.sign(below - above) * -special.ndtri(np.minimum(above, below).clip(1e-300))
    return Scores(
        dataset.names[j], dataset, z, variance.mean(axis=0) * relation.scaling.scale[j] ** 2
    )


def _scores(
    dataset: Dataset, relation: Relation, values: Values, wanted: list[tuple[list[int], int]]
) -> list[Scores]:
    """Each entry of ``wanted`` is the variables that are known, and one to score given them."""
    # The seed is fixed, so that a result always gets the same verdict.
    rng, found = np.random.default_rng(0), []
    for known, j in wanted:
        # A limit says something of the rest that these predictions cannot use.
        rows = np.flatnonzero(~dataset.missing[:, j] & ~dataset.limits[:, known].any(axis=1))
        if len(rows := rows[evenly(len(rows), _MOST_ROWS // (1 if relation.linear else 20))]):
            own = {name: a[:, rows] if name == "x_true" else a for name, a in values.items()}
            found.append(_score(rng, dataset.rows(rows), relation, own, known, j))
    return found


def response_scores(fit: Fit) -> list[Scores]:
    """Given the measured covariates, and given the selected response, if that is another.

    Under a bare function they are those of the true responses, given the true covariates.
    """
    dataset, selection, relation = fit.dataset, fit.dataset.selection, relation_of(fit)
    if isinstance(relation, FittedFunction):
        if (quantiles := relation.quantiles(_MOST_DRAWS)) is None:
            return []
        z = special.ndtri(quantiles.clip(1e-300, 1 - 1e-16))
        return [
            Scores(name, dataset, z[..., r], np.ones(dataset.n))
            for r, name in enumerate(dataset.responses)
        ]
    selected = {selection.variable} if selection else set()
    covariates, responses = set(range(dataset.p)), range(dataset.p, dataset.p + dataset.m)
    wanted = [(sorted((covariates | selected) - {j}), j) for j in responses]
    values = relation.values | fit.others("population", "shared_error", "x_true")
    return _scores(dataset, relation.relation, values, wanted)


def covariate_scores(fit: Fit) -> list[Scores]:
    """Of each covariate whose distribution matters to the regression, given those before it."""
    dataset, selection = fit.dataset, fit.dataset.selection
    given = set(range(dataset.p) if selection is None else selection.given)
    idle = [j for j in sorted(given) if dataset.exact[:, j].all()]
    # Once the variable that was cut on is known, selection says nothing more.
    order = idle + sorted(given - set(idle)) + ([selection.variable] if selection else [])
    order += [j for j in range(dataset.p) if j not in order]
    wanted = [(order[:i], j) for i, j in enumerate(order) if j < dataset.p and j not in idle]
    values = fit.others("population", "shared_error")
    if fit.relation.linear:
        values |= fit.relation_values() | fit.others("x_true")
        return _scores(dataset, fit.relation, values, wanted)
    # A curve's grid cannot hold a covariate given a response.
    wanted = [(known, j) for known, j in wanted if max(known, default=0) < dataset.p]
    line = LinearRelation(fit.relation.scaling.of_covariates())
    return _scores(dataset.without_responses(), line, values, wanted)
