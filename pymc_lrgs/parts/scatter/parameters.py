"""The variables of the intrinsic scatter.

Each `Parameter` gives the variable's space (its support and units), its dimensions, and whether
a summary has a row for it.
"""

from pymc_lrgs.parameters import Parameter, Space
from pymc_lrgs.parts.scatter.priors import OUTLIER_LEAST_SCALE

SCATTER_PARAMETERS = {
    # The standard deviations, their trend with x, the covariance and the correlations.
    "scatter": Parameter(Space.Y_SD, ("response",), reported=True),
    "scatter_trend": Parameter(Space.TREND, ("response", "covariate"), reported=True),
    "scatter_cov": Parameter(Space.Y_COV, ("response", "response_bis")),
    "scatter_corr": Parameter(Space.CORRELATIONS, ("pair",), reported=True),
    # A mixture, of which those above then describe the whole. The shape is its random variable.
    "scatter_shape": Parameter(Space.UNITLESS, ("shape_entry",)),
    "scatter_weight": Parameter(Space.WEIGHTS, ("scatter_component",), reported=True),
    "scatter_offset": Parameter(Space.Y_OFFSET, ("scatter_component", "response"), reported=True),
    "scatter_component_cov": Parameter(
        Space.Y_COV, ("scatter_component", "response", "response_bis")
    ),
    # A point is an outlier with the chance `fraction`. Its residual then has the mean `offset`, and
    # the covariance scale^2 (OUTLIER_CORE_SHARE scatter_cov + diag(floor^2)).
    "outlier_fraction": Parameter(Space.FRACTION),
    "outlier_scale": Parameter(Space.POSITIVE, lower_bound=OUTLIER_LEAST_SCALE),
    "outlier_offset": Parameter(Space.Y_OFFSET, ("response",)),
    "outlier_floor": Parameter(Space.Y_SD, ("response",)),
}
