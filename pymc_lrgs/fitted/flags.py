"""The flags that a summary may give a value, and their footnotes in a paper."""

import numpy as np

FIXED = "fixed"
BOUNDED = "upper limit"
COARSE_GRID = "coarse grid"
UNDEFINED = "function undefined"
UNCONVERGED = "not converged"
DIVERGENT = "divergences"
PRIOR_DRIVEN = "prior-driven"
CONFOUNDED = "confounded"
OVERSTATED = "errors overstated"
TOO_SMALL = "residuals too small"
TOO_LARGE = "residuals too large"
REJECTED = "rejected"
BIASED = "biased"

FOOTNOTES = {
    COARSE_GRID: "The integral over the true covariate was too coarse.",
    UNDEFINED: "The function is undefined at or near some points, which affects the fit.",
    UNCONVERGED: "The chains have not converged.",
    DIVERGENT: "The sampler had divergences.",
    PRIOR_DRIVEN: "Set in large part by the prior.",
    CONFOUNDED: "The data measure only a combination of the values so marked.",
    OVERSTATED: "The stated errors are too large for the residuals.",
    TOO_SMALL: "Some or all residuals are smaller than the errors and this scatter allow.",
    TOO_LARGE: (
        "The residuals are larger than the errors and the fixed scatter allow, so the intervals so "
        "marked are too narrow."
    ),
    REJECTED: "The values so marked rest on what was fixed, and the data reject that.",
    BIASED: "The model does not suit this table, and the values so marked may be biased.",
}
# With these the scatter is too low, and so an upper limit on it does not hold.
VOIDS_A_LIMIT = (OVERSTATED, TOO_SMALL)

# Suppose that a variance has a normal posterior, z sigmas above zero. For its square root,
#     median / 2.5th percentile = sqrt(z / (z - 1.96)),
# which is 4 at z = 2.1. So a larger ratio means less than about a two-sigma detection.
_MEDIAN_OVER_LOW_QUANTILE = 4


def may_be_zero(width: np.ndarray) -> bool:
    """Say whether the draws of a standard deviation give only an upper limit on it."""
    low, median = np.quantile(width, [0.025, 0.5])
    return bool(low < median / _MEDIAN_OVER_LOW_QUANTILE)
