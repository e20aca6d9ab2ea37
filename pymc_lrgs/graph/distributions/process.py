"""The exact Dirichlet process: a partition, and true covariates shared within each cluster."""

import numpy as np
import pytensor.tensor as pt

from ...likelihood.algebra import Parameters
from ...likelihood.gaussian import draw_normal
from ...matrices import Array
from .base import Distribution
from .vectors import Gamma, normal_rows_logp


def _in_range(cluster: Array, n: int) -> Array:
    """Compiled code does not check an index, so a bad label must never become one."""
    return pt.clip(cluster, 0, n - 1)


def cluster_sizes(cluster: Array, n: int) -> Array:
    return pt.zeros(n)[_in_range(cluster, n)].inc(1.0)


class Concentration(Gamma):
    needs = "cluster"


class Partition(Distribution):
    """The Chinese restaurant process. Labels count up from 0 in order of first appearance."""

    label = "ChineseRestaurant"
    dtype = "int32"
    needs = "x_true"

    def logp(self, value: Array, parents: Parameters) -> Array:
        kappa, n = parents["concentration"], len(self.start)
        sizes = cluster_sizes(value, n)
        occupied = (sizes > 0).sum() * pt.log(kappa) + pt.gammaln(pt.maximum(sizes, 1)).sum()
        logp = occupied + pt.gammaln(kappa) - pt.gammaln(kappa + n)
        return pt.switch(pt.eq(_in_range(value, n), value).all(), logp, -np.inf)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        n = len(self.start)
        # Each point follows an earlier one chosen at random, or else starts a cluster.
        leader = (rng.random(n) * (np.arange(n) + parents["concentration"])).astype(np.int64)
        leader = np.minimum(leader, np.arange(n))
        for _ in range(n.bit_length()):
            leader = leader[leader]
        return np.unique(leader, return_inverse=True)[1].astype(np.int32)


class Locations(Distribution):
    """One draw from the base distribution for each cluster, repeated for its members."""

    label = "SharedNormal"

    def logp(self, value: Array, parents: Parameters) -> Array:
        cluster, scale = _in_range(parents["cluster"], len(self.start)), self.transform.scale[0]
        sizes = cluster_sizes(cluster, len(self.start))[cluster]
        each = normal_rows_logp(value, parents["base_mean"], parents["base_cov"], scale)
        shared = pt.eq(pt.zeros_like(value)[cluster].set(value)[cluster], value).all()
        return pt.switch(shared, (each / sizes).sum(), -np.inf)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        cluster = np.unique(parents["cluster"], return_inverse=True)[1]
        offsets = draw_normal(rng, parents["base_cov"], (int(cluster.max()) + 1,))
        return parents["base_mean"] + offsets[cluster]
