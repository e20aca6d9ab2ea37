"""What the graph, the sampler and the analysis all need to know of a parameter."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.priors import OUTLIER_LEAST_SCALE

Values = dict[str, np.ndarray]


class Space(Enum):
    """The space in which a variable lives, which settles its units and its transform."""

    INTERCEPT = auto()  # a value of each response
    SLOPE = auto()
    Y_COV = auto()  # a covariance of the responses
    Y_SD = auto()
    Y_OFFSET = auto()  # a difference in each response
    X_LOCATION = auto()  # a value of each covariate
    X_COV = auto()
    X_SD = auto()
    BREAK_POINT = auto()  # a value of the first covariate
    TREND = auto()  # per unit of each covariate
    # The rest have no units.
    UNITLESS = auto()
    STANDARD_COV = auto()  # a covariance that is reported in standard units
    CORRELATIONS = auto()
    WEIGHTS = auto()  # positive, with a sum of one
    POSITIVE = auto()
    FRACTION = auto()
    LABELS = auto()  # whole numbers


@dataclass(frozen=True)
class Parameter:
    """One variable that a part may add to a model. Each part lists its ``parameters``."""

    space: Space
    dims: tuple[str, ...] = ()
    lower_bound: float = 0.0  # of one that is POSITIVE
    reported: bool = False  # a summary has a row for it, and convergence is judged by it

    @property
    def per_point(self) -> bool:
        """Whether its size grows with the table's."""
        return "point" in self.dims or "further_limit" in self.dims

    @property
    def of_population(self) -> bool:
        return self.space in (Space.X_LOCATION, Space.X_COV)

    def center_and_scale(self, scaling: Standardization) -> tuple[Array, Array]:
        """Give the two for which value = center + scale * (value in standard units)."""
        if self.of_population and scaling.once:
            scaling = scaling.of_population()
        match self.space:
            case Space.INTERCEPT:
                return scaling.y_center, scaling.y_scale
            case Space.SLOPE:
                return 0.0, scaling.slope_scale
            case Space.Y_COV:
                return 0.0, np.outer(scaling.y_scale, scaling.y_scale)
            case Space.Y_SD | Space.Y_OFFSET:
                return 0.0, scaling.y_scale
            case Space.X_LOCATION:
                return scaling.x_center, scaling.x_scale
            case Space.X_COV:
                return 0.0, np.outer(scaling.x_scale, scaling.x_scale)
            case Space.X_SD:
                return 0.0, scaling.x_scale
            case Space.BREAK_POINT:
                return scaling.x_center[0], scaling.x_scale[0]
            case Space.TREND:
                return 0.0, 1 / scaling.x_scale
        return 0.0, 1.0


_VECTOR, _MATRIX = ("covariate",), ("covariate", "covariate_bis")
# A draw holds the free ones in this order.
PARAMETERS = {  # TEMPORARY: use spec.parameters
    "intercept": Parameter(Space.INTERCEPT, ("response",)),
    "slope": Parameter(Space.SLOPE, ("response", "covariate")),
    **dict.fromkeys(POWER_NAMES[1:], Parameter(Space.UNITLESS, ("response", "covariate"))),
    "slope_above": Parameter(Space.UNITLESS, ("response",)),
    "curve_coefficients": Parameter(Space.UNITLESS, ("response", "term")),
    "break_point": Parameter(Space.BREAK_POINT, ("response",)),
    "scatter_trend": Parameter(Space.TREND, ("response", "covariate")),
    "scatter_cov": Parameter(Space.Y_COV, ("response", "response_bis")),
    "scatter": Parameter(Space.Y_SD, ("response",)),
    "scatter_corr": Parameter(Space.CORRELATIONS, ("pair",)),
    "error_scale": Parameter(Space.POSITIVE, ("variable",)),
    "x_scatter": Parameter(Space.X_SD, _VECTOR),
    "shared_size": Parameter(Space.POSITIVE, ("size",)),
    "group_cov": Parameter(Space.STANDARD_COV, ("group_term", "group_term_bis")),
    "scatter_spread": Parameter(Space.POSITIVE, ("response",)),
    "group_mean_cov": Parameter(
        Space.STANDARD_COV, ("grouping_with_means", "group_covariate", "group_covariate_bis")
    ),
    "group_once_mean": Parameter(Space.UNITLESS, ("once_covariate",)),
    "intercept_spread": Parameter(Space.Y_SD, ("response",)),
    "slope_spread": Parameter(Space.SLOPE, ("response", "covariate")),
    "group_intercept": Parameter(Space.INTERCEPT, ("group", "response")),
    "group_slope": Parameter(Space.SLOPE, ("group", "response", "covariate")),
    "group_scatter": Parameter(Space.Y_SD, ("group", "response")),
    "population_weight": Parameter(Space.WEIGHTS, ("component",)),
    "population_mean": Parameter(Space.X_LOCATION, ("component", *_VECTOR)),
    "population_cov": Parameter(Space.X_COV, ("component", *_MATRIX)),
    "hyper_mean": Parameter(Space.X_LOCATION, _VECTOR),
    "hyper_cov": Parameter(Space.X_COV, _MATRIX),
    "hyper_scale": Parameter(Space.X_COV, _MATRIX),
    "base_mean": Parameter(Space.X_LOCATION, _VECTOR),
    "base_cov": Parameter(Space.X_COV, _MATRIX),
    "concentration": Parameter(Space.POSITIVE),
    "outlier_fraction": Parameter(Space.FRACTION),
    "outlier_scale": Parameter(Space.POSITIVE, lower_bound=OUTLIER_LEAST_SCALE),
    "outlier_offset": Parameter(Space.Y_OFFSET, ("response",)),
    "outlier_floor": Parameter(Space.Y_SD, ("response",)),
    "shared_error": Parameter(Space.UNITLESS, ("mode",)),
    "group_effect": Parameter(Space.UNITLESS, ("effect",)),
    "limit_depth": Parameter(Space.POSITIVE, ("further_limit",)),
    "cluster": Parameter(Space.LABELS, ("point",)),
    "x_true": Parameter(Space.X_LOCATION, ("point", *_VECTOR)),
}
COMPONENTS = ("population_weight", "population_mean", "population_cov")
# TEMPORARY: use part.parameters
OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_offset", "outlier_floor")
OF_POPULATION = ("population_", "hyper_")  # how the names of a mixture's variables begin
# TEMPORARY: use part.parameters
CURVE = ("curve_coefficients", "break_point", "scatter_trend")
# TEMPORARY: use part.parameters
OF_ERRORS = ("error_scale", "x_scatter")
# TEMPORARY: use part.parameters
SPREADS = ("group_cov", "scatter_spread", "shared_size")
# What the likelihood takes, beside the relation and the population, if points are not independent.
# TEMPORARY: use part.parameters
BETWEEN_POINTS = (*SPREADS, "group_mean_cov", "group_once_mean", "shared_error", "group_effect")
# TEMPORARY: use part.parameters
LINE = ("intercept", "slope", "scatter_cov", *CURVE, *OF_ERRORS, *SPREADS)
