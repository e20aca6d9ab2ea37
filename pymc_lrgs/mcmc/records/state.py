"""One record of all that the points' density depends on."""

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.records import Reads, Record
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.line import Components, Line
from pymc_lrgs.mcmc.records.points import Points


class State(Record):
    """The measurements, their labels, the line with its scatter, and the population's components.

    The fields are read-only here. A kernel that changes one, such as the line, also takes that
    record as a separate argument, marked ``Writes``.
    """

    points: Reads[Points]
    allocations: Reads[Allocations]
    line: Reads[Line]
    components: Reads[Components]


@inline
def count_labels(state: State) -> int:
    """Return the number of pairs of a population component and a scatter component."""
    return state.components.count * state.line.n_scatter_components
