"""Write the event of passing several cuts as a signed sum of events with one limit a variable.

A window is the difference of two such events:

    P(a < w < b) = P(w > a) - P(w > b).

With a cut on a second variable, each of those is the chance of a quadrant, or *corner*, in the
plane of the two measurements. Two windows make a rectangle, which has four corners.

For a soft window, the same difference omits the chance that an object fails both of its cuts. That
is negligible if its ends are several widths apart, which reading.py demands.
"""

from collections.abc import Sequence
from itertools import product
from math import prod

from pymc_lrgs.likelihood.rows import Censoring, Corner, Limit
from pymc_lrgs.parts.selection.cut import Cut


def _terms(cuts: Sequence[Cut]) -> list[tuple[int, Limit]]:
    """Give the signs and limits for the one or two cuts on a variable.

    To be selected above a threshold is to have a lower limit, whose side is -1.
    """
    side = -cuts[0].side
    signs = (1, -1)[: len(cuts)]
    return [
        (sign, Limit(cut.variable, cut.limit, side, cut.width))
        for sign, cut in zip(signs, cuts, strict=True)
    ]


def corners_of(cuts: Sequence[Cut], censoring: Censoring) -> list[Corner]:
    """Give copies of ``censoring`` with each corner's limits. The first corner holds all others."""
    variables = sorted({cut.variable for cut in cuts})
    by_variable = [_terms([cut for cut in cuts if cut.variable == j]) for j in variables]
    corners = []
    for terms in product(*by_variable):
        signs, limits = zip(*terms, strict=True)
        corners.append(Corner(prod(signs), censoring.with_limits(limits)))
    return corners
