"""Add up the points' log likelihoods by group."""

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import clear
from pymc_lrgs.jit.pointers import Integers, Vector, Writes, flat
from pymc_lrgs.jit.records import Record
from pymc_lrgs.mcmc.density.by_point import PointSet
from pymc_lrgs.parts.effects.kernels.effects import Carriers, Effects


class Membership(Record):
    by_point: Vector  # log likelihoods
    codes: Integers


@kernel
def clear_likelihoods(effects: Writes[Effects]) -> None:
    clear(flat(effects.log_likelihood))


@kernel
def add_by_group(effects: Writes[Effects], members: Membership) -> None:
    sums = flat(effects.log_likelihood)
    # A group's points are often consecutive, and a sum in memory would wait for each one.
    group, run = members.codes[0], 0.0
    for i in range(len(members.codes)):
        if members.codes[i] != group:
            sums[group] += run
            group, run = members.codes[i], 0.0
        run += members.by_point[i]
    sums[group] += run


def carriers_of(table: PointSet) -> Carriers:
    """Describe the blocks into which the effects on these points are written."""
    points = table.points
    return Carriers(
        blocks=table.blocks,
        ends=table.ends,
        index_row=points.index_row,
        effect_row=points.effect_row,
    )
