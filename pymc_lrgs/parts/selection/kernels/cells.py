"""Sort points into cells of similar ones, so that a sum over the points can be taken roughly.

    sum over points of f(point)  ~  sum over cells of (the cell's count) f(the cell's mean)

For a smooth f, the error is of second order in the cells' widths. The cells are those of a k-d tree
(Bentley 1975): each is halved in turn, across the feature in which it is widest.
"""

import numpy as np


def cell_means(features: np.ndarray, counts: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Average the (point, feature) array within each cell, with ``counts`` as weights."""
    sums = [np.bincount(cells, counts * feature) for feature in features.T]
    return np.column_stack(sums) / np.bincount(cells, counts)[:, None]


def cells_of(features: np.ndarray, counts: np.ndarray, n_halvings: int) -> np.ndarray:
    """Give each point's cell, numbered from 0. The features must be on comparable scales."""
    features = features[:, np.ptp(features, axis=0) > 0]
    cells = np.zeros(len(features), int)
    for _ in range(n_halvings if features.size else 0):
        deviations = features - cell_means(features, counts, cells)[cells]
        widest = cell_means(deviations**2, counts, cells).argmax(axis=1)
        is_above = deviations[np.arange(len(cells)), widest[cells]] > 0
        _, cells = np.unique(2 * cells + is_above, return_inverse=True)
    return cells
