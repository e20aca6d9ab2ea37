"""Write a normal prior for the printed model, in the variable's own units.

The entries are numbered as in the flattened variable. Those that are correlated form one *block*,
and are stated together. Every other entry is stated alone.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_lrgs.graph.statements import Block, distributed, listed, number, numbers

_UNCORRELATED = 1e-12  # a partial correlation below this is zero, but for rounding
# Correlations get enough digits to resolve the distance from 1 of the greatest, up to this many.
_LEAST_GAP = 1e-10


def normal_blocks(precision: np.ndarray, scale: np.ndarray, means: Sequence[str]) -> list[Block]:
    """State the entries that have a precision. That is of value / scale, and ``means`` of value.

    A block's ``corr`` lists its correlations above the diagonal, row by row.
    """
    root = np.sqrt(np.diag(precision))
    is_linked = abs(precision) > _UNCORRELATED * np.outer(root, root)
    _, block_of = connected_components(is_linked, directed=False)
    blocks = []
    for block in np.unique(block_of[root > 0]):
        entries = np.flatnonzero(block_of == block).tolist()
        cov = np.linalg.inv(precision[np.ix_(entries, entries)])
        sd = np.sqrt(np.diag(cov))
        mu = listed([means[k] for k in entries])
        sigma = listed([number(value) for value in sd * scale[entries]])
        if len(entries) == 1:
            statement = distributed("", "Normal", mu=mu, sigma=sigma)
        else:
            corr = (cov / np.outer(sd, sd))[np.triu_indices(len(entries), 1)]
            gap = max(1 - abs(corr).max(), _LEAST_GAP)
            statement = distributed("", "MvNormal", mu=mu, sigma=sigma, corr=numbers(corr, gap))
        blocks.append((entries, statement))
    return blocks
