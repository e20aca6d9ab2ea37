"""The scatter as one normal, and what the updates of any mixture of normals must give.

A mixture holds its parameters, and from them sets the ``scatter_*`` arrays of the `Line`
whenever they change. Those arrays are all that the other kernels know of it.

A scatter component has a weight, an offset (its mean) and a covariance. Sigma is the core's
covariance. A ``likelihood`` argument is an action that returns the log likelihood at the present
state. A curve's updates pass their own, and put the moves that they get back into the sweep.
"""

import numpy as np

from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.likelihood.correlations import correlations_of
from pymc_lrgs.likelihood.scatter import scatter_of
from pymc_lrgs.mcmc.updates import Derivation, Order, Updates
from pymc_lrgs.parameters import Values
from pymc_lrgs.spec import Spec


def derive_scatter(spec: Spec, values: Values, recorded: Values) -> Values:
    """Give the scatter's standard deviations and correlations, and any outlier probabilities.

    ``values`` has the variables in fit units, and ``recorded`` has what else the chain recorded.
    All arrays are (chain, draw, ...). The result is added to the posterior.
    """
    m = spec.table.m
    derived = {"scatter": scatter_of(values["scatter_cov"], m)}
    # A response with no scatter has no correlations.
    if m > 1 and derived["scatter"].all():
        derived["scatter_corr"] = correlations_of(values["scatter_cov"], m)
    if "outlier_probability" in recorded:
        derived["outlier_probability"] = recorded["outlier_probability"]
    return derived


class ScatterUpdates(Updates):
    """The scatter N(0, Sigma). The relation's updates move Sigma, so this class moves nothing."""

    order = Order.SCATTER
    derivations: tuple[Derivation, ...] = (derive_scatter,)

    def weight_moves(self, rng: Stream, likelihood: Action) -> list[Action]:
        """Give slice moves of the weights, on a likelihood with the labels summed out."""
        return []

    def shape_moves(self, likelihood: Action) -> list[Action]:
        """Give slice moves of the offsets and covariances, on any likelihood."""
        return []

    def reported_probabilities(self, probability: np.ndarray) -> Values:
        """Name what is reported of P(scatter component | point), a (scatter component, n) array."""
        return {}
