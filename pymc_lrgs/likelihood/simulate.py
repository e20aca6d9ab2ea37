"""Simulate new measurements of a spec's points, for one draw of the parameters."""

from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.gaussian import draw_normal, solve_seen
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import scales_of
from pymc_lrgs.parts.effects.group_effects import Departures, GroupEffects
from pymc_lrgs.parts.effects.shared_effects import log_gains, shared_shifts
from pymc_lrgs.parts.selection.density import given_points, passing_points
from pymc_lrgs.spec import Spec

_ROUNDS, _TRIES_A_ROUND = 200, 2000


def _measure(
    rng: np.random.Generator,
    spec: Spec,
    truth: np.ndarray,
    known: Table | None,
    parameters: Parameters,
) -> np.ndarray:
    """Add errors to true values (n, d), and give the measurements in the table's units.

    ``known`` holds measurements that are already settled, perhaps with a further error.
    """
    raw, cov, scatter = spec.table.raw, spec.table.cov, np.zeros(len(spec.table.names))
    if raw and raw.x_scatter.any():
        cov = cov - np.diag(raw.x_scatter**2) * ~spec.table.missing[:, None]
        scatter[: spec.table.p] = parameters.get("x_scatter", raw.x_scatter[None, : spec.table.p])[
            0
        ]
        truth = truth + rng.normal(0, scatter, truth.shape)
    noise = draw_normal(rng, cov, (spec.table.n,))
    if known is not None:
        further = draw_normal(rng, known.cov - spec.table.only(~known.missing).cov, (spec.table.n,))
        pull = solve_seen(known.cov, known.values - truth - noise - further, ~known.missing)
        noise += (cov @ pull[..., None])[..., 0]
    noise = noise * parameters.get("error_scale", 1.0)
    measured = truth + noise
    if raw:
        deviates = -noise / scales_of(cov)
        parts = zip(raw.forms, spec.table.in_table_units(truth).T, deviates.T, strict=True)
        measured = np.column_stack([form.measure(*own) for form, *own in parts])
    if raw and raw.samples:
        # What is observed is the draws' median. Only if that has no logarithm does the rough
        # value, which is shifted from it, stand in.
        placed = ~raw.log | (raw.values > 0)
        medians = np.where(placed, spec.table.in_fit_units(raw.values), spec.table.values)
        drawn = spec.table.in_table_units(truth + medians - raw.samples.draw_places(rng))
        measured = np.where(raw.samples.covered, drawn, measured)
    return np.where(spec.table.detections_of(spec.given), spec.table.stated_values, measured)


def _draw_unselected(
    rng: np.random.Generator, spec: Spec, relation: Relation, parameters: Parameters
) -> np.ndarray:
    """Draw the true covariates, then the true responses, then the measurements."""
    # A flat population has no draws, so under one the measured covariates stand for the true.
    truth = parameters.get("x_true", spec.table.values[None, :, : spec.table.p])
    effects, groups, own = GroupEffects(spec, relation.scaling), spec.effects.groups, Departures()
    if "population_mean" in parameters:
        among, scaling = (
            replace(spec, effects=replace(spec.effects, shared=None)),
            relation.scaling.of_covariates(),
        )
        truth = LineMarginal(given_points(spec), scaling, among).draw_truth(rng, parameters).values
    if groups and groups.once:
        truth = truth.copy()
        truth[..., list(groups.once)] = effects.true_once(parameters)[:, groups.codes]
    if groups and spec.table.m:
        own = effects.departures(parameters).of(groups.codes)
    if spec.table.m:
        truth = np.dstack([truth, relation.draw_responses(rng, truth, parameters, own)])
    if spec.effects.shared:
        shifts = shared_shifts(spec.effects.shared, spec.effects.groupings, parameters)
        gains = log_gains(spec.effects.shared, parameters)
        truth = (truth + (0.0 if shifts is None else shifts)) * np.exp(
            0.0 if gains is None else gains
        )
    known = spec.table.only(spec.table.detections_of(spec.given)) if spec.given else None
    measured = _measure(rng, spec, truth[0], known, parameters)
    if groups and (once := list(groups.once)):
        measured[:, once] = measured[groups.first_rows[groups.codes]][:, once]
    return measured


def _draw_until_selected(
    rng: np.random.Generator, spec: Spec, relation: Relation, parameters: Parameters
) -> np.ndarray:
    """Draw the points that have not yet passed again, ever more often in each round."""
    found, left = np.empty(spec.table.values.shape), np.arange(spec.table.n)
    for attempt in range(_ROUNDS):
        rows = np.resize(left, max(len(left), min(spec.table.n << attempt, _TRIES_A_ROUND)))
        trial = spec.of_points(rows)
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
    rng: np.random.Generator, spec: Spec, relation: Relation, parameters: Parameters
) -> np.ndarray:
    """Draw new values for every entry, gaps and limits included, in the table's units.

    They obey the selection, and the covariates that it is given keep their values. The parameters
    have a leading axis of one draw.
    """
    if spec.selection is None:
        return _draw_unselected(rng, spec, relation, parameters)
    if spec.table.raw or not relation.linear:
        return _draw_until_selected(rng, spec, relation, parameters)
    # Here the true values can be drawn given that they pass, however rare that is.
    passing = passing_points(spec)
    truth = relation.marginal(passing, spec).draw_truth(rng, parameters)
    known = replace(passing.rows, values=truth.measured[0])
    return _measure(rng, spec, truth.values[0], known, parameters)
