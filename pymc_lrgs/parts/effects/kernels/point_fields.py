"""Write the random part b of each group's parameters into the fields of its points.

The likelihood's kernels know nothing of groups. They read what is added to a point's intercept,
slope and so on from the last fields of its block, which hold the sum over all groupings.

A *field* of a block is one stored quantity, with a number for each of its points. A
*destination* pairs an entry a of b with a field. For each point i and destination,

    field of point i += b[group of i, a] * multiplier[i].

The multiplier is 1, unless a is a shared error's amplitude or a true covariate's slope on an exact
one. b is stored as (block of groups, entry, lane), so group g's entry a has the flat index
(g // 8 * n_varying + a) * 8 + g % 8, where n_varying is the length of b.

In the kernels, the loop variable ``b`` counts blocks of points and ``i`` counts lanes. The random
part is ``effects.random_part``.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH, lane, larger, repeat, where, with_lane
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, Matrix, Writes, flat
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.parts.effects.kernels.effects import Effects


class PointBlocks(Record):
    """The blocks of a `PointSet`."""

    blocks: LaneMatrix  # (block, field)
    ends: Integers  # its last entry is the number of blocks in use
    index_field: int  # holds each point's index, or -1 for padding
    effect_field: int  # the first of the fields for effects


def blocks_of(point_set: PointSet) -> PointBlocks:
    return PointBlocks(
        blocks=point_set.blocks,
        ends=point_set.ends,
        index_field=point_set.points.index_field,
        effect_field=point_set.points.effect_field,
    )


class Destination(NamedTuple):
    """One entry of b, and a field of the points that it is added to."""

    parameter: int
    field: int
    multipliers: np.ndarray | None = None  # (point,): what a unit of the entry adds to each


class Destinations(Record):
    """All of one grouping's destinations, for one set of points."""

    n_destinations: Fixed
    n_multiplied: Fixed  # those with multipliers, which come last
    parameter: Integers  # (destination,): the entry a of b
    field: Integers  # (destination,)
    multipliers: Matrix  # (point, multiplied destination)
    group_start: Integers  # (point,): where its group's b[0] is in the flattened random part


def new_destinations(
    destinations: list[Destination], codes: np.ndarray, n_varying: int
) -> Destinations:
    """Make the record. ``codes`` (point,) holds each point's group.

    The destinations that have multipliers must come last in the list.
    """
    multipliers = [to.multipliers for to in destinations if to.multipliers is not None]
    by_destination = np.reshape(multipliers, (len(multipliers), len(codes)))
    group_block, group_lane = np.divmod(codes.astype(np.int64), WIDTH)
    return Destinations(
        n_destinations=len(destinations),
        n_multiplied=len(multipliers),
        parameter=np.array([to.parameter for to in destinations], np.int64),
        field=np.array([to.field for to in destinations], np.int64),
        multipliers=np.ascontiguousarray(by_destination.T),
        group_start=group_block * n_varying * WIDTH + group_lane,
    )


@kernel
def clear_effect_fields(points: Writes[PointBlocks]) -> None:
    """Set the fields for effects to zero, before the groupings add to them."""
    n_blocks = points.ends[len(points.ends) - 1]
    for b in range(n_blocks):
        block = points.blocks[b]
        for field in range(points.effect_field, len(block)):
            block[field] = 0.0


@kernel
def add_random_part(
    points: Writes[PointBlocks], destinations: Destinations, effects: Effects
) -> None:
    """Add to each point's fields the random part of its group's parameters."""
    first_multiplied = destinations.n_destinations - destinations.n_multiplied
    random_part = flat(effects.random_part)
    n_blocks = points.ends[len(points.ends) - 1]
    for b in range(n_blocks):
        block = points.blocks[b]
        index = block[points.index_field]
        safe_index = larger(index, 0.0)  # padding reads point 0, and is masked below
        for k in range(destinations.n_destinations):
            added = repeat(0.0)
            offset = destinations.parameter[k] * WIDTH
            for i in range(WIDTH):
                point = int(lane(safe_index, i))
                value = random_part[offset + destinations.group_start[point]]
                if k >= first_multiplied:
                    value *= destinations.multipliers[point, k - first_multiplied]
                added = with_lane(added, i, value)
            block[destinations.field[k]] += where(index >= 0.0, added, 0.0)
