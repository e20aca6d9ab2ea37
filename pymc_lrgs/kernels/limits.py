"""Draw the measurements that lie behind upper and lower limits."""

from .gaussian import condition, fill, margin_in_sigmas, set_aside_limit
from .jit import kernel
from .lanes import WIDTH, lane, where
from .pointers import LaneVector, flat
from .random import uniform_lanes
from .special import normal_quantile_below
from .state import FIRST_LIMIT, FURTHER_LIMIT, State


@kernel
def _draw(s: State, block: LaneVector, group: int, kind: float, first: int, last: int) -> None:
    fill(s, block, group)
    if not set_aside_limit(s, block, kind, first, last):
        return
    condition(s, block, s.d + 1)
    margin, sigma = margin_in_sigmas(s)
    depth = sigma * (margin - normal_quantile_below(margin, uniform_lanes(s)))
    for j in range(first, last):
        block[j] = where(s.side[j], block[s.limit_row + j] - s.side[j] * depth, block[j])
        for i in range(WIDTH):
            point = int(lane(block[s.index_row], i))
            if point >= 0:
                flat(s.points[point // WIDTH])[j * WIDTH + point % WIDTH] = lane(block[j], i)


@kernel
def draw_limited_values(s: State, further_too: bool) -> None:
    """The first limits come first: groups were drawn with those integrated out."""
    for g in range(s.n_components * s.n_widths):
        for b in range(s.group_start[g], s.group_start[g + 1]):
            _draw(s, s.grouped[b], g, FIRST_LIMIT, s.p, s.d)
            if further_too:
                for j in range(s.p + 1, s.d):
                    _draw(s, s.grouped[b], g, FURTHER_LIMIT, j, j + 1)
