"""The priors and starting values that a mixture and a Dirichlet process both use.

The true covariates x are (n, p). Priors are stated in standard units, and each ``start`` is in fit
units. ``_proper_population`` is true of the default priors, and false of the improper ones of LRGS
and linmix.

A variable's *parents* are the other variables on which its prior depends.

For starting values, the points are sorted by their first covariate and cut into *slabs*: runs of
consecutive points, of nearly equal number.
"""

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.matrices import HalfT, InverseWishartPrior
from pymc_lrgs.graph.distributions.vectors import Gaussian
from pymc_lrgs.priors import HALF_T_SCALE, NORMAL_WIDTH


def add_mean(builder: Builder, name: str, start: np.ndarray) -> None:
    """Add a mean that has no parents. Its prior is N(0, NORMAL_WIDTH^2 I) if proper, else flat."""
    p = start.shape[-1]
    if builder.spec.priors._proper_population:
        precision = NORMAL_WIDTH**-2 * np.eye(p)
    else:
        precision = np.zeros((p, p))
    builder.parameter(Gaussian, name, start, mean=np.zeros(p), precision=precision)


def add_cov(builder: Builder, name: str, start: np.ndarray) -> None:
    """Add a covariance C that has no parents.

    The proper prior is Huang and Wand's, with half-t standard deviations. The improper one is
    Jeffreys', |C|^(-(p + 1) / 2), which is an inverse-Wishart whose scale and dof are zero.
    """
    if builder.spec.priors._proper_population:
        builder.parameter(HalfT, name, start, half_t_scale=HALF_T_SCALE)
    else:
        scale = np.zeros(start.shape[-2:])
        builder.parameter(InverseWishartPrior, name, start, scale=scale, dof=0.0)


def diagonal_cov(x: np.ndarray) -> np.ndarray:
    """Give the covariates' (p, p) covariance, without their correlations."""
    return np.diag(x.var(axis=0))


def slab_labels(x: np.ndarray, count: int) -> np.ndarray:
    """Give each point's slab, from 0 to count - 1. The point of rank r is in floor(r count / n)."""
    n = len(x)
    labels = np.empty(n, np.int32)
    labels[np.argsort(x[:, 0], kind="stable")] = np.arange(n) * count // n
    return labels


def slab_means(x: np.ndarray, count: int) -> np.ndarray:
    """Give the (count, p) means of slabs, where slab s starts at the rank floor(s n / count).

    Every slab has at least one point, so slabs share points if n < count. Unless count divides n, a
    boundary may differ by one point from that of `slab_labels`.
    """
    n = len(x)
    order = np.argsort(x[:, 0], kind="stable")
    means = []
    for slab in range(count):
        first = slab * n // count
        end = max((slab + 1) * n // count, first + 1)
        means.append(x[order[first:end]].mean(axis=0))
    return np.array(means)
