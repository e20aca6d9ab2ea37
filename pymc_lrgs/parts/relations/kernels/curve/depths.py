"""The depths of the further limits among a curve's responses.

A point's first limit is integrated out. Behind each further limit the measurement is part of the
chain's state: it is limit - side * depth, where the side is 1 for an upper limit and -1 for a lower
one. With L_i the point's likelihood, summed over its nodes, the full conditional is

    p(log depth | the rest)  ~  depth L_i(that measurement),

in which the first factor is the Jacobian. It is slice sampled (Neal 2003).
"""

import math

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Integers, Vector, Writes
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Reads, Record
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.records.points import Points, entry, set_entry
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid
from pymc_lrgs.parts.relations.kernels.curve.parameters import CurveParameters
from pymc_lrgs.parts.relations.kernels.curve.quadrature import sum_nodes
from pymc_lrgs.parts.relations.kernels.curve.weights import weigh_responses

# The slice's first width, in log depth. Any width is valid, and this one is a convention.
_SLICE_WIDTH = 4.0


class CurveDepths(Record):
    """The arrays have an entry for each further limit."""

    curve: Reads[CurveParameters]
    rows: Points  # the curve's measured responses again, so that they may be written
    point: Integers
    response: Integers
    values: Vector  # the depths, in standard units


def new_depths(table: Table, curve: CurveParameters) -> CurveDepths:
    point, response = np.array(np.nonzero(table.responses_alone().further_limits))
    return CurveDepths(
        curve=curve, rows=curve.rows, point=point, response=response, values=np.ones(len(point))
    )


@kernel
def depth_logp(depths: Writes[CurveDepths], grid: Writes[Grid], a: int, log_depth: float) -> float:
    """Set the depth of limit a in all of its point's rows, and return log p(log depth | rest)."""
    rows = depths.rows
    i = depths.point[a]
    r = depths.response[a]
    depths.values[a] = math.exp(log_depth)
    first_row = grid.row[grid.first_block[i]]
    last_row = grid.row[grid.first_block[i + 1] - 1]
    for row in range(first_row, last_row + 1):
        side = 1.0 if entry(rows.blocks, row, rows.status_row + r) > 0.0 else -1.0
        limit = entry(rows.blocks, row, rows.limit_row + r)
        set_entry(rows.blocks, row, r, limit - side * depths.values[a])
    weigh_responses(grid, depths.curve, i, i + 1)
    return log_depth + sum_nodes(grid, i, i + 1)


@kernel
def move_depth(rng: Writes[Stream], depths: CurveDepths, logp: LogDensity, a: int) -> None:
    """Move the depth of limit a. ``logp`` is its `depth_logp`, whose last call sets the result."""
    slice_sample(rng, logp, math.log(depths.values[a]), _SLICE_WIDTH)
