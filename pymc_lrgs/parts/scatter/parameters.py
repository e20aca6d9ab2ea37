"""The variables of the intrinsic scatter.

Each `Parameter` gives the variable's space (its support and units), its dimensions, and whether
a summary has a row for it.
"""

from pymc_lrgs.parameters import Parameter, Space
from pymc_lrgs.parts.scatter.priors import OUTLIER_LEAST_SCALE

SCATTER_PARAMETERS = {
    # The core: its standard deviations, their trend with x, its covariance and its correlations.
    "scatter": Parameter(Space.Y_SD, ("response",), reported=True),
    "scatter_trend": Parameter(Space.TREND, ("response", "covariate"), reported=True),
    "scatter_cov": Parameter(Space.Y_COV, ("response", "response_bis")),
    "scatter_corr": Parameter(Space.CORRELATIONS, ("pair",), reported=True),
    # A point is an outlier with the chance `fraction`. Its residual then has the mean `offset`, and
    # the covariance scale^2 (OUTLIER_CORE_SHARE scatter_cov + diag(floor^2)).
    "outlier_fraction": Parameter(Space.FRACTION),
    "outlier_scale": Parameter(Space.POSITIVE, lower_bound=OUTLIER_LEAST_SCALE),
    "outlier_offset": Parameter(Space.Y_OFFSET, ("response",)),
    "outlier_floor": Parameter(Space.Y_SD, ("response",)),
}
