"""Random draws. Each lane runs its own SFC64 generator, which is also one of NumPy's."""

import math

import numpy as np

from pymc_lrgs.jit import lanes
from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, sqrt
from pymc_lrgs.jit.pointers import LaneVector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import log, on_circle

BUFFERED_BLOCKS = 16


class Stream(Record):
    state: LaneVector  # bits, not numbers
    uniforms: LaneVector
    uniforms_left: int
    normals: LaneVector
    normals_used: int


def stream(rng: np.random.Generator) -> Stream:
    state = lane_array(4)
    # Random words, and a counter that no two lanes will bring to the same value.
    state.view(np.uint64)[:3] = rng.integers(2**64, size=(3, WIDTH), dtype=np.uint64)
    state.view(np.uint64)[3] = np.arange(WIDTH, dtype=np.uint64) << np.uint64(60)
    buffers = {"uniforms": lane_array(1), "normals": lane_array(BUFFERED_BLOCKS)}
    return Stream(state=state, **buffers, normals_used=BUFFERED_BLOCKS * WIDTH)


@inline
def uniform_lanes(rng: Writes[Stream]) -> Lanes:
    """Draw eight uniform numbers in (0, 1]."""
    state = rng.state
    a, b, c, counter = state[0], state[1], state[2], state[3]
    bits = lanes.add_bits(lanes.add_bits(a, b), counter)
    state[0], state[1] = lanes.xor_shifted_bits(b), lanes.nine_times_bits(c)
    state[2], state[3] = lanes.add_bits(lanes.rotated_bits(c), bits), lanes.next_bits(counter)
    return 2.0 - lanes.bits_as_mantissa(bits)


@kernel
def uniform(rng: Writes[Stream]) -> float:
    if not rng.uniforms_left:
        rng.uniforms[0], rng.uniforms_left = uniform_lanes(rng), WIDTH
    rng.uniforms_left -= 1
    return flat(rng.uniforms)[rng.uniforms_left]


@kernel
def _refill(rng: Writes[Stream]) -> None:
    """Fill the buffer of normal draws, by Box and Muller's method."""
    for b in range(BUFFERED_BLOCKS // 2):
        radius = sqrt(abs(2.0 * log(uniform_lanes(rng))))
        cos, sin = on_circle(uniform_lanes(rng))
        rng.normals[2 * b], rng.normals[2 * b + 1] = radius * cos, radius * sin
    rng.normals_used = 0


@kernel
def normal(rng: Writes[Stream]) -> float:
    if rng.normals_used >= BUFFERED_BLOCKS * WIDTH:
        _refill(rng)
    rng.normals_used += 1
    return flat(rng.normals)[rng.normals_used - 1]


@inline
def normal_lanes(rng: Writes[Stream]) -> Lanes:
    block = (rng.normals_used + WIDTH - 1) // WIDTH
    if block >= BUFFERED_BLOCKS:
        _refill(rng)
        block = 0
    rng.normals_used = (block + 1) * WIDTH
    return rng.normals[block]


@kernel
def gamma(rng: Writes[Stream], shape: float) -> float:
    """Draw at unit rate (Marsaglia and Tsang 2000). 95% of tries succeed, so 200 are enough."""
    boost = 1.0
    if shape < 1.0:
        boost = math.exp(math.log(uniform(rng)) / shape)
        shape += 1.0
    mode = shape - 1.0 / 3.0
    step = 1.0 / math.sqrt(9.0 * mode)
    for _ in range(200):
        x = normal(rng)
        root = 1.0 + step * x
        if root > 0.0:
            cube, u = root * root * root, uniform(rng)
            if u < 1.0 - 0.0331 * x * x * x * x or (
                math.log(u) < 0.5 * x * x + mode * (1.0 - cube + math.log(cube))
            ):
                return max(mode * cube * boost, 1e-300)
    return math.nan


@kernel
def beta(rng: Writes[Stream], a: float, b: float) -> float:
    first = gamma(rng, a)
    return first / (first + gamma(rng, b))
