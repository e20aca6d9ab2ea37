"""Replace many thresholds that differ only in their variance by a few weighted ones.

The log chance of selection is very smooth in the log of that variance. Over one e-fold, Gauss
quadrature on the sample's own distribution of variances sums it to better than 1e-7 a point. A
constant cut then costs the same for any n.
"""

import numpy as np

from pymc_lrgs.jit.lanes import WIDTH


def _gauss_rule(places: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find nodes and weights that sum polynomials as these do (Golub and Welsch 1969)."""
    centre, reach = places.mean(), np.ptp(places)
    x, basis = (places - centre) / reach, [np.sqrt(counts / counts.sum())]
    for _ in range(WIDTH - 1):
        new, known = x * basis[-1], np.array(basis)
        for _ in range(2):
            new -= known @ new @ known
        if (length := np.linalg.norm(new)) < 1e-7:
            break
        basis.append(new / length)
    nodes, vectors = np.linalg.eigh(np.array(basis) * x @ np.array(basis).T)
    return centre + reach * nodes, counts.sum() * vectors[0] ** 2


def condense(thresholds: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return fewer rows and counts, from sorted distinct rows of (limit, variance)."""
    limit, logs = thresholds[:, 0], np.log(thresholds[:, 1] + 1e-300)
    breaks = np.flatnonzero((np.diff(limit) != 0) | (np.diff(np.floor(logs)) != 0)) + 1
    edges, kept = np.r_[0, breaks, len(counts)], np.ones(len(counts), bool)
    rows, weights = [], []
    for run in np.flatnonzero(np.diff(edges) > WIDTH):
        own = slice(edges[run], edges[run + 1])
        if np.ptp(logs[own]) > 0:
            nodes, weight = _gauss_rule(logs[own], counts[own])
            rows.append(np.column_stack([np.full(len(nodes), limit[own.start]), np.exp(nodes)]))
            weights.append(weight)
            kept[own] = False
    return np.vstack([thresholds[kept], *rows]), np.concatenate([counts[kept], *weights])
