"""The variables of groups and of shared errors."""

from pymc_lrgs.parameters import Parameter, Space

EFFECT_PARAMETERS = {
    # How widely the effects spread.
    "intercept_spread": Parameter(Space.Y_SD, ("response",), reported=True),
    "slope_spread": Parameter(Space.SLOPE, ("response", "covariate"), reported=True),
    "scatter_spread": Parameter(Space.POSITIVE, ("response",), reported=True),
    "shared_size": Parameter(Space.POSITIVE, ("size",), reported=True),
    "group_cov": Parameter(Space.STANDARD_COV, ("group_term", "group_term_bis")),
    "group_mean_cov": Parameter(
        Space.STANDARD_COV, ("grouping_with_means", "group_covariate", "group_covariate_bis")
    ),
    "group_once_mean": Parameter(Space.UNITLESS, ("once_covariate",)),
    # Each group's relation, which follows from the others.
    "group_intercept": Parameter(Space.INTERCEPT, ("group", "response")),
    "group_slope": Parameter(Space.SLOPE, ("group", "response", "covariate")),
    "group_scatter": Parameter(Space.Y_SD, ("group", "response")),
    # The effects themselves, which are standard normal.
    "shared_error": Parameter(Space.UNITLESS, ("mode",)),
    "group_effect": Parameter(Space.UNITLESS, ("effect",)),
}
