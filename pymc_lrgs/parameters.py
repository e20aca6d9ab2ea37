"""The table of the model's parameters, which the graph, the sampler and the analysis share."""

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

    INTERCEPT = auto()
    SLOPE = auto()
    Y_COV = auto()
    Y_SD = auto()
    X_SD = auto()
    Y_OFFSET = auto()
    CORRELATIONS = auto()
    BREAK_POINT = auto()  # a value of the first covariate
    TREND = auto()  # per unit of each covariate
    UNITLESS = auto()
    X_LOCATION = auto()
    X_COV = auto()
    STANDARD_COV = auto()  # a covariance that is reported in standard units
    WEIGHTS = auto()
    POSITIVE = auto()
    FRACTION = auto()
    LABELS = auto()


@dataclass(frozen=True)
class Parameter:
    """One row of `PARAMETERS`."""

    space: Space
    dims: tuple[str, ...] = ()
    lower_bound: float = 0.0  # used only for Kind.POSITIVE

    @property
    def per_point(self) -> bool:
        return not {"point", "further_limit"}.isdisjoint(self.dims)

    @property
    def of_population(self) -> bool:
        return self.space in (Space.X_LOCATION, Space.X_COV)

    def center_and_scale(self, scaling: Standardization) -> tuple[Array, Array]:
        """Give the two for which value = center + scale * (value in standard units)."""
        scaling = scaling.of_population() if self.of_population and scaling.once else scaling
        if self.space is Space.INTERCEPT:
            return scaling.y_center, scaling.y_scale
        if self.space is Space.X_LOCATION:
            return scaling.x_center, scaling.x_scale
        if self.space in (Space.X_COV, Space.Y_COV):
            scale = scaling.x_scale if self.space is Space.X_COV else scaling.y_scale
            return 0.0, np.outer(scale, scale)
        if self.space is Space.BREAK_POINT:
            return scaling.x_center[0], scaling.x_scale[0]
        if self.space is Space.X_SD:
            return 0.0, scaling.x_scale
        if self.space is Space.TREND:
            return 0.0, 1 / scaling.x_scale
        if self.space is Space.SLOPE:
            return 0.0, scaling.slope_scale
        return 0.0, scaling.y_scale if self.space in (Space.Y_SD, Space.Y_OFFSET) else 1.0


_VECTOR, _MATRIX = ("covariate",), ("covariate", "covariate_bis")
# A draw holds the free ones in this order.
PARAMETERS = {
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
OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_offset", "outlier_floor")
OF_POPULATION = ("population_", "hyper_")  # how the names of a mixture's variables begin
CURVE = ("curve_coefficients", "break_point", "scatter_trend")
OF_ERRORS = ("error_scale", "x_scatter")
SPREADS = ("group_cov", "scatter_spread", "shared_size")
# What the likelihood takes, beside the relation and the population, if points are not independent.
BETWEEN_POINTS = (*SPREADS, "group_mean_cov", "group_once_mean", "shared_error", "group_effect")
LINE = ("intercept", "slope", "scatter_cov", *CURVE, *OF_ERRORS, *SPREADS)
