"""Log prior densities at a fit's draws, up to constants. The first axis is always the draw."""

import numpy as np
from scipy import stats

from pymc_lrgs.priors import HALF_T_DOF


def log_normal(deviation: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Give -d' P d / 2 for each draw, where d is its deviation from the prior mean, flattened.

    If d has k entries, ``precision`` is P in any shape that has its k * k entries in order.
    """
    d = deviation.reshape(len(deviation), -1)
    return -((d @ precision.reshape(d.shape[1], -1)) * d).sum(axis=1) / 2


def log_half_t(widths: np.ndarray, scale: float) -> np.ndarray:
    """Give each draw's log density of (draw, ...) standard deviations with independent priors.

    Each prior is ``scale`` times a half-t with HALF_T_DOF degrees of freedom.
    """
    log_densities = stats.t.logpdf(widths / scale, HALF_T_DOF)
    return log_densities.reshape(len(widths), -1).sum(axis=1)
