"""Log prior densities at a fit's draws, up to constants. The first axis is always the draw."""

import numpy as np
from scipy import stats

from pymc_lrgs.priors import HALF_T_DOF


def log_normal(deviation: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Give -d' P d / 2, where d is each draw's deviation from the prior mean, flattened."""
    d = deviation.reshape(len(deviation), -1)
    return -((d @ precision.reshape(d.shape[1], -1)) * d).sum(axis=1) / 2


def log_half_t(widths: np.ndarray, scale: float) -> np.ndarray:
    """Sum the log densities of each draw's widths, under the default half-t of this scale."""
    log_densities = stats.t.logpdf(widths / scale, HALF_T_DOF)
    return log_densities.reshape(len(widths), -1).sum(axis=1)
