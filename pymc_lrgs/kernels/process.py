"""The Dirichlet process: Neal's (2000) algorithm 2, with the true responses integrated out."""

import math

from .gaussian import component_of, condition, error_row, fill_about_origin, trust
from .jit import inline, kernel
from .lanes import WIDTH, floor, lane, larger, repeat, total, where
from .linalg import copy, draw_normal, invert
from .pointers import Matrix, Vector, flat
from .population import members
from .random import beta, gamma, uniform
from .special import exp, log
from .state import State

# As a function of a point's true covariates, its log likelihood is h.t - t.J.t / 2, where t is
# their distance from an anchor. Rows of ``evidence``: the anchor, h, the lower triangle of J,
# and the log of that likelihood's mean over the base distribution.


@inline
def _evidence(s: State, point: int, row: int) -> float:
    return flat(s.evidence[point // WIDTH])[row * WIDTH + point % WIDTH]


@kernel
def weigh_points(s: State) -> None:
    p, d, system, residual = s.p, s.d, s.system, s.residual
    base = s.matrices[3]
    log_det = invert(s, s.spread, base, p)
    for b in range(s.n_blocks):
        block, out = s.points[b], s.evidence[b]
        for j in range(p):
            s.origin[j] = out[j] = trust(s, block, j) * block[j]
        wide = (s.group_of[b] - 2.0 * floor(0.5 * s.group_of[b])) * (s.n_widths - 1)
        fill_about_origin(s, block, s.no_scale, wide)
        # With the residuals' derivatives as extra rows, conditioning leaves -J and -h there.
        for j in range(p):
            for k in range(p):
                system[d + j, k] = 1.0 if j == k else 0.0
                system[d + j, d + k] = 0.0
            for r in range(s.m):
                system[d + j, p + r] = (1.0 - s.trusted[j]) * s.coefficients[r, 1 + j]
        condition(s, block, d + p)
        fresh = repeat(-0.5 * log_det)
        for j in range(p):
            out[p + j] = -residual[d + j]
            pull = repeat(0.0)
            for k in range(p):
                pull += base[j, k] * (s.centre[k] - out[k])
            fresh -= 0.5 * pull * (s.centre[j] - out[j])
            residual[j] = out[p + j] + pull
            for k in range(j + 1):
                out[error_row(2 * p, j, k)] = -system[d + j, d + k]
                system[j, k] = base[j, k] - system[d + j, d + k]
        for j in range(p):
            fresh += 0.5 * (residual[j] * residual[j] / system[j, j] - log(system[j, j]))
            for i in range(j + 1, p):
                gain = system[i, j] / system[j, j]
                residual[i] -= gain * residual[j]
                for k in range(j + 1, i + 1):
                    system[i, k] -= gain * system[k, j]
        out[error_row(2 * p, p, 0)] = fresh


@kernel
def _start_from_base(s: State, location: Vector, precision: Matrix, pull: Vector) -> None:
    """The base distribution's part of a location's conditional, about ``location``."""
    copy(s.matrices[3], precision, s.p)
    for j in range(s.p):
        pull[j] = 0.0
        for k in range(s.p):
            pull[j] += precision[j, k] * (s.centre[k] - location[k])


@kernel
def _add_point(s: State, point: int, location: Vector, precision: Matrix, pull: Vector) -> None:
    p = s.p
    for j in range(p):
        pull[j] += _evidence(s, point, p + j)
        for k in range(p):
            information = _evidence(s, point, error_row(2 * p, j, k))
            precision[j, k] += information
            pull[j] += information * (_evidence(s, point, k) - location[k])


@inline
def _site(s: State, cluster: int) -> tuple[Vector, int]:
    """Where a cluster's size is; its location follows in steps of WIDTH."""
    return flat(s.sites[cluster // WIDTH]), cluster % WIDTH


@kernel
def _choose_cluster(s: State, point: int, n_sites: int) -> int:
    """An occupied cluster, or -1 for a new one."""
    p, scores, distance = s.p, s.scores, s.latent
    n_blocks = (n_sites + WIDTH - 1) // WIDTH
    fresh = _evidence(s, point, error_row(2 * p, p, 0))
    highest = repeat(fresh)
    for b in range(n_blocks):
        score = repeat(0.0)
        for j in range(p):
            distance[j] = s.sites[b, 1 + j] - _evidence(s, point, j)
            curvature = _evidence(s, point, error_row(2 * p, j, j))
            gradient = _evidence(s, point, p + j) - 0.5 * curvature * distance[j]
            for k in range(j):
                gradient -= _evidence(s, point, error_row(2 * p, j, k)) * distance[k]
            score += gradient * distance[j]
        scores[b] = where(s.sites[b, 0], score, -math.inf)
        highest = larger(scores[b], highest)
    peak = fresh
    for i in range(WIDTH):
        peak = max(peak, lane(highest, i))
    mass = repeat(0.0)
    for b in range(n_blocks):
        scores[b] = s.sites[b, 0] * exp(scores[b] - peak)
        mass += scores[b]
    target = uniform(s) * (total(mass) + s.concentration * math.exp(fresh - peak))
    for k in range(n_sites):
        target -= flat(scores)[k]
        if target <= 0.0:
            return k
    return -1


@kernel
def _open_cluster(s: State, point: int, n_sites: int) -> int:
    p, location, precision, change = s.p, s.vectors[1], s.matrices[2], s.vectors[0]
    cluster = n_sites
    for k in range(n_sites):
        site, at = _site(s, k)
        if site[at] == 0.0:
            cluster = k
            break
    for j in range(p):
        location[j] = _evidence(s, point, j)
    _start_from_base(s, location, precision, change)
    _add_point(s, point, location, precision, change)
    draw_normal(s, precision, change, p)
    site, at = _site(s, cluster)
    for j in range(p):
        site[(1 + j) * WIDTH + at] = location[j] + change[j]
    return cluster


@kernel
def draw_clusters(s: State) -> None:
    """Needs ``weigh_points``. Leaves the clusters numbered in order of first appearance."""
    group_of, n_sites = flat(s.group_of), s.n_components
    for k in range(n_sites):
        site, at = _site(s, k)
        site[at] = members(s, k)
        for j in range(s.p):
            site[(1 + j) * WIDTH + at] = s.means[k, j]
    for i in range(s.n):
        old = component_of(s, int(group_of[i]))
        site, at = _site(s, old)
        site[at] -= 1.0
        new = _choose_cluster(s, i, n_sites)
        if new < 0:
            new = _open_cluster(s, i, n_sites)
            n_sites = max(n_sites, new + 1)
        site, at = _site(s, new)
        site[at] += 1.0
        group_of[i] += (new - old) * s.n_widths
    for k in range(n_sites):
        s.renumbered[k] = -1
    count = 0
    for i in range(s.n):
        old = component_of(s, int(group_of[i]))
        if s.renumbered[old] < 0:
            s.renumbered[old] = count
            site, at = _site(s, old)
            site[at] = 0.0  # all sizes are zero between sweeps
            for j in range(s.p):
                s.means[count, j] = site[(1 + j) * WIDTH + at]
            count += 1
        group_of[i] += (s.renumbered[old] - old) * s.n_widths
    s.n_components = count


@kernel
def draw_locations(s: State) -> None:
    """Needs ``weigh_points``."""
    for k in range(s.n_components):
        _start_from_base(s, s.means[k], s.member_outer[k], s.member_sum[k])
    for i in range(s.n):
        k = component_of(s, int(flat(s.group_of)[i]))
        _add_point(s, i, s.means[k], s.member_outer[k], s.member_sum[k])
    for k in range(s.n_components):
        draw_normal(s, s.member_outer[k], s.member_sum[k], s.p)
        for j in range(s.p):
            s.means[k, j] += s.member_sum[k, j]


@kernel
def draw_concentration(s: State) -> None:
    """Escobar and West (1995)."""
    rate = s.concentration_rate - math.log(beta(s, s.concentration + 1.0, float(s.n)))
    shape = s.concentration_shape + s.n_components - 1.0
    if uniform(s) * (shape + s.n * rate) < shape:
        shape += 1.0
    s.concentration = gamma(s, shape) / rate
