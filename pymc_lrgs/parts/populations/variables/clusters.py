"""The two distributions that make up an exact Dirichlet process (Mantz 2016, section 2.2).

The process divides the n points into K clusters, of sizes n_1, ..., n_K. All points of a cluster
have the same true covariates. kappa is the process's concentration.

``parents`` holds, by name, the variables on which a distribution depends. ``self.start`` is the
variable's starting value, whose length is n.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.graph.distributions.vectors import NormalVectors
from pymc_lrgs.graph.statements import Statement, distributed
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array


def _in_range(cluster: Array, n: int) -> Array:
    """Clip the clusters' numbers to valid indices, since compiled code does not check an index."""
    return pt.clip(cluster, 0, n - 1)


def _cluster_sizes(cluster: Array, n: int) -> Array:
    """Count the points in each of the n possible clusters."""
    return pt.zeros(n)[_in_range(cluster, n)].inc(1.0)


class Partition(Distribution):
    """Each point's cluster, by the Chinese restaurant process.

        P(partition) = kappa^K Gamma(kappa) / Gamma(kappa + n) prod_k Gamma(n_k)

    Clusters are numbered from 0, and the density is the same for any numbering. A draw from this
    prior numbers them in order of first appearance, and the Gibbs sampler by a covariate.
    """

    label = "ChineseRestaurant"
    dtype = "int32"
    needs: str = "x_true"  # the Gibbs draw is valid only while that variable keeps its prior

    def statements(self, symbols: Symbols) -> list[Statement]:
        return [distributed(symbols[self.name], self.label, alpha=symbols["concentration"])]

    def logp(self, value: Array, parents: Parameters) -> Array:
        kappa = parents["concentration"]
        n = len(self.start)
        sizes = _cluster_sizes(value, n)
        n_clusters = (sizes > 0).sum()
        # An empty cluster counts as size 1, for which log Gamma is zero.
        of_clusters = n_clusters * pt.log(kappa) + pt.gammaln(pt.maximum(sizes, 1)).sum()
        logp = of_clusters + pt.gammaln(kappa) - pt.gammaln(kappa + n)
        is_valid = pt.eq(_in_range(value, n), value).all()
        return pt.switch(is_valid, logp, -np.inf)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        n = len(self.start)
        points = np.arange(n)
        # Point i joins each of the i points before it with the chance 1 / (i + kappa). Otherwise
        # it joins itself, and so starts a cluster.
        joins = (rng.random(n) * (points + parents["concentration"])).astype(np.int64)
        joins = np.minimum(joins, points)
        # Follow the links to each cluster's first point. Each pass doubles the distance covered.
        for _ in range(n.bit_length()):
            joins = joins[joins]
        return np.unique(joins, return_inverse=True)[1].astype(np.int32)


class ClusterLocations(NormalVectors):
    """The (n, p) true covariates: one draw from the base distribution for each cluster.

    p(x | partition) = prod_k N(x of cluster k | base_mean, base_cov)

    The base class takes the n rows as independent draws from that normal. Its ``logp_of_each``
    gives their (n,) log densities.
    """

    label = "SharedNormal"

    def statements(self, symbols: Symbols) -> list[Statement]:
        (normal,) = super().statements(symbols)
        sharing = f"one draw for each {symbols['cluster']}"
        return [normal._replace(note=sharing, caption=sharing)]

    def logp(self, value: Array, parents: Parameters) -> Array:
        n = len(self.start)
        cluster = _in_range(parents["cluster"], n)
        # A cluster's log density must count once, so each of its n_k points adds 1 / n_k of it.
        sizes = _cluster_sizes(cluster, n)[cluster]
        logp = (self.logp_of_each(value, parents) / sizes).sum()
        # The density is zero unless all points of a cluster are equal. Row k here is the value of
        # some one point of cluster k.
        of_one_member = pt.zeros_like(value)[cluster].set(value)
        members_agree = pt.eq(of_one_member[cluster], value).all()
        return pt.switch(members_agree, logp, -np.inf)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        """Draw n locations from the base distribution, and give the k-th to all of cluster k."""
        cluster = np.unique(parents["cluster"], return_inverse=True)[1]
        return super().draw(rng, parents)[cluster]
