"""Each point's log likelihood about a line, at each posterior draw.

    log L_i = log sum over its rows r of v_r (sum over labels l of w_l N(row r | l))

``weights`` defines the symbols. A point's one limit is integrated out of N.
"""

import numpy as np

from pymc_lrgs.fitted.kernels.batch import Batch, lay_out, load_draw
from pymc_lrgs.fitted.kernels.weights import (
    Weights,
    count_points,
    has_one_row_per_point,
    new_weights,
    row_log_weight,
    set_block_densities,
    sum_rows,
)
from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import Matrix, Writes, flat
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import log
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.mcmc.density.labels import log_mixture_density, set_log_priors
from pymc_lrgs.parameters import Values


class Likelihoods(Record):
    logs: Matrix  # (draw, n)


@kernel
def score_points(
    likelihoods: Writes[Likelihoods], weights: Writes[Weights], batch: Writes[Batch]
) -> None:
    """Fill in the log likelihoods of every draw in the batch."""
    n = count_points(batch)
    for draw in range(batch.n_draws):
        load_draw(batch, draw)
        set_log_priors(weights.candidates, batch.state)
        for b in range(batch.points.n_blocks):
            set_block_densities(weights, batch, draw, b)
            log_density = log_mixture_density(weights.candidates)
            weights.by_row[b] = row_log_weight(batch, draw, b) + log_density

        by_point = weights.by_row
        if not has_one_row_per_point(batch):
            sum_rows(weights, batch)
            for b in range((n + WIDTH - 1) // WIDTH):
                by_point[b] = weights.peak[b] + log(weights.row_sum[b])
        for i in range(n):
            likelihoods.logs[draw, i] = flat(by_point)[i]


def compiled_log_likelihood(marginal: Marginal, parameters: Values) -> np.ndarray | None:
    """Give a batch's (draw, n) log likelihoods, or None if any is out of the kernels' range."""
    batch = lay_out(marginal, parameters)
    weights = new_weights(batch)
    likelihoods = Likelihoods(logs=np.empty((batch.n_draws, marginal.rows.n_points)))
    score_points.bind(likelihoods, weights, batch)()
    return None if weights.n_out_of_range else likelihoods.logs
