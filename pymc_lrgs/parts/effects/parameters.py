"""The variables of groups and of shared errors.

Each `Parameter` gives the variable's space (its support and units), its dimensions, and whether
a summary has a row for it.
"""

from pymc_lrgs.parameters import Parameter, Space

# The hyperparameters of all that groups do to the true covariates.
OF_GROUPS_COVARIATES = (
    "group_mean_cov",
    "group_once_mean",
    "group_mean_slope",
    "group_width_cov",
    "group_x_slope_spread",
)

EFFECT_PARAMETERS = {
    # The standard deviations between pooled groups. That of the scatter is of its logarithm.
    "intercept_spread": Parameter(Space.Y_SD, ("response",), reported=True),
    "slope_spread": Parameter(Space.SLOPE, ("response", "covariate"), reported=True),
    "scatter_spread": Parameter(Space.POSITIVE, ("response",), reported=True),
    # The fitted sizes of shared errors.
    "shared_size": Parameter(Space.POSITIVE, ("size",), reported=True),
    # The covariance between pooled groups of the intercepts and slopes that vary.
    "group_cov": Parameter(Space.STANDARD_COV, ("group_term", "group_term_bis")),
    # The covariance of the groups' means of the covariates, for each grouping that has means.
    "group_mean_cov": Parameter(
        Space.STANDARD_COV, ("grouping_with_means", "group_covariate", "group_covariate_bis")
    ),
    # The prior mean of the groups' true values of each covariate that is measured once for each
    # group. It is kept in standard units.
    "group_once_mean": Parameter(Space.UNITLESS, ("once_covariate",)),
    # The slopes of the groups' means of those covariates on their means of the exact covariates.
    "group_mean_slope": Parameter(Space.UNITLESS, ("group_mean_term",)),
    # The covariance between groups of the logarithms of their widths of the true covariates.
    "group_width_cov": Parameter(Space.STANDARD_COV, ("width_covariate", "width_covariate_bis")),
    # The standard deviation between groups of those covariates' slopes on the exact covariates. It
    # is kept in standard units.
    "group_x_slope_spread": Parameter(Space.POSITIVE, ("width_covariate",)),
    # Each group's relation, which is a function of the other variables.
    "group_intercept": Parameter(Space.INTERCEPT, ("group", "response")),
    "group_slope": Parameter(Space.SLOPE, ("group", "response", "covariate")),
    "group_scatter": Parameter(Space.Y_SD, ("group", "response")),
    # The covariance of the true covariates along each matrix that they follow, and its whitened
    # amplitudes.
    "shared_x_cov": Parameter(
        Space.STANDARD_COV, ("x_matrix", "matrix_covariate", "matrix_covariate_bis")
    ),
    "shared_x_effect": Parameter(Space.UNITLESS, ("x_mode", "matrix_covariate")),
    # The shared errors' amplitudes, and the groups' whitened effects.
    "shared_error": Parameter(Space.UNITLESS, ("mode",)),
    "group_effect": Parameter(Space.UNITLESS, ("effect",)),
}
