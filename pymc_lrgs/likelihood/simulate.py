"""Simulate new measurements of a table's points, for one draw of the parameters.

Parameters have a leading axis of one draw. Measurements are (n, d), in the table's units, and every
entry gets one, gaps and limits included.

The steps are those of the model. With f the relation,

    x ~ the population,    y ~ f(x) + scatter,
    measured = ((x, y) + shift) * exp(log_gain) + the point's own errors.

The random effects supply ``shift`` and ``log_gain``, and any offsets to x and y, as `Additions`.
The true values and the effects are in fit units. `Densities` holds each part's piece of the model,
and its ``measure`` adds the errors and converts to the table's units.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.density import Densities, Settled, first_answer
from pymc_lrgs.likelihood.population import has_mixture
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.likelihood.rows import Rows

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


def rows_of_covariates(table: Table, given: Sequence[int]) -> Rows:
    """Give the rows of a table of covariates, in which only ``given`` detections are kept.

    All other values are missing, and the errors are taken as normal.
    """
    detections = table.only(table.detections_of(list(given)))
    return Rows.of_normal(detections.columns(range(table.p)))


def _draw_covariates(
    rng: np.random.Generator,
    spec: Spec,
    parameters: Parameters,
    additions: Additions,
    given: Sequence[int],
) -> np.ndarray:
    """Draw the (1, n, p) true covariates, given the measurements of some of them."""
    table = spec.table
    if has_mixture(parameters):
        # In a model of the covariates alone, draw from p(true x | the given detections).
        marginal = marginal_of(spec.without_responses(), rows_of_covariates(table, given))
        x = marginal.draw_truth(rng, parameters).values
    else:
        # A flat population has no draws, so under one the measured covariates stand for the true.
        x = parameters.get("x_true", table.values[None, :, : table.p])

    once = list(spec.effects.once)
    if once:
        # These covariates have one true value for many points: their centre plus a random effect.
        x = x.copy()
        x[..., once] = (additions.covariates + spec.scaling.x_center)[..., once]
    return x


def draw_forward(
    rng: np.random.Generator, spec: Spec, parameters: Parameters, given: Sequence[int] = ()
) -> np.ndarray:
    """Draw the true covariates, then the true responses, then the measurements.

    The draw is conditional on the detections of the ``given`` covariates, which keep their values.
    """
    table = spec.table
    densities = Densities(spec)
    additions = densities.additions(parameters, np.arange(table.n))

    draw_x = partial(_draw_covariates, rng, spec, parameters, additions, given)
    truth = spec.relation.within_domain(draw_x, parameters)
    if table.m:
        y = spec.relation.draw(rng, spec, truth, parameters, additions)
        truth = np.dstack([truth, y])

    kept = table.detections_of(list(given))
    # A point's errors may be correlated, so the others are drawn given the kept measurements.
    settled = Settled(kept, approximate=True)
    (measured,) = densities.measure(rng, additions.as_measured(truth), settled, parameters)
    measured = np.where(kept, table.stated_values, measured)
    for density in densities:
        measured = density.tie(measured)  # points that share one measurement get the same value
    return measured


def simulate(rng: np.random.Generator, spec: Spec, parameters: Parameters) -> np.ndarray:
    """Draw new measurements: by `draw_forward`, unless a part has a way of its own."""
    measured = first_answer(density.simulate(rng, parameters) for density in Densities(spec))
    return draw_forward(rng, spec, parameters) if measured is None else measured
