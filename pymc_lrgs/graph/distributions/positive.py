"""The user's own priors on the entries of a positive parameter."""

import numpy as np
import pymc as pm

from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array


class PositivePriors(Distribution):
    """Each ``free`` entry has a PyMC distribution, and the others keep their ``start``.

    Compiled code cannot call PyMC, so each log density is also a table, even in the logarithm.
    """

    label = "Positive"
    free: np.ndarray
    dists: tuple[Array, ...]
    log_ends: np.ndarray  # (free, 2)
    log_prior: np.ndarray  # (free, node)

    def logp(self, value: Array, parents: Parameters) -> Array:
        pairs = zip(self.dists, np.flatnonzero(self.free).tolist(), strict=True)
        return sum(pm.logp(dist, value[j], warn_rvs=False) for dist, j in pairs)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """Give the value whose free entries are these quantiles of their priors."""
        found = []
        for level, ends, table in zip(levels, self.log_ends, self.log_prior, strict=True):
            logs = np.linspace(ends[0], ends[1], len(table))
            mass = np.exp(table + logs - (table + logs).max())
            below = np.r_[0, (mass[1:] + mass[:-1]).cumsum()]
            found.append(np.exp(np.interp(level * below[-1], below, logs)))
        value = self.start.copy()
        value[self.free] = found
        return value

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        return self.quantile(rng.random(len(self.dists)))
