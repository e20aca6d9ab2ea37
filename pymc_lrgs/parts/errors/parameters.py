"""The variables that the measurement errors may add to a model.

- ``error_scale`` multiplies a variable's errors.
- ``x_scatter`` is a standard deviation, added in quadrature to a covariate's errors.
- ``limit_depth`` is how far a measurement lies beyond its limit, for each limit of a point after
  the first.

A `Parameter` gives the variable's space (which sets its units and transform), its dimensions, and
whether summaries report it. ``X_SD`` is a positive number in the units of a covariate.
"""

from pymc_lrgs.parameters import Parameter, Space

ERROR_PARAMETERS = {
    "error_scale": Parameter(Space.POSITIVE, ("variable",), reported=True),
    "x_scatter": Parameter(Space.X_SD, ("covariate",), reported=True),
    "limit_depth": Parameter(Space.POSITIVE, ("further_limit",)),
}
