"""The variables of the measurement errors and of limits."""

from pymc_lrgs.parameters import Parameter, Space

ERROR_PARAMETERS = {
    "error_scale": Parameter(Space.POSITIVE, ("variable",), reported=True),
    "x_scatter": Parameter(Space.X_SD, ("covariate",), reported=True),
    "limit_depth": Parameter(Space.POSITIVE, ("further_limit",)),
}
