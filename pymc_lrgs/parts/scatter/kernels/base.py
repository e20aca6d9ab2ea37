"""The scatter as one normal, and what the updates of any mixture of normals must give.

A mixture holds its parameters, and from them sets the ``scatter_*`` arrays of the `Line`
whenever they change. Those arrays are all that the other kernels know of it.
"""

import numpy as np

from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.likelihood.scatter import correlations_of, scatter_of
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec


def derive_scatter(spec: Spec, values: Values, recorded: Values) -> Values:
    """Give the scatter's standard deviations and correlations, and any outlier probabilities."""
    m = spec.table.m
    derived = {"scatter": scatter_of(values["scatter_cov"], m)}
    # A response with no scatter has no correlations.
    if m > 1 and derived["scatter"].all():
        derived["scatter_corr"] = correlations_of(values["scatter_cov"], m)
    if "outlier_probability" in recorded:
        derived["outlier_probability"] = recorded["outlier_probability"]
    return derived


class ScatterUpdates(Updates):
    """The scatter N(0, Sigma). The relation's moves have Sigma, so nothing is left to move."""

    order = Order.SCATTER
    derivations = (derive_scatter,)

    def weight_moves(self, rng: Stream, likelihood: Action) -> list[Action]:
        """Give slice moves of the weights, on a likelihood with the labels summed out."""
        return []

    def shape_moves(self, likelihood: Action) -> list[Action]:
        """Give slice moves of the offsets and covariances, on any likelihood."""
        return []

    def reported_probabilities(self, probability: np.ndarray) -> Values:
        """Name what is reported of P(scatter component | point), a (scatter component, n) array."""
        return {}

    def named(self, probability: np.ndarray) -> Values:  # TEMPORARY
        return self.reported_probabilities(probability)
