"""The model's own variables. The graph, the chain, the draws and the analysis read them here."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from .data.standardization import Standardization
from .priors import OUTLIER_LEAST_SCALE
from .relations import POWER_NAMES

Values = dict[str, np.ndarray]


class Form(Enum):
    """What kind of thing a variable is, which settles its units and its transform."""

    HEIGHT = auto()  # of the line, which the sampler takes at the data's centre
    SLOPE = auto()
    Y_COV = auto()
    Y_WIDTH = auto()
    Y_SHIFT = auto()
    CORRELATIONS = auto()
    BREAK = auto()  # a place along the first covariate
    TREND = auto()  # per unit of each covariate
    PLAIN = auto()  # needs no units
    X_PLACE = auto()
    X_COV = auto()
    WEIGHTS = auto()
    POSITIVE = auto()
    FRACTION = auto()
    LABELS = auto()


@dataclass(frozen=True)
class Parameter:
    form: Form
    dims: tuple[str, ...] = ()
    least: float = 0.0  # of a positive one

    @property
    def per_point(self) -> bool:
        return not {"point", "further_limit"}.isdisjoint(self.dims)

    def center_and_scale(self, scaling: Standardization) -> tuple[Any, Any]:
        """Its value is the first plus the second times its value in standard units."""
        if self.form is Form.HEIGHT:
            return scaling.y_center, scaling.y_scale
        if self.form is Form.X_PLACE:
            return scaling.x_center, scaling.x_scale
        if self.form in (Form.X_COV, Form.Y_COV):
            scale = scaling.x_scale if self.form is Form.X_COV else scaling.y_scale
            return 0.0, np.outer(scale, scale)
        if self.form is Form.BREAK:
            return scaling.x_center[0], scaling.x_scale[0]
        if self.form is Form.TREND:
            return 0.0, 1 / scaling.x_scale
        if self.form is Form.SLOPE:
            return 0.0, scaling.slope_scale
        return 0.0, scaling.y_scale if self.form in (Form.Y_WIDTH, Form.Y_SHIFT) else 1.0


_VECTOR, _MATRIX = ("covariate",), ("covariate", "covariate_bis")
# A draw holds the free ones in this order.
PARAMETERS = {
    "intercept": Parameter(Form.HEIGHT, ("response",)),
    "slope": Parameter(Form.SLOPE, ("response", "covariate")),
    **dict.fromkeys(POWER_NAMES[1:], Parameter(Form.PLAIN, ("response", "covariate"))),
    "slope_above": Parameter(Form.PLAIN, ("response",)),
    "curve_coefficients": Parameter(Form.PLAIN, ("response", "term")),
    "break_point": Parameter(Form.BREAK, ("response",)),
    "scatter_trend": Parameter(Form.TREND, ("response", "covariate")),
    "scatter_cov": Parameter(Form.Y_COV, ("response", "response_bis")),
    "scatter": Parameter(Form.Y_WIDTH, ("response",)),
    "scatter_corr": Parameter(Form.CORRELATIONS, ("pair",)),
    "population_weight": Parameter(Form.WEIGHTS, ("component",)),
    "population_mean": Parameter(Form.X_PLACE, ("component", *_VECTOR)),
    "population_cov": Parameter(Form.X_COV, ("component", *_MATRIX)),
    "hyper_mean": Parameter(Form.X_PLACE, _VECTOR),
    "hyper_cov": Parameter(Form.X_COV, _MATRIX),
    "hyper_scale": Parameter(Form.X_COV, _MATRIX),
    "base_mean": Parameter(Form.X_PLACE, _VECTOR),
    "base_cov": Parameter(Form.X_COV, _MATRIX),
    "concentration": Parameter(Form.POSITIVE),
    "outlier_fraction": Parameter(Form.FRACTION),
    "outlier_scale": Parameter(Form.POSITIVE, least=OUTLIER_LEAST_SCALE),
    "outlier_offset": Parameter(Form.Y_SHIFT, ("response",)),
    "outlier_floor": Parameter(Form.Y_WIDTH, ("response",)),
    "shared_error": Parameter(Form.PLAIN, ("mode",)),
    "limit_depth": Parameter(Form.POSITIVE, ("further_limit",)),
    "cluster": Parameter(Form.LABELS, ("point",)),
    "x_true": Parameter(Form.X_PLACE, ("point", *_VECTOR)),
}
COMPONENTS = ("population_weight", "population_mean", "population_cov")
OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_offset", "outlier_floor")
OF_POPULATION = ("population_", "hyper_")  # how the names of a mixture's variables begin
CURVE = ("curve_coefficients", "break_point", "scatter_trend")
LINE = ("intercept", "slope", "scatter_cov", *CURVE)
