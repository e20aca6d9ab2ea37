"""Move the depths of the further limits among a curve's responses.

A point's first limit is integrated out. For each further limit, the unknown measurement is part of
the chain's state:

    measurement = limit - side * depth,    depth > 0,

where the side is 1 for an upper limit and -1 for a lower limit. Let L_i be point i's likelihood,
summed over the nodes of its quadrature. The depth has no prior beyond L_i, so its full conditional
is

    p(log depth | the rest)  is proportional to  depth * L_i(measurement),

in which the factor depth is the Jacobian of the logarithm. It is slice sampled (Neal 2003).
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

# The width of the slice sampler's first bracket, in log depth. Any width is valid, and 4 is a
# convention. A much smaller one would give short steps, and a much larger one more evaluations.
_SLICE_WIDTH = 4.0


class CurveDepths(Record):
    """The arrays have an entry for each further limit."""

    curve: Reads[CurveParameters]
    rows: Points  # ``curve.rows``, the measured responses of each row, but writable
    point: Integers  # the index of the limit's point
    response: Integers  # the index of the limited response
    values: Vector  # the depths, in standard units


def new_depths(table: Table, curve: CurveParameters) -> CurveDepths:
    """List the table's further limits, each with a depth of 1 to start from."""
    point, response = np.array(np.nonzero(table.responses_alone().further_limits))
    return CurveDepths(
        curve=curve, rows=curve.rows, point=point, response=response, values=np.ones(len(point))
    )


@kernel
def depth_logp(depths: Writes[CurveDepths], grid: Writes[Grid], a: int, log_depth: float) -> float:
    """Set the depth of limit a, and return log depth + log L_i.

    All rows of the point get the new measurement, and the weights of its nodes are recomputed.
    Among a row's fields, response r has its measurement at index r, its limit at
    ``limit_field + r``, and a code whose sign is the side at ``status_field + r``.
    """
    rows = depths.rows
    i = depths.point[a]
    r = depths.response[a]
    depths.values[a] = math.exp(log_depth)
    # Point i has the blocks from first_block[i] up to first_block[i + 1], in order of their rows.
    first_row = grid.row[grid.first_block[i]]
    last_row = grid.row[grid.first_block[i + 1] - 1]
    for row in range(first_row, last_row + 1):
        side = 1.0 if entry(rows.blocks, row, rows.status_field + r) > 0.0 else -1.0
        limit = entry(rows.blocks, row, rows.limit_field + r)
        set_entry(rows.blocks, row, r, limit - side * depths.values[a])
    weigh_responses(grid, depths.curve, i, i + 1)
    return log_depth + sum_nodes(grid, i, i + 1)


@kernel
def move_depth(rng: Writes[Stream], depths: CurveDepths, logp: LogDensity, a: int) -> None:
    """Slice sample the log depth of limit a. ``logp`` is `depth_logp`, bound to that limit.

    The sampler's last call of ``logp`` is at the accepted value, and so stores the new depth.
    """
    slice_sample(rng, logp, math.log(depths.values[a]), _SLICE_WIDTH)
