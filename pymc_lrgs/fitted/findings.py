"""What a check of a fit found, and the names by which the checks refer to one another.

Each check looks for one *fault*: a way in which the model may be wrong, such as curvature. When a
check fails, its fault is fitted to the residuals. That fit is an `Explanation`, whose ``gain`` is
the fall in deviance, less PENALTY for each further parameter.
Here the deviance is -2 log likelihood, and PENALTY is a fixed cost in the manner of BIC.
"""

from dataclasses import dataclass, field

from scipy import special

from pymc_lrgs.fitted.residuals.explanations import PENALTY, Explanation
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import TINY

OVERSTATED = "overstated errors"
UNDERSTATED = "understated errors"
CURVATURE = "curvature"
CHANGING_SCATTER = "changing scatter"
HEAVY_TAILS = "heavy tails"
SCATTER_SHAPE = "scatter shape"
FIXED_SLOPE = "fixed slope"
FIXED_INTERCEPT = "fixed intercept"
REPEATED_OBJECTS = "repeated objects"
DIFFERING_SLOPES = "differing slopes"
DIFFERING_SCATTERS = "differing scatters"
GROUP_OFFSETS = "group offsets"
SHARED_ERRORS = "shared errors"
POPULATION_FIT = "population fit"
# The order of their rows in ``diagnose``, if all of them pass.
ROW_ORDER = (
    OVERSTATED,
    UNDERSTATED,
    CURVATURE,
    CHANGING_SCATTER,
    HEAVY_TAILS,
    SCATTER_SHAPE,
    FIXED_SLOPE,
    FIXED_INTERCEPT,
    REPEATED_OBJECTS,
    DIFFERING_SLOPES,
    DIFFERING_SCATTERS,
    GROUP_OFFSETS,
    SHARED_ERRORS,
    POPULATION_FIT,
)

# A check fails if a p-value is below its level. The levels share out a rate of false alarms, so
# that all checks together fail about one sound fit in thirty (validation/sound.py measures that).
COMMON_LEVEL = 0.005  # of a check that every fit has
SPECIAL_LEVEL = 0.004  # of one that only some fits have

PValues = dict[str, float]  # by a label that says what was looked at, such as "y along x"


@dataclass(eq=False)
class Finding:
    """What one check found in one response, or in the fit as a whole."""

    check: str  # its name
    p_values: PValues
    level: float = SPECIAL_LEVEL
    residuals: Residuals | None = None  # of the response
    explanation: Explanation | None = None  # the check's fault, fitted to residuals that failed it
    explained_by: str | None = None  # another check, whose fault accounts for what this one saw
    look_alikes: list[str] = field(default_factory=list)  # checks whose faults fit about as well
    other_failures: list["Finding"] = field(
        default_factory=list
    )  # this check's, in other responses

    @property
    def p_value(self) -> float:
        return min(self.p_values.values())

    @property
    def failed(self) -> list[str]:
        """The labels of what failed, worst first. A p-value of NaN counts as a failure."""
        failing = [label for label, p_value in self.p_values.items() if not p_value >= self.level]
        return sorted(failing, key=self.p_values.__getitem__)

    @property
    def gain(self) -> float:
        """How much allowing for the fault would lower the penalised deviance.

        Failed checks are ranked by it. If the fault was not fitted, it is taken to have one
        parameter. By Wilks's theorem, the fall in deviance is then the value of chi-square(1)
        that has this p-value.
        """
        if self.explanation is not None:
            return self.explanation.gain
        return float(special.chdtri(1, max(self.p_value, TINY))) - PENALTY

    @property
    def is_singled_out(self) -> bool:
        """Whether it failed, and no other check's fault would do as an explanation."""
        return bool(self.failed) and not (self.explained_by or self.look_alikes)

    @property
    def response(self) -> Residuals:
        """The ``residuals``, for a finding that is known to be of a response."""
        assert self.residuals is not None
        return self.residuals


def bonferroni(p_values: PValues, n_tests: int) -> PValues:
    """Correct p-values for being among so many tests: p -> min(n_tests p, 1)."""
    return {label: float(min(p_value * n_tests, 1.0)) for label, p_value in p_values.items()}


def along(response: str, covariate: str) -> str:
    """Label a test of a response's residuals against a covariate."""
    return f"{response} along {covariate}"
