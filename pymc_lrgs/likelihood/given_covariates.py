"""The likelihood of each point's responses, given its measured covariates and that it was selected.

It is the likelihood of the whole point over that of a made-up one, which has the same covariates
and, of its responses, only that they passed any cut.
"""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.covariates_alone import log_mass_of_covariates, with_table_measure
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parts.errors.rows import error_mixture_of, mixture_with_limit
from pymc_lrgs.spec import Spec


def _made_up(spec: Spec, relation: Relation) -> Marginal | None:
    """Set up the likelihood of the made-up points, unless they have nothing to score."""
    spec, cut = with_table_measure(spec), spec.selection
    if cut is not None and spec.response_is_selected:
        own = cut.variable, cut.limit, -cut.side, list(range(spec.table.p)), cut.width
        return relation.marginal(mixture_with_limit(spec, *own, with_limits=True), spec)
    if not spec.per_point.table.p:
        return None
    covariates = spec.without_responses()
    return LineMarginal(error_mixture_of(covariates), relation.scaling.of_covariates(), covariates)


class GivenCovariates:
    """Its densities are in the table's units of the responses, and free of those of x."""

    def __init__(self, spec: Spec, relation: Relation) -> None:
        self.whole = relation.marginal(error_mixture_of(spec), spec)
        self._made_up = _made_up(spec, relation)
        self._constant = 0.0 if self._made_up else -log_mass_of_covariates(spec)
        if (cut := spec.selection) is not None and spec.response_is_selected:
            self._constant += cut.log_chance(spec.table.stated_values[:, cut.variable])

    def log_likelihood(
        self, parameters: Parameters, log_factor: np.ndarray | None = None
    ) -> np.ndarray:
        """Give it as (draw, n). ``log_factor`` is as in `Marginal.over_all_limits`."""
        found = self.whole.over_all_limits(parameters, log_factor) + self._constant
        if self._made_up is None:
            return found
        return found - self._made_up.over_all_limits(parameters, log_factor)
