"""The distribution of a new point's true covariates under the exact Dirichlet process.

Given n points in clusters of sizes n_k at the values x_k, it is the Polya urn of Blackwell and
MacQueen (1973):

    x ~ [sum_k n_k delta(x_k) + alpha N(base_mean, base_cov)] / (n + alpha),

where alpha is the ``concentration``. That is a mixture of normals, of which all but the last have
no width.
"""

import numpy as np

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.parameters import Values

# Stands for a weight of zero, so that its logarithm is finite.
_NO_WEIGHT = 1e-300


def urn_as_mixture(fit: Fit) -> Values:
    """Give the urn's weights (draw, K + 1), means and covariances, as those of a mixture.

    K is the most clusters in any draw, and the last component is the base distribution. A draw with
    fewer clusters gives the spare components no weight. ``cluster`` numbers each point's cluster,
    and all the points of a cluster have the same ``x_true``.
    """
    cluster = fit.draws_of("cluster")  # (draw, n)
    x_true = fit.draws_of("x_true")  # (draw, n, p)
    p = fit.table.p
    n_clusters = cluster.max() + 1
    shape = (fit.n_draws, n_clusters + 1)
    draw = np.arange(fit.n_draws)[:, None]

    weight = np.full(shape, _NO_WEIGHT)
    np.add.at(weight, (draw, cluster), 1.0)
    weight[:, -1] = fit.draws_of("concentration")
    weight /= weight.sum(axis=1, keepdims=True)

    mean = np.zeros((*shape, p))
    mean[draw, cluster] = x_true
    mean[:, -1] = fit.draws_of("base_mean")

    cov = np.zeros((*shape, p, p))
    cov[:, -1] = fit.draws_of("base_cov")
    return {"population_weight": weight, "population_mean": mean, "population_cov": cov}


def without_each_point(cluster: np.ndarray) -> Values:
    """Give the likelihood's parameters that take each point out of the urn's weights.

    ``cluster`` is (draw, n). Without point i, its cluster k has n_k - 1 points. So that cluster's
    weight has the factor (n_k - 1) / n_k. The weights that result are not normalised.
    """
    log_factor = np.empty(cluster.shape)
    for draw, labels in enumerate(cluster):
        sizes = np.bincount(labels).clip(1)
        log_factor[draw] = np.log((1 - 1 / sizes).clip(_NO_WEIGHT))[labels]
    return {"own_component": cluster, "own_log_factor": log_factor}
