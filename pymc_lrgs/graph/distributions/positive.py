"""The user's priors p_j on the entries v_j of a positive parameter."""

from functools import partial

import numpy as np
import pymc as pm

from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.graph.statements import Statement, equal, number, with_subjects
from pymc_lrgs.graph.symbols import Expressions, Symbols
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array


class PositivePriors(Distribution):
    """p(v) = prod_j p_j(v_j), over the ``free`` entries. The others keep their ``start``.

    Kernels cannot call PyMC, so each log p_j is also tabulated, at nodes evenly spaced in log v.
    """

    label = "Positive"
    free: np.ndarray  # a mask of the entries
    dists: tuple[Array, ...]  # the PyMC distribution of each free entry
    log_ends: np.ndarray  # (free entries, 2): log v at the first and last nodes
    log_prior: np.ndarray  # (free entries, nodes): log p_j(v)

    def statements(self, symbols: Symbols) -> list[Statement]:
        expressions = Expressions(symbols.model)
        blocks = [
            ([j], equal("", number(self.start[j]))) for j in np.flatnonzero(~self.free).tolist()
        ]
        for dist, j in zip(self.dists, np.flatnonzero(self.free).tolist(), strict=True):
            blocks.append(([j], expressions.distribution(dist)))
        return with_subjects(blocks, partial(symbols.entries, self.name, self.dims))

    def logp(self, value: Array, parents: Parameters) -> Array:
        free_entries = np.flatnonzero(self.free).tolist()
        return sum(
            pm.logp(dist, value[j], warn_rvs=False)
            for dist, j in zip(self.dists, free_entries, strict=True)
        )

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """Give a copy of ``start`` in which each free entry is a quantile of its own prior.

        ``levels`` has one probability for each free entry, in order.
        """
        value = self.start.copy()
        value[self.free] = [
            _tabulated_quantile(level, log_ends, log_prior)
            for level, log_ends, log_prior in zip(
                levels, self.log_ends, self.log_prior, strict=True
            )
        ]
        return value

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        """Draw by inverting the distribution functions."""
        return self.quantile(rng.random(len(self.dists)))


def _tabulated_quantile(level: float, log_ends: np.ndarray, log_prior: np.ndarray) -> float:
    """Solve F(v) = level, where F is the integral of p(v) v d(log v) by the trapezium rule."""
    log_values = np.linspace(log_ends[0], log_ends[1], len(log_prior))
    log_integrand = log_prior + log_values
    integrand = np.exp(log_integrand - log_integrand.max())
    cumulative = np.r_[0, (integrand[1:] + integrand[:-1]).cumsum()]  # F times a constant
    return np.exp(np.interp(level * cumulative[-1], cumulative, log_values))
