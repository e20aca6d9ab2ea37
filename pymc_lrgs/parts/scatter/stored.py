"""Convert the outliers' variables in results that were saved in early versions of the format."""

import numpy as np

from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.scatter.priors import OUTLIER_CORE_SHARE


def migrated_outliers(draws: Values, m: int) -> Values:
    """Give the variables that replace those of formats 1 and 2, for m responses.

    With c = OUTLIER_CORE_SHARE, the outliers' covariance was scale^2 (scatter_cov + floor^2), and
    is now scale^2 (c scatter_cov + floor^2). The two are equal if the scale is divided by sqrt(c),
    and the floor is multiplied by it. Neither format had an offset, and format 1 had no floor, so
    those are zero.
    """
    root = np.sqrt(OUTLIER_CORE_SHARE)
    zero = np.zeros((len(draws["outlier_scale"]), m))
    return {
        "outlier_scale": draws["outlier_scale"] / root,
        "outlier_floor": draws.get("outlier_floor", zero) * root,
        "outlier_offset": zero,
    }
