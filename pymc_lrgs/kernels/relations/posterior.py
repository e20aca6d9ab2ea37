"""The height of the posterior, by which the modes that outliers make are compared."""

import math

from ...priors import OUTLIER_ODDS
from ...simd.jit import kernel
from ...simd.lanes import repeat, total, where
from ...simd.pointers import Writes, stack_vector
from ...simd.special import log, log_add
from ..density.gaussian import density, stack_joint
from ..records.allocations import Allocations
from ..records.line import Components, Line, label_weight
from ..records.points import Points
from .collapsed import read_line, write_line
from .outliers import OutlierPrior, log_offset_prior, log_scale_prior
from .regression import LinePrior


@kernel
def marginal_log_likelihood(
    points: Points,
    allocations: Allocations,
    line: Line,
    components: Components,
    keep_components: int,
) -> float:
    """Summed over each point's widths and, unless they are kept, its components."""
    joint = stack_joint(points.d)
    n_labels, result = components.count * line.n_widths, repeat(0.0)
    for own in range(n_labels):
        first = own - own % line.n_widths if keep_components else 0
        last = first + line.n_widths if keep_components else n_labels
        for b in range(allocations.start[own], allocations.start[own + 1]):
            block, point = allocations.blocks[b], repeat(-math.inf)
            for label in range(first, last):
                deviance, determinant = density(joint, points, line, components, block, label)
                log_weight = math.log(label_weight(line, components, label))
                point = log_add(point, log_weight - 0.5 * (deviance + log(determinant)))
            result += where(block[points.index_row] >= 0.0, point, 0.0)
    return total(result)


@kernel
def log_prior(
    line: Writes[Line],
    prior: LinePrior,
    outliers: OutlierPrior,
    with_fraction: int,
    with_scale: int,
) -> float:
    """Of the line's coordinates and the outliers' unconstrained parameters, up to a constant.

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
        fraction = line.outlier_fraction
        logp += math.log(fraction) + OUTLIER_ODDS * math.log(1.0 - fraction)
    return logp + log_scale_prior(line) if with_scale else logp
