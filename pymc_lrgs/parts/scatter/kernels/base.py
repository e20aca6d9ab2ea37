"""The scatter as one normal, and what the updates of any mixture of normals must give.

A mixture keeps its own parameters, and from them sets the ``scatter_*`` arrays of the `Line`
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
    if m > 1 and derived["scatter"].all():
        derived["scatter_corr"] = correlations_of(values["scatter_cov"], m)
    if "outlier_probability" in recorded:
        derived["outlier_probability"] = recorded["outlier_probability"]
    return derived


class ScatterUpdates(Updates):
    """One normal has no parameter beside Sigma."""

    order = Order.SCATTER
    derivations = (derive_scatter,)

    def weight_moves(self, rng: Stream, likelihood: Action) -> list[Action]:
        """Give slice moves of the weights, on a likelihood with the labels summed out."""
        return []

    def shape_moves(self, likelihood: Action) -> list[Action]:
        """Give slice moves of the offsets and covariances, on any likelihood."""
        return []

    def named(self, probability: np.ndarray) -> Values:
        """Say what is reported of the (scatter component, n) probabilities of the points."""
        return {}
