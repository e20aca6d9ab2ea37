"""The likelihood given the labels, with the true values and first limits integrated out."""

from collections.abc import Callable
from typing import Annotated

from ...simd.jit import inline, kernel
from ...simd.lanes import Lanes, exponent, mantissa, repeat, total, where
from ...simd.pointers import LaneVector
from ...simd.records import CallbackType
from ...simd.special import LOG_2, log
from ..records.allocations import Allocations
from ..records.line import Components, Line
from ..records.points import Points
from .gaussian import density, plain_density, plain_group, stack_joint

# Of the points in labels first to last, up to a constant.
Likelihood = Annotated[Callable[[int, int], float], CallbackType(int, int)]
# The sum of scores, and the determinants' product as mantissa and exponent: one log serves for all.
_Tally = tuple[Lanes, Lanes, Lanes]


@inline
def _add(
    tally: _Tally, found: tuple[Lanes, Lanes], points: Points, block: LaneVector, padded: bool
) -> _Tally:
    deviance, determinant = found
    if padded:
        real = block[points.index_row] >= 0.0
        deviance, determinant = where(real, deviance, 0.0), where(real, determinant, 1.0)
    deviances, product, powers = tally
    product *= determinant
    return deviances + deviance, mantissa(product), powers + exponent(product)


@inline
def _log_density(tally: _Tally) -> float:
    deviances, product, powers = tally
    return -0.5 * total(deviances + log(product) + LOG_2 * powers)


@kernel
def log_likelihood(
    points: Points,
    allocations: Allocations,
    line: Line,
    components: Components,
    first: int,
    last: int,
) -> float:
    joint = stack_joint(points.d)
    tally = repeat(0.0), repeat(1.0), repeat(0.0)
    for label in range(first, last):
        stop = allocations.start[label + 1]
        for b in range(allocations.start[label], stop):
            found = density(joint, points, line, components, allocations.blocks[b], label)
            tally = _add(tally, found, points, allocations.blocks[b], b == stop - 1)
    return _log_density(tally)


@kernel
def plain_log_likelihood(
    points: Points,
    allocations: Allocations,
    line: Line,
    components: Components,
    first: int,
    last: int,
) -> float:
    tally = repeat(0.0), repeat(1.0), repeat(0.0)
    for label in range(first, last):
        stop, label = allocations.start[label + 1], plain_group(line, components, label)
        for b in range(allocations.start[label], stop):
            found = plain_density(allocations.blocks[b], label)
            tally = _add(tally, found, points, allocations.blocks[b], b == stop - 1)
    return _log_density(tally)
