"""Simulate new measurements of a dataset's points, for one draw of the parameters."""

from dataclasses import replace

import numpy as np

from ..data.dataset import Dataset
from .algebra import Parameters
from .gaussian import draw_normal, solve_seen
from .marginal.line import LineMarginal
from .relations.base import Relation
from .selection.chance import given_points, passing_points

_ROUNDS, _TRIES_A_ROUND = 200, 2000


def _measure(
    rng: np.random.Generator, dataset: Dataset, truth: np.ndarray, known: Dataset | None
) -> np.ndarray:
    """Add errors to true values (n, d), and give the measurements in the table's units.

    ``known`` holds measurements that are already settled, perhaps with a further error.
    """
    noise = draw_normal(rng, dataset.cov, (dataset.n,))
    if known is not None:
        further = draw_normal(rng, known.cov - dataset.only(~known.missing).cov, (dataset.n,))
        pull = solve_seen(known.cov, known.values - truth - noise - further, ~known.missing)
        noise += (dataset.cov @ pull[..., None])[..., 0]
    measured = truth + noise
    if dataset.raw:
        deviates = -noise / np.where(dataset.errors > 0, dataset.errors, 1.0)
        parts = zip(dataset.raw.forms, dataset.in_table_units(truth).T, deviates.T, strict=True)
        measured = np.column_stack([form.measure(*own) for form, *own in parts])
    return np.where(dataset.detections_of(dataset.given), dataset.table, measured)


def _draw_unselected(
    rng: np.random.Generator, dataset: Dataset, relation: Relation, parameters: Parameters
) -> np.ndarray:
    """Draw the true covariates, then the true responses, then the measurements."""
    # A flat population has no draws, so under one the measured covariates stand for the true.
    truth = parameters.get("x_true", dataset.values[None, :, : dataset.p])
    if "population_mean" in parameters:
        marginal = LineMarginal(given_points(dataset), relation.scaling.of_covariates(), None)
        truth = marginal.draw_truth(rng, parameters).values
    if dataset.m:
        truth = np.dstack([truth, relation.draw_responses(rng, truth, parameters)])
    if dataset.shared:
        truth = truth + np.tensordot(parameters["shared_error"], dataset.shared.shifts, 1)
    known = dataset.only(dataset.detections_of(dataset.given)) if dataset.given else None
    return _measure(rng, dataset, truth[0], known)


def _draw_until_selected(
    rng: np.random.Generator, dataset: Dataset, relation: Relation, parameters: Parameters
) -> np.ndarray:
    """Draw the points that have not yet passed again, ever more often in each round."""
    found, left = np.empty(dataset.values.shape), np.arange(dataset.n)
    for attempt in range(_ROUNDS):
        rows = np.resize(left, max(len(left), min(dataset.n << attempt, _TRIES_A_ROUND)))
        trial = dataset.rows(rows)
        drawn, selection = _draw_unselected(rng, trial, relation, parameters), trial.selection
        assert selection is not None
        passed = selection.keeps(rng, drawn[:, selection.variable])
        found[rows[passed]] = drawn[passed]
        if not len(left := np.setdiff1d(left, rows[passed])):
            return found
    raise RuntimeError(
        f"Cannot simulate row {left[0]}: under these parameters next to nothing passes its "
        "selection. Draw from the posterior, or use narrower priors."
    )


def draw_measurements(
    rng: np.random.Generator, dataset: Dataset, relation: Relation, parameters: Parameters
) -> np.ndarray:
    """Draw new values for every entry, gaps and limits included, in the table's units.

    They obey the selection, and the covariates that it is given keep their values. The parameters
    have a leading axis of one draw.
    """
    if dataset.selection is None:
        return _draw_unselected(rng, dataset, relation, parameters)
    if dataset.raw or not relation.linear:
        return _draw_until_selected(rng, dataset, relation, parameters)
    # Here the true values can be drawn given that they pass, however rare that is.
    passing = passing_points(dataset)
    truth = relation.marginal(passing).draw_truth(rng, parameters)
    return _measure(rng, dataset, truth.values[0], replace(passing.rows, values=truth.measured[0]))
