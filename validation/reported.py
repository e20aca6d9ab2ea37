"""The parameters by which the tests, the validation and the benchmarks judge a fit."""

# Each is in a posterior only if the model has it.
REPORTED = (
    "intercept",
    "slope",
    "quadratic",
    "cubic",
    "quartic",
    "quintic",
    "sextic",
    "interaction",
    "slope_above",
    "break_point",
    "scatter",
    "scatter_trend",
    "scatter_corr",
    "intercept_spread",
    "slope_spread",
    "scatter_spread",
    "shared_size",
    "error_scale",
    "x_scatter",
)
