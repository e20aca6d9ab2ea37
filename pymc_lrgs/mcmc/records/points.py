"""The measurements, in standard units and in blocks of eight points, one to a lane.

A *field* of a block is one stored quantity, with a number for every lane. An attribute such as
``index_field`` gives its index in the block. With d
variables, a block has these numbers of fields:

    d                  the measured values
    d (d + 1) / 2      the lower triangle of their errors' covariance
    1                  the point's index, or -1 for padding
    d, and d more      each value's status, and its limit, if the table has limits or gaps
    the rest           what random effects add to the point (`EffectFields`)

*Padding* is a dummy point that fills a spare lane. A *gap* is a missing value, and is stored as
zero. A limit is stored twice: its limit field keeps the limit itself, while the sampler may replace
its measured value by a draw from beyond the limit.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane
from pymc_lrgs.jit.pointers import LaneMatrix, Writes, flat, lane_array, write_row
from pymc_lrgs.jit.records import Fixed, Record

# The status of a measurement. A detection is 0, and the status of a lower limit is negated.
FIRST_LIMIT = 1.0  # a point's first limit, whose unseen measurement can be integrated out
FURTHER_LIMIT = 2.0  # any other limit, whose unseen measurement the chain samples
MISSING = 3.0
# An error variance. In standard units a covariate's own variance is about 1, so a measurement with
# a larger error says less about the true covariate than the population does.
_LARGE_ERROR = 1.0


class EffectFields(NamedTuple):
    """How many fields hold each kind of random effect on a point.

    A count is zero if the model has no such effect. Otherwise it is the number given below.
    """

    shift: int = 0  # p: added to the measured covariates
    origin: int = 0  # p: added to the mean of the true covariates
    height: int = 0  # m: added to the responses at zero covariates, in standard units
    slope: int = 0  # m p: added to the slopes, by response and then covariate
    scatter: int = 0  # m: added to the logarithm of each response's intrinsic standard deviation
    width: int = 0  # p: added to the logarithm of each component's standard deviations


class Points(Record):
    """The blocks, and the field at which each kind of number begins."""

    n: int
    p: Fixed
    m: Fixed
    d: Fixed  # p covariates plus m responses
    blocks: LaneMatrix  # the last is all padding, and is not counted in n_blocks
    n_blocks: int
    n_fields: Fixed  # in each block
    index_field: Fixed
    status_field: Fixed
    limit_field: Fixed
    effect_field: Fixed  # the first of all the fields of random effects
    # Where each kind in ``EffectFields`` begins, or zero if it has no fields.
    shift_field: Fixed
    origin_field: Fixed
    height_field: Fixed
    slope_field: Fixed
    scatter_field: Fixed
    width_field: Fixed
    incomplete: Fixed  # there are limits or missing values
    has_limits: Fixed
    bivariate: Fixed  # one covariate with a population, one response, and not incomplete
    first_limited: Fixed  # no variable before this one has a limit
    first_scored: Fixed  # the first variable with a density: p under a flat population, else 0
    large_error: float  # an error variance above this says little about a covariate


@inline
def triangle_field(first: int, i: int, j: int) -> int:
    """Return the field of entry (i, j) in a lower triangle that begins at field ``first``."""
    high = max(i, j)
    return first + ((high * (high + 1)) >> 1) + min(i, j)


@inline
def entry(blocks: LaneMatrix, point: int, field: int) -> float:
    """Read one field of one point, whichever block and lane that is in."""
    return flat(blocks[point // WIDTH])[field * WIDTH + point % WIDTH]


@inline
def set_entry(blocks: Writes[LaneMatrix], point: int, field: int, value: float) -> None:
    flat(blocks[point // WIDTH])[field * WIDTH + point % WIDTH] = value


@inline
def set_entries(blocks: Writes[LaneMatrix], indices: Lanes, field: int, values: Lanes) -> None:
    """Write each lane's value to the point with that lane's index, skipping any padding."""
    for i in range(WIDTH):
        point = int(lane(indices, i))
        if point >= 0:
            set_entry(blocks, point, field, lane(values, i))


def triangle_entries(d: int) -> list[tuple[int, int]]:
    """List the (i, j) of a lower triangle, in the order of their fields."""
    return [(i, j) for i in range(d) for j in range(i + 1)]


def lay_out_points(
    table: Table,
    scaling: Standardization,
    flat_population: bool,
    like: Table | None = None,
    effects: EffectFields = EffectFields(),
) -> Points:
    """Convert a table to standard units, and lay it out in blocks.

    If ``like`` is given, its limits and gaps decide which fields there are, so that one compiled
    kernel serves both tables.

    The kernels take residuals about a measured covariate if its error variance is at most
    ``large_error``, and else about the population's mean. A flat population has no mean, so there
    ``large_error`` is infinite.
    """
    like = like or table
    d = table.p + table.m
    has_limits = bool(like.limits.any())
    incomplete = has_limits or bool(like.missing.any())

    index_field = d + d * (d + 1) // 2
    status_field = index_field + 1
    limit_field = status_field + d
    effect_field = limit_field + d if incomplete else status_field
    n_fields = effect_field
    effect_starts = {}
    for kind, count in effects._asdict().items():
        effect_starts[f"{kind}_field"] = n_fields if count else 0
        n_fields += count

    # ``blocks`` is (block, field, lane), and starts at zero. `write_row` writes (n,) values into
    # one field, and leaves the padding as it is.
    n_blocks = math.ceil(table.n / WIDTH)
    blocks = lane_array(n_blocks + 1, n_fields)
    blocks[:, index_field] = -1
    write_row(blocks, index_field, np.arange(table.n))
    for field, (i, j) in enumerate(triangle_entries(d), start=d):
        blocks[:, field] = 1.0 if i == j else 0.0  # so that padding has a finite density
        write_row(blocks, field, table.cov[:, i, j] / scaling.scale[i] / scaling.scale[j])
    missing = table.missing
    values = np.where(missing, 0, (table.values - scaling.center) / scaling.scale)
    status = np.where(table.further_limits, FURTHER_LIMIT, FIRST_LIMIT) * table.limits
    status = np.where(missing, MISSING, status)
    for j in range(d):
        write_row(blocks, j, values[:, j])
        if incomplete:
            write_row(blocks, status_field + j, status[:, j])
            write_row(blocks, limit_field + j, values[:, j])

    return Points(
        n=table.n,
        p=table.p,
        m=table.m,
        d=d,
        blocks=blocks,
        n_blocks=n_blocks,
        n_fields=n_fields,
        index_field=index_field,
        status_field=status_field,
        limit_field=limit_field,
        effect_field=effect_field,
        **effect_starts,
        incomplete=incomplete,
        has_limits=has_limits,
        bivariate=table.p == table.m == 1 and not (incomplete or flat_population),
        first_limited=0 if like.limits[:, : like.p].any() else like.p,
        first_scored=table.p if flat_population else 0,
        large_error=np.inf if flat_population else _LARGE_ERROR,
    )
