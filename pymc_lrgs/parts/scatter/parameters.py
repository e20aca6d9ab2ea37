"""The variables of the intrinsic scatter."""

from pymc_lrgs.parameters import Parameter, Space
from pymc_lrgs.parts.scatter.priors import OUTLIER_LEAST_SCALE

SCATTER_PARAMETERS = {
    "scatter": Parameter(Space.Y_SD, ("response",), reported=True),
    "scatter_trend": Parameter(Space.TREND, ("response", "covariate"), reported=True),
    "scatter_cov": Parameter(Space.Y_COV, ("response", "response_bis")),
    "scatter_corr": Parameter(Space.CORRELATIONS, ("pair",), reported=True),
    "outlier_fraction": Parameter(Space.FRACTION),
    "outlier_scale": Parameter(Space.POSITIVE, lower_bound=OUTLIER_LEAST_SCALE),
    "outlier_offset": Parameter(Space.Y_OFFSET, ("response",)),
    "outlier_floor": Parameter(Space.Y_SD, ("response",)),
}
