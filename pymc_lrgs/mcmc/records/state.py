"""One record of all that the points' density depends on."""

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.records import Reads, Record
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.line import Components, Line
from pymc_lrgs.mcmc.records.points import Points


class State(Record):
    """A kernel that changes one of these takes it again, as an argument that it ``Writes``."""

    points: Reads[Points]
    allocations: Reads[Allocations]
    line: Reads[Line]
    components: Reads[Components]


@inline
def count_labels(state: State) -> int:
    return state.components.count * state.line.n_scatter_components
