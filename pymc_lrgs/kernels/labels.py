"""Draw each point's group with its true values integrated out, and order the points by group."""

import math

from .gaussian import density, group_weight, line_density, line_of
from .jit import kernel
from .lanes import WIDTH, Lanes, lane, repeat, smaller, sqrt
from .pointers import LaneVector, flat
from .random import uniform_lanes
from .special import exp
from .state import PROCESS, State


@kernel
def _choose(s: State, block: LaneVector, first: int, count: int) -> tuple[Lanes, Lanes]:
    """Draw among ``count`` groups from ``first`` on. Also gives the odd groups' probability."""
    scores, determinants = s.scores, s.determinants
    best = repeat(math.inf)
    for g in range(count):
        if s.plain_line:
            score, determinant = line_density(block, line_of(s, first + g))
        else:
            score, determinant = density(s, block, first + g)
        score += s.penalties[first + g]
        scores[g], determinants[g] = score, determinant
        best = smaller(score, best)
    cumulative, odd = repeat(0.0), repeat(0.0)
    for g in range(count):
        weight = exp(0.5 * (best - scores[g])) / sqrt(determinants[g])
        cumulative += weight
        odd += weight * (g & 1)
        scores[g] = cumulative
    target = uniform_lanes(s) * cumulative
    group = repeat(first)
    for g in range(count - 1):
        group += scores[g] < target
    return group, odd / cumulative


@kernel
def sort_by_group(s: State) -> None:
    n_groups, n_rows = s.n_components * s.n_widths, s.n_rows
    group_of, size, cursor = flat(s.group_of), s.group_size, s.cursor
    points, grouped = s.points, s.grouped
    for g in range(n_groups):
        size[g] = 0
    for i in range(s.n):
        size[int(group_of[i])] += 1
    end = 0
    for g in range(n_groups):
        s.group_start[g], cursor[g] = end, end * WIDTH
        end += (size[g] + WIDTH - 1) // WIDTH
        if size[g]:
            for row in range(n_rows):
                grouped[end - 1, row] = points[s.n_blocks, row]  # a block of padding
    s.group_start[n_groups] = end
    for i in range(s.n):
        g = int(group_of[i])
        place = cursor[g]
        cursor[g] = place + 1
        source, target = flat(points[i // WIDTH]), flat(grouped[place // WIDTH])
        for row in range(n_rows):
            target[row * WIDTH + place % WIDTH] = source[row * WIDTH + i % WIDTH]


@kernel
def draw_groups(s: State) -> None:
    """Under the Dirichlet process, clusters are kept and only the outliers are drawn."""
    if s.one_group:
        return
    n_groups = s.n_components * s.n_widths
    for g in range(n_groups):
        s.penalties[g] = -2.0 * math.log(group_weight(s, g))
    if s.population != PROCESS:
        for b in range(s.n_blocks):
            s.group_of[b], s.outlier_probability[b] = _choose(s, s.points[b], 0, n_groups)
    elif s.n_widths == 2:
        sort_by_group(s)
        for g in range(n_groups):
            for b in range(s.group_start[g], s.group_start[g + 1]):
                group, probability = _choose(s, s.grouped[b], g - (g & 1), 2)
                for i in range(WIDTH):
                    point = int(lane(s.grouped[b, s.index_row], i))
                    if point >= 0:
                        flat(s.group_of)[point] = lane(group, i)
                        flat(s.outlier_probability)[point] = lane(probability, i)
    sort_by_group(s)
