"""The likelihood of each point's responses, given its measured covariates.

With x and y a point's measurements, and S any event without which it would not be in the table,

    p(y | x, S) = p(x, y) P(S | x, y) / p(x, S).

The denominator is the likelihood of a censored point. If there is no such event it is p(x).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.covariates_alone import log_mass_of_covariates, with_table_measure
from pymc_lrgs.likelihood.density import Condition, Densities, first_answer, rows_of
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import marginal_of

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


def _denominator(spec: Spec, condition: Condition | None) -> Marginal | None:
    """Set up p(x, S), unless no parameter enters it."""
    spec = with_table_measure(spec)
    if condition is not None:
        return marginal_of(spec, rows_of(spec, condition.censoring))
    if not spec.per_point.table.p:
        return None
    covariates = spec.without_responses()
    return marginal_of(covariates, rows_of(covariates))


class GivenCovariates:
    """Its densities are in the table's units of the responses, and free of those of x."""

    def __init__(self, spec: Spec) -> None:
        condition = first_answer(density.condition() for density in Densities(spec))
        self.whole = marginal_of(spec, rows_of(spec))  # p(x, y)
        self._denominator = _denominator(spec, condition)

        self._log_constant = np.zeros(spec.table.n)
        if self._denominator is None:
            self._log_constant -= log_mass_of_covariates(spec)
        if condition is not None:
            self._log_constant += condition.log_chance

    def log_likelihood(
        self, parameters: Parameters, log_factor: np.ndarray | None = None
    ) -> np.ndarray:
        """Give it as (draw, n). ``log_factor`` is as in `Marginal.over_all_limits`."""
        log_numerator = self.whole.over_all_limits(parameters, log_factor) + self._log_constant
        if self._denominator is None:
            return log_numerator
        return log_numerator - self._denominator.over_all_limits(parameters, log_factor)
