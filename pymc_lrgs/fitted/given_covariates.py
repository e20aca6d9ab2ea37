"""The likelihood of each point's responses, given its measured covariates.

With x and y a point's measurements, and S any event without which it would not be in the table,

    p(y | x, S) = p(x, y) P(S | x, y) / p(x, S).

For example, S may be that a noisy cut on y let the point through. The denominator is then the
likelihood of a censored point, which has x and a limit at the cut. With no such event it is p(x).

A part's `Condition` describes S: ``corners`` gives that censored point, and ``log_chance`` is log
P(S | x, y). A `Marginal` is a likelihood with the true values integrated out.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.fitted.fit import count_draws, sized_batches
from pymc_lrgs.fitted.kernels.batch import kernel_batches
from pymc_lrgs.fitted.kernels.choice import suits_kernels
from pymc_lrgs.fitted.kernels.likelihoods import compiled_log_likelihood
from pymc_lrgs.likelihood.covariates_alone import log_mass_of_covariates, with_table_measure
from pymc_lrgs.likelihood.density import Condition, Densities, first_answer, rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of
from pymc_lrgs.likelihood.rows import log_signed_sum
from pymc_lrgs.parameters import Values

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


def _denominator(spec: Spec, condition: Condition | None) -> list[Marginal]:
    """Set up the terms of p(x, S), or p(x) if there is no event S.

    There are none if there is no event and no covariate is measured at each point. The denominator
    is then a constant, whose logarithm is `log_mass_of_covariates`. That constant is 1 for normal
    errors, and otherwise comes from the weights of the normal terms, which need not add up to 1.
    """
    # The denominator integrates over y, and must do so in table units. For responses that are given
    # as draws and fitted under ``log=``, this multiplies in the Jacobian from dex to table units.
    spec = with_table_measure(spec)
    if condition is not None:
        return [marginal_of(spec, rows_of(spec, corner.censoring)) for corner in condition.corners]
    if not spec.per_point.table.p:
        return []
    covariates = spec.without_responses()
    return [marginal_of(covariates, rows_of(covariates))]


def _in_numpy(marginal: Marginal, parameters: Values) -> np.ndarray:
    """Give each point's (draw, n) log likelihood, with all of its limits integrated out."""
    logs = np.empty((count_draws(parameters), marginal.rows.n_points))
    for draws, batch in sized_batches(parameters, marginal.numbers_per_draw):
        logs[draws] = marginal.over_all_limits(batch)
    return logs


def _by_batch(marginal: Marginal, parameters: Values) -> Iterator[tuple[slice, np.ndarray]]:
    """Give the same for each batch of draws, from the kernels if they can."""
    # The kernels integrate over one limit of a point, and would condition on any further one.
    if not suits_kernels(marginal, parameters) or marginal.further_limits.any():
        yield np.s_[:], _in_numpy(marginal, parameters)
        return
    for draws, batch in kernel_batches(marginal, parameters):
        logs = compiled_log_likelihood(marginal, batch)
        yield draws, _in_numpy(marginal, batch) if logs is None else logs


def _joined(batches: Iterator[tuple[slice, np.ndarray]]) -> np.ndarray:
    return np.vstack([logs for _, logs in batches])


class GivenCovariates:
    """Computes p(y | x, S), as a density of y in the table's units. The units of x cancel."""

    def __init__(self, spec: Spec) -> None:
        condition = first_answer(density.condition() for density in Densities(spec))
        self._whole = marginal_of(spec, rows_of(spec))  # p(x, y)
        self._denominator = _denominator(spec, condition)
        self._signs = [corner.sign for corner in condition.corners] if condition else [1]

        self._log_constant = np.zeros(spec.table.n)
        if not self._denominator:
            self._log_constant -= log_mass_of_covariates(spec)
        if condition is not None:
            self._log_constant += condition.log_chance

    def log_likelihood(self, parameters: Values) -> np.ndarray:
        """Give log p(y | x, S), as (draw, n), with all of a point's limits integrated out."""
        logs = np.empty((count_draws(parameters), len(self._log_constant)))
        for draws, log_numerator in _by_batch(self._whole, parameters):
            np.add(log_numerator, self._log_constant, out=logs[draws])
        if len(self._denominator) == 1:  # batch by batch, which saves memory
            for draws, log_denominator in _by_batch(self._denominator[0], parameters):
                logs[draws] -= log_denominator
        elif self._denominator:
            terms = [_joined(_by_batch(marginal, parameters)) for marginal in self._denominator]
            logs -= log_signed_sum(self._signs, terms)
        return logs
