"""The height of the posterior, by which its modes are compared."""

import math

from ..priors import OUTLIER_ODDS
from .coordinates import read_coordinates, write_line
from .jit import kernel
from .likelihood import log_likelihood_over_groups
from .slices import log_outlier_scale_prior
from .state import OUTLIER_FRACTION, OUTLIER_SCALE, State


@kernel
def log_posterior(s: State) -> float:
    """Of the line's coordinates and the outliers' unconstrained parameters, up to a constant.

    The population's prior is left out, since the modes of a line share their population.
    """
    read_coordinates(s, s.ellipse[0])
    height = write_line(s, s.ellipse[0]) + log_likelihood_over_groups(s)
    if s.column[OUTLIER_FRACTION] >= 0:
        height += math.log(s.outlier_fraction) + OUTLIER_ODDS * math.log(1.0 - s.outlier_fraction)
    if s.column[OUTLIER_SCALE] >= 0:
        height += log_outlier_scale_prior(s)
    return height
