"""Sum over many cuts that differ only in their error variance, by Gauss quadrature.

A *cut* is a pair of a selection limit and an error variance. The sample's log chance of selection
is a sum over distinct cuts i, each shared by n_i points. Among cuts with the same limit it is

    sum over i of n_i f(x_i),    x_i = log(variance_i),

where f, one point's log chance, is very smooth.

The sum is an integral against the discrete measure with mass n_i at x_i. The rule used here is the
Gauss rule of that very measure, and not a classical one such as Legendre's. Its nodes are the zeros
of the measure's own orthogonal polynomial, a discrete one, and with N nodes it is exact for any
polynomial f of degree below 2 N.

Each unit interval of x gets a rule of up to eight nodes, which errs by less than 1e-7 a point. A
constant limit then costs the same for any number of points.
"""

import numpy as np

from pymc_lrgs.jit.lanes import WIDTH

_MOST_NODES = WIDTH  # so that one rule fills one block
# A new polynomial of a smaller norm is mostly rounding error: the x have no more distinct values.
_LEAST_NORM = 1e-7
_ORTHOGONALISATIONS = 2  # the second pass of Gram-Schmidt removes the rounding error of the first
_TINY_VARIANCE = 1e-300  # gives an exact measurement's variance a logarithm


def _gauss_rule(x: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes and weights of the Gauss rule for masses ``counts`` at ``x``.

    1. The Lanczos process finds the polynomials p_0, p_1, ... that are orthonormal under the
       normalised masses m_i. Each is held as the vector of sqrt(m_i) p_k(x_i).
    2. The Jacobi matrix is J_kl = sum over i of m_i p_k(x_i) x_i p_l(x_i).
    3. The nodes are its eigenvalues. A weight is the whole mass times the square of the first
       entry of the node's eigenvector (Golub and Welsch 1969).
    """
    centre = x.mean()
    extent = np.ptp(x)
    standard_x = (x - centre) / extent

    polynomials = [np.sqrt(counts / counts.sum())]
    for _ in range(_MOST_NODES - 1):
        earlier = np.array(polynomials)
        following = standard_x * polynomials[-1]
        for _ in range(_ORTHOGONALISATIONS):
            overlaps = earlier @ following
            following -= overlaps @ earlier
        norm = np.linalg.norm(following)
        if norm < _LEAST_NORM:
            break
        polynomials.append(following / norm)

    basis = np.array(polynomials)  # (polynomial, x)
    jacobi = (basis * standard_x) @ basis.T
    eigenvalues, eigenvectors = np.linalg.eigh(jacobi)
    nodes = centre + extent * eigenvalues
    weights = counts.sum() * eigenvectors[0] ** 2
    return nodes, weights


def quadrature_over_variances(
    cuts: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give fewer cuts, and counts that need not be whole, which have about the same sum.

    ``cuts`` is (cut, 2), and holds distinct pairs of limit and variance in sorted order.
    """
    limit, variance = cuts.T
    log_variance = np.log(variance + _TINY_VARIANCE)
    # A run of cuts has one limit, and lies in one unit interval of the log variance.
    starts_run = (np.diff(limit) != 0) | (np.diff(np.floor(log_variance)) != 0)
    edges = np.r_[0, np.flatnonzero(starts_run) + 1, len(counts)]

    is_kept = np.ones(len(counts), bool)
    new_cuts = []
    new_counts = []
    for long_run in np.flatnonzero(np.diff(edges) > _MOST_NODES):
        run = slice(edges[long_run], edges[long_run + 1])
        if np.ptp(log_variance[run]) > 0:  # distinct variances can round to one logarithm
            nodes, weights = _gauss_rule(log_variance[run], counts[run])
            limits = np.full(len(nodes), limit[run.start])
            new_cuts.append(np.column_stack([limits, np.exp(nodes)]))
            new_counts.append(weights)
            is_kept[run] = False
    return np.vstack([cuts[is_kept], *new_cuts]), np.concatenate([counts[is_kept], *new_counts])
