"""The log posterior density, by which the modes that outliers make are compared."""

import math

from ...simd.jit import kernel
from ...simd.lanes import repeat, total, where
from ...simd.linalg import stack_vector
from ...simd.pointers import Writes
from ..density.gaussian import density, stack_joint
from ..density.labels import log_mixture_density, set_log_priors, stack_candidates
from ..records.allocations import Allocations
from ..records.line import Components, Line
from ..records.points import Points
from .line_move import read_line, write_line
from .outliers import OutlierPrior, log_fraction_prior, log_offset_prior, log_scale_prior
from .regression import LinePrior


@kernel
def marginal_log_likelihood(
    points: Points,
    allocations: Allocations,
    line: Line,
    components: Components,
    keep_components: int,
) -> float:
    """Sum each point's likelihood over its kinds and, unless they are kept, its components."""
    n_labels, result = components.count * line.n_kinds, repeat(0.0)
    count = line.n_kinds if keep_components else n_labels
    joint, each = stack_joint(points.d), stack_candidates(count)
    set_log_priors(each, line, components)
    for own in range(n_labels):
        for b in range(allocations.start[own], allocations.start[own + 1]):
            block, first = allocations.blocks[b], own - own % count
            for c in range(count):
                found = density(joint, points, line, components, block, first + c)
                each.deviance[c], each.determinant[c] = found
            result += where(block[points.index_row] >= 0.0, log_mixture_density(each), 0.0)
    return total(result)


@kernel
def log_prior(
    line: Writes[Line],
    prior: LinePrior,
    outliers: OutlierPrior,
    with_fraction: int,
    with_scale: int,
) -> float:
    """Return the log prior of the line's coordinates and the outliers' unconstrained parameters.

    The population's prior is left out, since the modes of a line share their population.
    """
    position = stack_vector(len(prior.free) + line.m * line.m)
    read_line(position, line, prior)
    logp = write_line(line, prior, position)
    logp += log_offset_prior(line, outliers)
    for r in range(outliers.n_offsets):
        spread, offset = line.outlier_floor[r], line.outlier_offset[r]
        logp += 0.5 * math.log(spread * spread + offset * offset)
    if with_fraction:
        logp += log_fraction_prior(line)
    return logp + log_scale_prior(line) if with_scale else logp
