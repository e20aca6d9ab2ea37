"""How the outliers of early formats are read."""

import numpy as np

from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.scatter.priors import OUTLIER_CORE_SHARE


def migrated_outliers(draws: Values, m: int) -> Values:
    """Convert draws of formats 1 and 2, where outliers had no offset.

    Their covariance was scale^2 (scatter_cov + floor^2), and is now
    scale^2 (OUTLIER_CORE_SHARE scatter_cov + floor^2). Format 1 had no floor.
    """
    root = np.sqrt(OUTLIER_CORE_SHARE)
    zero = np.zeros((len(draws["outlier_scale"]), m))
    return {
        "outlier_scale": draws["outlier_scale"] / root,
        "outlier_floor": draws.get("outlier_floor", zero) * root,
        "outlier_offset": zero,
    }
