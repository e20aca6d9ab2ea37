"""The table of the model's parameters, which the graph, the sampler and the analysis share."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from .data.standardization import Standardization
from .matrices import Array
from .priors import OUTLIER_LEAST_SCALE
from .relations import POWER_NAMES

Values = dict[str, np.ndarray]


class Kind(Enum):
    """The kind of quantity that a parameter is, which settles its units, range and transform."""

    INTERCEPT = auto()
    SLOPE = auto()
    Y_COV = auto()
    Y_SD = auto()
    Y_OFFSET = auto()
    CORRELATIONS = auto()
    BREAK_POINT = auto()  # a value of the first covariate
    TREND = auto()  # per unit of each covariate
    UNITLESS = auto()
    X_LOCATION = auto()
    X_COV = auto()
    WEIGHTS = auto()
    POSITIVE = auto()
    FRACTION = auto()
    LABELS = auto()


@dataclass(frozen=True)
class Parameter:
    """One row of `PARAMETERS`."""

    kind: Kind
    dims: tuple[str, ...] = ()
    lower_bound: float = 0.0  # used only for Kind.POSITIVE

    @property
    def per_point(self) -> bool:
        return not {"point", "further_limit"}.isdisjoint(self.dims)

    def center_and_scale(self, scaling: Standardization) -> tuple[Array, Array]:
        """Give the two for which value = center + scale * (value in standard units)."""
        if self.kind is Kind.INTERCEPT:
            return scaling.y_center, scaling.y_scale
        if self.kind is Kind.X_LOCATION:
            return scaling.x_center, scaling.x_scale
        if self.kind in (Kind.X_COV, Kind.Y_COV):
            scale = scaling.x_scale if self.kind is Kind.X_COV else scaling.y_scale
            return 0.0, np.outer(scale, scale)
        if self.kind is Kind.BREAK_POINT:
            return scaling.x_center[0], scaling.x_scale[0]
        if self.kind is Kind.TREND:
            return 0.0, 1 / scaling.x_scale
        if self.kind is Kind.SLOPE:
            return 0.0, scaling.slope_scale
        return 0.0, scaling.y_scale if self.kind in (Kind.Y_SD, Kind.Y_OFFSET) else 1.0


_VECTOR, _MATRIX = ("covariate",), ("covariate", "covariate_bis")
# A draw holds the free ones in this order.
PARAMETERS = {
    "intercept": Parameter(Kind.INTERCEPT, ("response",)),
    "slope": Parameter(Kind.SLOPE, ("response", "covariate")),
    **dict.fromkeys(POWER_NAMES[1:], Parameter(Kind.UNITLESS, ("response", "covariate"))),
    "slope_above": Parameter(Kind.UNITLESS, ("response",)),
    "curve_coefficients": Parameter(Kind.UNITLESS, ("response", "term")),
    "break_point": Parameter(Kind.BREAK_POINT, ("response",)),
    "scatter_trend": Parameter(Kind.TREND, ("response", "covariate")),
    "scatter_cov": Parameter(Kind.Y_COV, ("response", "response_bis")),
    "scatter": Parameter(Kind.Y_SD, ("response",)),
    "scatter_corr": Parameter(Kind.CORRELATIONS, ("pair",)),
    "population_weight": Parameter(Kind.WEIGHTS, ("component",)),
    "population_mean": Parameter(Kind.X_LOCATION, ("component", *_VECTOR)),
    "population_cov": Parameter(Kind.X_COV, ("component", *_MATRIX)),
    "hyper_mean": Parameter(Kind.X_LOCATION, _VECTOR),
    "hyper_cov": Parameter(Kind.X_COV, _MATRIX),
    "hyper_scale": Parameter(Kind.X_COV, _MATRIX),
    "base_mean": Parameter(Kind.X_LOCATION, _VECTOR),
    "base_cov": Parameter(Kind.X_COV, _MATRIX),
    "concentration": Parameter(Kind.POSITIVE),
    "outlier_fraction": Parameter(Kind.FRACTION),
    "outlier_scale": Parameter(Kind.POSITIVE, lower_bound=OUTLIER_LEAST_SCALE),
    "outlier_offset": Parameter(Kind.Y_OFFSET, ("response",)),
    "outlier_floor": Parameter(Kind.Y_SD, ("response",)),
    "shared_error": Parameter(Kind.UNITLESS, ("mode",)),
    "limit_depth": Parameter(Kind.POSITIVE, ("further_limit",)),
    "cluster": Parameter(Kind.LABELS, ("point",)),
    "x_true": Parameter(Kind.X_LOCATION, ("point", *_VECTOR)),
}
COMPONENTS = ("population_weight", "population_mean", "population_cov")
OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_offset", "outlier_floor")
OF_POPULATION = ("population_", "hyper_")  # how the names of a mixture's variables begin
CURVE = ("curve_coefficients", "break_point", "scatter_trend")
LINE = ("intercept", "slope", "scatter_cov", *CURVE)
