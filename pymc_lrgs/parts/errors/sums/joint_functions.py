"""Positive functions of k variables at quasi-random nodes, and the misfit of sums to them.

Each of n points has a function f(u): its joint likelihood of k true values. The vector u holds
those values, shifted and scaled so that f peaks near u = 0 with a width near 1. The index i runs
over the nodes, and j over the k variables. A *term* is one normal of a sum.

Integrals over u are estimated by quasi-Monte Carlo importance sampling, as Σ_i volume_i f(u_i).
The sampler draws N vectors η_i from a proposal density π. The caller maps each to a node
u_i = u(η_i), in such a way that f is roughly standard normal in η. So

    volume_i = |det du/dη| / (N π(η_i)).

The misfit of a sum of normals g is a scaled, squared Hellinger distance:

    misfit = 4 Σ_i q_i (√g(u_i) - √f(u_i))²,

    q_i ∝ volume_i / Π_j (1 + (u_ij / TAPER_LENGTH)⁴),   with Σ_i q_i f(u_i) = 1.

Since 2 (√g - √f) ≈ √f (g / f - 1), the misfit is about the mean of (g / f - 1)² under f. The
denominator of q discounts nodes far from the peak, where f may level off and never fall to zero.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.parts.errors.sums.joint_terms import TINY, JointTerms

# The |u| at which a node's weight is halved. A normal has only 6e-5 of its mass beyond 4.
TAPER_LENGTH = 4.0
# An importance sampler must be wider than its target, or a few nodes in the tails get huge weights.
# A much wider one would waste its nodes. This factor is conventional.
_PROPOSAL_SD = 1.5
# Points are fitted in batches whose largest array has about this many numbers, to stay in cache.
_BATCH_NUMBERS = 300_000


class Tabulated(NamedTuple):
    """The functions of n points, at some nodes."""

    nodes: np.ndarray  # (n, k, node): u
    value: np.ndarray  # (n, node): f(u)
    volume: np.ndarray  # (n, node): how much of the space of u each node stands for

    def of_points(self, index: np.ndarray) -> "Tabulated":
        return Tabulated(self.nodes[index], self.value[index], self.volume[index])

    def at_nodes(self, chosen: slice) -> "Tabulated":
        """Keep only these nodes, and enlarge their volumes so that integrals stay the same."""
        value = self.value[:, chosen]
        thinning = self.value.shape[1] / value.shape[1]
        return Tabulated(self.nodes[..., chosen], value, thinning * self.volume[:, chosen])

    @property
    def misfit_weights(self) -> np.ndarray:
        """The (n, node) weights q."""
        tapered = self.volume / (1 + (self.nodes / TAPER_LENGTH) ** 4).prod(axis=1)
        return tapered / ((tapered * self.value).sum(axis=1, keepdims=True) + TINY)

    def misfit(self, terms: JointTerms) -> np.ndarray:
        """Give the (n,) misfits of the sums of these terms."""
        term_values, _ = terms.evaluate(self.nodes)  # (n, term, node)
        difference = np.sqrt(term_values.sum(axis=1)) - np.sqrt(self.value)
        return 4 * (self.misfit_weights * difference**2).sum(axis=1)


# Takes the indices of some points, and (k, node) draws η. Returns the points' functions at u(η),
# with only the factor |det du/dη| in ``volume``.
Functions = Callable[[np.ndarray, np.ndarray], Tabulated]


class FittedTerms(NamedTuple):
    """Sums with the same number of terms, for some of the points."""

    points: np.ndarray  # their indices
    terms: JointTerms
    misfit: np.ndarray


@cache
def _sobol_normals(count: int, k: int) -> np.ndarray:
    """Give (k, count) quasi-random standard normal deviates."""
    # The seed is fixed, because a model must not depend on when it was built.
    uniform = stats.qmc.Sobol(k, seed=0).random(count)
    return special.ndtri(uniform.clip(1e-9, 1 - 1e-9)).T


def at_sobol_nodes(functions: Functions, points: np.ndarray, count: int, k: int) -> Tabulated:
    """Evaluate the functions at N = ``count`` draws η from π = N(0, _PROPOSAL_SD² I).

    The volumes that ``functions`` gives are completed by the factor 1 / (N π(η)).
    """
    deviates = _sobol_normals(count, k)
    tabulated = functions(points, _PROPOSAL_SD * deviates)
    # 1 / (N π(η)), at η = _PROPOSAL_SD deviates.
    volume = np.exp(((deviates**2 + LOG_2_PI) / 2).sum(axis=0)) * _PROPOSAL_SD**k / count
    return tabulated._replace(volume=tabulated.volume * volume)


def batches(n: int, numbers_per_point: int) -> list[np.ndarray]:
    """Divide the indices of n points into batches of at most about ``_BATCH_NUMBERS`` numbers."""
    return np.array_split(np.arange(n), min(n, 1 + n * numbers_per_point // _BATCH_NUMBERS))


def worst_fitted(misfit: np.ndarray, above: float, most: float) -> np.ndarray:
    """Give the indices at which misfit > ``above``, worst first, and no more than ``most``."""
    order = np.argsort(-misfit, kind="stable")[: int(most)]
    return order[misfit[order] > above]
