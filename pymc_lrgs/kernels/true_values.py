"""Draw each point's true values jointly, and keep their sufficient statistics."""

from .gaussian import component_of, condition, fill, inflation, scatter_variance
from .jit import inline, kernel
from .lanes import WIDTH, lane, larger, sqrt, total, where
from .pointers import LaneVector
from .random import normal_lanes
from .state import State

# A variance that conditioning has cut by this factor is rounding error: the value is exact.
_EXACT = 1e-14


@inline
def _draw_block(s: State, block: LaneVector, group: int) -> None:
    """Leave in ``latent`` the covariates less the component's mean, then the residuals."""
    p, d = s.p, s.d
    system, residual, latent = s.system, s.residual, s.latent
    fill(s, block, group)
    inflate = inflation(s, group)
    for r in range(s.m):
        row = system[d + p + r]
        residual[d + p + r] = 0.0
        for j in range(p):
            row[j] = row[d + j] = 0.0
        for t in range(s.m):
            row[p + t] = row[d + p + t] = inflate * s.scatter[r, t]
        # For the conjugate draws the outliers' floor counts as error, but it is part of the truth.
        if s.keep_truth:
            row[p + r] = row[d + p + r] = scatter_variance(s, group, r)
    for j in range(d):
        latent[j] = _EXACT * system[d + j, d + j]
    condition(s, block, 2 * d)
    for j in range(d, 2 * d):
        uncertain = system[j, j] > larger(latent[j - d], 0.0)
        inverse = where(uncertain, 1.0 / system[j, j], 0.0)
        deviation = sqrt(uncertain * system[j, j]) * normal_lanes(s)
        latent[j - d] = deviation - residual[j]
        for i in range(j + 1, 2 * d):
            gain = system[i, j] * inverse
            residual[i] -= gain * deviation
            for k in range(j + 1, i + 1):
                system[i, k] -= gain * system[k, j]
    for j in range(p):
        latent[j] = (s.anchor[j] - s.origin[j]) - latent[j]


@kernel
def _keep(s: State, block: LaneVector) -> None:
    for i in range(WIDTH):
        point = int(lane(block[s.index_row], i))
        if point < 0:
            continue
        truth = s.truth[point]
        for j in range(s.p):
            truth[j] = lane(s.origin[j] + s.latent[j], i)
        for r in range(s.m):
            value = s.coefficients[r, 0] + lane(s.latent[s.p + r], i)
            for j in range(s.p):
                value += s.coefficients[r, 1 + j] * (truth[j] + s.offset[j])
            truth[s.p + r] = value


@kernel
def _add_group(s: State, group: int) -> None:
    """Fold ``sums``, the group's moments of (1, latent), into the statistics."""
    p, d, k = s.p, s.d, component_of(s, group)
    sums, moments, shift = s.sums, s.moments, s.vectors[0]
    count, weight = s.group_size[group], 1.0 / inflation(s, group)
    first = s.vectors[1]
    moments[0, 0] += weight * count
    for i in range(d):
        shift[i] = s.means[k, i] + s.offset[i] if i < p else 0.0
        first[i] = total(sums[d, i])
        moments[1 + i, 0] += weight * (first[i] + count * shift[i])
        if i < p:
            s.member_sum[k, i] += first[i]
        for j in range(i + 1):
            second = total(sums[i, j])
            if i < p:
                s.member_outer[k, i, j] += second
            second += shift[i] * first[j] + shift[j] * (first[i] + count * shift[i])
            moments[1 + i, 1 + j] += weight * second


@kernel
def draw_true_values(s: State) -> None:
    """Statistics that are symmetric matrices are kept as lower triangles."""
    p, d, sums, latent = s.p, s.d, s.sums, s.latent
    for i in range(d + 1):
        for j in range(i + 1):
            s.moments[i, j] = 0.0
    for k in range(s.n_components):
        for i in range(p):
            s.member_sum[k, i] = 0.0
            for j in range(i + 1):
                s.member_outer[k, i, j] = 0.0
    for g in range(s.n_components * s.n_widths):
        for i in range(d + 1):
            for j in range(i + 1):
                sums[i, j] = 0.0
        for b in range(s.group_start[g], s.group_start[g + 1]):
            block = s.grouped[b]
            _draw_block(s, block, g)
            if s.keep_truth:
                _keep(s, block)
            real = block[s.index_row] >= 0.0
            for i in range(d):
                value = real * latent[i]
                sums[d, i] += value
                for j in range(i + 1):
                    sums[i, j] += value * latent[j]
        _add_group(s, g)
