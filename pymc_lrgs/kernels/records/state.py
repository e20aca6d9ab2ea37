"""One record of all that the points' density depends on."""

from ...simd.jit import inline
from ...simd.records import Reads, Record
from .allocations import Allocations
from .line import Components, Line
from .points import Points


class State(Record):
    """A kernel that changes one of these takes it again, as an argument that it ``Writes``."""

    points: Reads[Points]
    allocations: Reads[Allocations]
    line: Reads[Line]
    components: Reads[Components]


@inline
def count_labels(state: State) -> int:
    return state.components.count * state.line.n_kinds
