"""The chance that an object is selected, given the covariates that the selection is given.

To pass a selection is to be a limit. So that chance is the likelihood of a made-up point, which has
the limit and the given covariates, over the density of those covariates alone.
"""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, padded
from pymc_lrgs.likelihood.density import Density
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.errors.rows import ErrorMixture, mixture_with_limit
from pymc_lrgs.spec import Spec

_FINEST = 10  # a grid this many times finer resolves the narrowest component that the prior allows


def passing_points(spec: Spec) -> ErrorMixture:
    """Make up points of which all that is known is their given covariates, and that they passed."""
    own = spec.selection
    assert own is not None
    known = spec.given
    return mixture_with_limit(spec, own.variable, own.limit, -own.side, known, own.width, True)


def given_points(spec: Spec) -> ErrorMixture:
    """Make up points that have no responses, and only the given covariates."""
    given = spec.table.only(spec.table.detections_of(spec.given))
    return ErrorMixture.of_normal(given.columns(range(given.p)))


def _distinct_points(mixture: ErrorMixture) -> tuple[np.ndarray, np.ndarray]:
    """Find one of each set of points whose rows are the same, and each point's set."""
    rows, n = mixture.rows, len(mixture.misfit)
    values = np.nan_to_num(rows.values, nan=np.inf)
    table = np.column_stack([values, rows.cov.reshape(rows.n, -1), mixture.log_weight])
    by_point = table[padded(mixture.first)[0].T].reshape(n, -1)
    _, first, index = np.unique(by_point, axis=0, return_index=True, return_inverse=True)
    return np.unique(first[index], return_inverse=True)


class SelectionChance:
    """It holds the likelihoods of the made-up points."""

    def __init__(self, spec: Spec, relation: Relation) -> None:
        self._spec, passing = spec, passing_points(spec)
        self._index = np.arange(spec.table.n)
        if not relation.linear and not spec.effects.groupings:
            # Each point costs a quadrature, so like ones are taken once.
            first, self._index = _distinct_points(passing)
            passing = passing.of_points(first)
        # A made-up point stands for this many real ones, and its grid's error counts as often.
        self.counts = np.bincount(self._index)
        self.passing = relation.marginal(
            passing, spec, finer=np.sqrt(self.counts).clip(max=_FINEST)
        )
        self.given = LineMarginal(given_points(spec), relation.scaling.of_covariates(), spec)

    def log_chance(self, parameters: Parameters) -> Array:
        """Give each point's log chance, as (draw, n)."""
        passing = {name: value for name, value in parameters.items() if name != "measured"}
        given, p = dict(passing), self._spec.table.p
        if "error_cov" in parameters:
            passing["error_cov"] = given["error_cov"] + (
                self.passing.rows.cov - self._spec.table.cov
            )
            given["error_cov"] = given["error_cov"][..., :p, :p]
        found = self.passing.log_likelihood(passing)
        found = found[:, self._index] if len(self.counts) < self._spec.table.n else found
        return found - self.given.log_likelihood(given) if self._spec.given else found


class SelectionDensity(Density):
    pass
