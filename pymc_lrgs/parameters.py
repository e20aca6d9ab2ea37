"""What the graph, the sampler and the analysis all need to know of a parameter."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.matrices import Array

Values = dict[str, np.ndarray]


class Space(Enum):
    """The space in which a variable lives, which settles its units and its transform."""

    INTERCEPT = auto()  # a value of each response
    SLOPE = auto()  # a response per unit of a covariate
    Y_COV = auto()  # a covariance of the responses
    Y_SD = auto()  # a standard deviation of each response
    Y_OFFSET = auto()  # a difference in each response
    X_LOCATION = auto()  # a value of each covariate
    X_COV = auto()  # a covariance of the covariates
    X_SD = auto()  # a standard deviation of each covariate
    BREAK_POINT = auto()  # a value of the first covariate
    TREND = auto()  # per unit of each covariate
    # The rest are not converted between standard units and fit units.
    UNITLESS = auto()
    STANDARD_COV = auto()  # a covariance that is reported in standard units
    CORRELATIONS = auto()  # the entries above the diagonal of a correlation matrix
    WEIGHTS = auto()  # positive, with a sum of one
    POSITIVE = auto()
    FRACTION = auto()  # between 0 and 1
    LABELS = auto()  # whole numbers


@dataclass(frozen=True)
class Parameter:
    """One variable that a part may add to a model. Each part lists its ``parameters``."""

    space: Space
    dims: tuple[str, ...] = ()
    lower_bound: float = 0.0  # used only if the space is POSITIVE
    reported: bool = False  # a summary has a row for it, and convergence is judged by it

    @property
    def per_point(self) -> bool:
        """Whether its size grows with the table's."""
        return "point" in self.dims or "further_limit" in self.dims

    @property
    def of_population(self) -> bool:
        """Whether it is a location or a covariance of the population of true covariates."""
        return self.space in (Space.X_LOCATION, Space.X_COV)

    def center_and_scale(self, scaling: Standardization) -> tuple[Array, Array]:
        """Give (center, scale), where value in fit units = center + scale * standard value.

        The population omits the covariates in ``scaling.once``, which are measured once for many
        points. So its parameters use the scaling of the other covariates.
        """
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


# The variables of a population that the likelihood takes.
COMPONENTS = ("population_weight", "population_mean", "population_cov")
