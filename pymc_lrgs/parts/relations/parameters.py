"""The variables that a relation may add to a model.

Each has a `Space`, which says how it converts to standard units; its dimensions; and whether a
summary has a row for it (``reported``). UNITLESS means that no conversion is applied.

    intercept, slope       a and B in the line a + B x, or a curve's terms of order 0 and 1
    quadratic, cubic, ...  a polynomial's coefficients of x^2, x^3, ...
    interaction            its coefficient of each product of two covariates
    slope_above            a broken line's slope in the first covariate, above the break
    break_point            the value of the first covariate at that break
    curve_coefficients     a polynomial's or broken line's coefficients in standard units

A curve is sampled as ``curve_coefficients``. Its reported coefficients are computed from those,
already in fit units, which is why the higher ones need no conversion.
"""

from pymc_lrgs.parameters import Parameter, Space
from pymc_lrgs.parts.relations.description import POWER_NAMES

_BY_RESPONSE = ("response",)
_BY_BOTH = ("response", "covariate")

RELATION_PARAMETERS = {
    "intercept": Parameter(Space.INTERCEPT, _BY_RESPONSE, reported=True),
    "slope": Parameter(Space.SLOPE, _BY_BOTH, reported=True),
    **dict.fromkeys(POWER_NAMES[1:], Parameter(Space.UNITLESS, _BY_BOTH, reported=True)),
    "interaction": Parameter(Space.UNITLESS, ("response", "product"), reported=True),
    "slope_above": Parameter(Space.UNITLESS, _BY_RESPONSE, reported=True),
    "curve_coefficients": Parameter(Space.UNITLESS, ("response", "term")),
    "break_point": Parameter(Space.BREAK_POINT, _BY_RESPONSE, reported=True),
}
