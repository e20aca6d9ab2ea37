"""The settings of the priors of a mixture's shape, and of outliers.

A point is an outlier with the chance ``fraction``, and then scatters with ``covariance`` in place
of the core's ``scatter_cov``:

    fraction ~ Beta(1, OUTLIER_ODDS)
    scale = OUTLIER_LEAST_SCALE + exp(Logistic(OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD))
    covariance = scale^2 (OUTLIER_CORE_SHARE scatter_cov + diag(floor^2))

The logistic's arguments are its location and scale. ``floor`` has an entry for each response. It
makes the bracket about the covariance of a typical residual, so that ``scale`` is roughly how many
times wider the outliers are than that.
"""

# The gap between two components' means, in units of a typical component's width, is Student's t.
MIXTURE_GAP_SCALE = 2.0  # about the gap at which two equal normals begin to show two peaks
MIXTURE_GAP_DOF = 2.0  # heavy tails, so that sequences may lie far apart

OUTLIER_ODDS = 9.0  # so that one point in ten is expected to be an outlier
OUTLIER_LEAST_SCALE = 3.0  # any narrower, and the outliers could not be told from the core
OUTLIER_LOG_EXCESS = 1.6  # puts the median scale at 8
OUTLIER_LOG_SPREAD = 0.75  # gives the scale a heavy tail, so that wild outliers are allowed for
# This is small so that the outliers say little about scatter_cov. Near 1, very wide outliers would
# pull the core wider, and a tight clump of outliers would pull it narrower.
OUTLIER_CORE_SHARE = 0.1
