"""Warn of covariates that a Dirichlet process describes badly."""

import numpy as np

from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.inputs.table import Table

# A standard deviation over the range from the 5th to the 95th percentile is 0.3 for a normal
# distribution, and at most 0.5 for two equal clumps. More than that takes a heavy tail.
_HEAVY_TAIL = 0.52
_CLUSTER_WIDTH = 4  # in errors, since a cluster reaches about two to each side
_FEW_CLUSTERS = 5  # so few are never too many, however small the table


def warn_of_heavy_tails(table: Table) -> None:
    for j, name in enumerate(table.covariates):
        column = table.values[:, j]
        low, high = np.nanquantile(column, [0.05, 0.95])
        if np.nanstd(column) > _HEAVY_TAIL * (high - low):
            warn(
                f"x: {name!r} has a heavy tail, which widens the base of the DirichletProcess. "
                "The bulk then gets too few clusters, and the scatter comes out too large. Use "
                "population=GaussianMixture(), or the covariate's logarithm."
            )


def warn_of_precise_covariates(table: Table) -> None:
    """Warn if clusters would hold fewer than two points each, on average.

    The number of clusters is estimated as that of the occupied cells in a grid of their width.
    """
    x = table.values[:, : table.p]
    errors = np.where(np.isnan(x), np.nan, table.error_sd[:, : table.p])
    cell_width = _CLUSTER_WIDTH * np.nanmedian(errors, axis=0)
    n_cells = len(np.unique(np.nan_to_num(np.floor(x / cell_width)), axis=0))
    if n_cells > max(table.n / 2, _FEW_CLUSTERS):
        warn(
            f"The covariates are so precise that DirichletProcess needs about {n_cells} clusters "
            f"for {table.n} points, and so learns little about the population. Use "
            "population=GaussianMixture(), which suits precise covariates."
        )
