"""The variables that a relation may add to a model."""

from pymc_lrgs.parameters import Parameter, Space
from pymc_lrgs.parts.relations.description import POWER_NAMES

_BY_RESPONSE = ("response",)
_BY_BOTH = ("response", "covariate")

RELATION_PARAMETERS = {
    "intercept": Parameter(Space.INTERCEPT, _BY_RESPONSE, reported=True),
    "slope": Parameter(Space.SLOPE, _BY_BOTH, reported=True),
    **dict.fromkeys(POWER_NAMES[1:], Parameter(Space.UNITLESS, _BY_BOTH, reported=True)),
    "slope_above": Parameter(Space.UNITLESS, _BY_RESPONSE, reported=True),
    "curve_coefficients": Parameter(Space.UNITLESS, ("response", "term")),
    "break_point": Parameter(Space.BREAK_POINT, _BY_RESPONSE, reported=True),
}
