"""The settings of the priors of a mixture's shape, and of outliers.

A point is an outlier with the chance ``fraction``, and then scatters with ``covariance`` in place
of the core's ``scatter_cov``:

    fraction ~ Beta(1, OUTLIER_ODDS)
    scale = OUTLIER_LEAST_SCALE + exp(Logistic(OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD))
    floor = OUTLIER_FLOOR_MEDIAN exp(Logistic(0, OUTLIER_FLOOR_SPREAD)), in standard units
    offset = scale (floor + OUTLIER_OFFSET_FLOOR) StudentT(2), in standard units
    covariance = scale^2 (OUTLIER_CORE_SHARE scatter_cov + diag(floor^2))

The logistic's arguments are its location and scale. The scale sets the outliers' width in terms of
the core's, and the floor adds to that in each response. No prior rests on any line's residuals.
"""

# The gap between two components' means, in units of a typical component's width, is Student's t.
MIXTURE_GAP_SCALE = 2.0  # about the gap at which two equal normals begin to show two peaks
MIXTURE_GAP_DOF = 2.0  # heavy tails, so that sequences may lie far apart

OUTLIER_ODDS = 9.0  # so that one point in ten is expected to be an outlier
OUTLIER_LEAST_SCALE = 3.0  # with no floor, the outliers are then about as wide as the core
# These two make it unlikely, at 5%, that the scale alone leaves the outliers less than three times
# as wide as the core. Outliers that are so like the core would take a share of any sound sample.
OUTLIER_LOG_EXCESS = 3.0
OUTLIER_LOG_SPREAD = 0.4
OUTLIER_FLOOR_MEDIAN = 0.25  # with the median scale, outliers are six times as wide as the data
OUTLIER_FLOOR_SPREAD = 1.0  # makes the floor's density flat near zero, and floor^-2 far out
# Keeps the offset's prior from narrowing to a point as the floor vanishes, a funnel for NUTS.
OUTLIER_OFFSET_FLOOR = 0.03
# This is small so that the outliers say little about scatter_cov. Near 1, very wide outliers would
# pull the core wider, and a tight clump of outliers would pull it narrower.
OUTLIER_CORE_SHARE = 0.1
