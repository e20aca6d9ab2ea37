"""The settings of the outliers' priors.

    fraction ~ Beta(1, OUTLIER_ODDS)
    scale = OUTLIER_LEAST_SCALE + exp(Logistic(OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD))
    covariance = scale^2 (OUTLIER_CORE_SHARE scatter_cov + diag(floor^2))

The floor makes the bracket about the covariance of a typical residual.
"""

OUTLIER_ODDS = 9.0  # so that one point in ten is expected to be an outlier
OUTLIER_LEAST_SCALE = 3.0  # any narrower, and the outliers could not be told from the core
OUTLIER_LOG_EXCESS = 1.6  # puts the median scale at 8
OUTLIER_LOG_SPREAD = 0.75  # gives the scale a heavy tail, so that wild outliers are allowed for
# A small share, so that neither wild outliers nor a tight clump of them drag the core's width.
OUTLIER_CORE_SHARE = 0.1
