"""The measurements, in standard units and in blocks of eight."""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane
from pymc_lrgs.jit.pointers import LaneMatrix, Writes, flat, lane_array, write_row
from pymc_lrgs.jit.records import Fixed, Record

# What a measurement is, if not a detection (0). Lower limits are negated. The first limit of each
# point is integrated out wherever that helps; further ones are part of the chain's state.
FIRST_LIMIT, FURTHER_LIMIT, MISSING = 1.0, 2.0, 3.0


class EffectRows(NamedTuple):
    """The numbers of rows in which a point holds what its groups add. Each is all or nothing."""

    shift: int = 0  # of the measured covariates
    origin: int = 0  # of the true covariates
    height: int = 0  # of the responses, where the covariates are zero in standard units
    slope: int = 0  # by response, then covariate
    scatter: int = 0  # of its logarithm


class Points(Record):
    """A block's rows are d values, the lower triangle of their errors' covariance, the point's
    index (-1 for padding) and, if the sample is incomplete, d statuses and d limits. Last come
    any `EffectRows`."""

    n: int
    p: Fixed
    m: Fixed
    d: Fixed  # p covariates plus m responses
    blocks: LaneMatrix  # the last is all padding, and is not counted in n_blocks
    n_blocks: int
    n_rows: Fixed
    index_row: Fixed
    status_row: Fixed
    limit_row: Fixed
    effect_row: Fixed
    # Where each kind of those begins, or zero if there are none.
    shift_row: Fixed
    origin_row: Fixed
    height_row: Fixed
    slope_row: Fixed
    scatter_row: Fixed
    incomplete: Fixed  # there are limits or missing values
    has_limits: Fixed
    plain: Fixed  # one covariate with a population, one response, and not incomplete
    first_limited: Fixed  # no variable before this one has a limit
    first_scored: Fixed  # the first variable with a density: p under a flat population, else 0
    large_error: float  # an error variance above this says little about a covariate


@inline
def triangle_row(first: int, i: int, j: int) -> int:
    """Return the row of entry (i, j) in a lower triangle that begins at row ``first``."""
    high = max(i, j)
    return first + ((high * (high + 1)) >> 1) + min(i, j)


@inline
def entry(blocks: LaneMatrix, point: int, row: int) -> float:
    """Read one row of one point, whichever block and lane that is in."""
    return flat(blocks[point // WIDTH])[row * WIDTH + point % WIDTH]


@inline
def set_entry(blocks: Writes[LaneMatrix], point: int, row: int, value: float) -> None:
    flat(blocks[point // WIDTH])[row * WIDTH + point % WIDTH] = value


@inline
def set_entries(blocks: Writes[LaneMatrix], indices: Lanes, row: int, values: Lanes) -> None:
    """Write each lane's value to the point with that lane's index, skipping any padding."""
    for i in range(WIDTH):
        point = int(lane(indices, i))
        if point >= 0:
            set_entry(blocks, point, row, lane(values, i))


def lay_out_points(
    table: Table,
    scaling: Standardization,
    flat_population: bool,
    like: Table | None = None,
    effects: EffectRows = EffectRows(),
) -> Points:
    """Standardize a table into blocks, with the same rows as ``like`` would need."""
    n, d = table.n, table.p + table.m
    missing, further = table.missing, table.further_limits
    like = like or table
    has_limits = bool(like.limits.any())
    incomplete, index_row = has_limits or bool(like.missing.any()), d + d * (d + 1) // 2
    status_row, limit_row, n_blocks = index_row + 1, index_row + 1 + d, -(-n // WIDTH)
    starts = np.cumsum([status_row + 2 * d * incomplete, *effects]).tolist()
    blocks = lane_array(n_blocks + 1, starts[-1])
    blocks[:, index_row] = -1
    write_row(blocks, index_row, np.arange(n))
    for row, (i, j) in enumerate(((a, b) for a in range(d) for b in range(a + 1)), start=d):
        blocks[:, row] = i == j
        write_row(blocks, row, table.cov[:, i, j] / scaling.scale[i] / scaling.scale[j])
    values = np.where(missing, 0, (table.values - scaling.center) / scaling.scale)
    status = np.where(further, FURTHER_LIMIT, FIRST_LIMIT) * table.limits
    for j in range(d):
        write_row(blocks, j, values[:, j])
        if incomplete:
            write_row(blocks, status_row + j, np.where(missing[:, j], MISSING, status[:, j]))
            write_row(blocks, limit_row + j, values[:, j])
    return Points(
        n=n,
        p=table.p,
        m=table.m,
        d=d,
        blocks=blocks,
        n_blocks=n_blocks,
        n_rows=blocks.shape[1],
        index_row=index_row,
        status_row=status_row,
        limit_row=limit_row,
        effect_row=starts[0],
        **{f"{kind}_row": starts[k] * bool(effects[k]) for k, kind in enumerate(effects._fields)},
        incomplete=incomplete,
        has_limits=has_limits,
        plain=table.p == table.m == 1 and not (incomplete or flat_population),
        first_limited=0 if like.limits[:, : like.p].any() else like.p,
        first_scored=table.p * flat_population,
        large_error=np.inf if flat_population else 1.0,
    )
