"""Random draws, from the uniforms of a NumPy bit generator."""

import ctypes
import math

import numpy as np

from .jit import inline, kernel
from .lanes import WIDTH, Lanes, sqrt
from .pointers import LaneVector, Writes, flat, lane_array
from .records import Record, call_for_float
from .special import log, on_circle

BUFFERED_BLOCKS = 16


class Stream(Record):
    next_uniform: int
    generator: int
    uniforms: LaneVector
    normals: LaneVector
    normals_used: int


def stream(generator: np.random.BitGenerator) -> Stream:
    """The caller keeps the generator alive."""
    return Stream(
        next_uniform=ctypes.cast(generator.ctypes.next_double, ctypes.c_void_p).value,
        generator=generator.ctypes.state_address,
        uniforms=lane_array(1),
        normals=lane_array(BUFFERED_BLOCKS),
        normals_used=BUFFERED_BLOCKS * WIDTH,
    )


@inline
def uniform(rng: Writes[Stream]) -> float:
    """In (0, 1]."""
    return 1.0 - call_for_float(rng.next_uniform, rng.generator)


@kernel
def _refill(rng: Writes[Stream]) -> None:
    """Box and Muller's method."""
    normals = rng.normals
    for i in range(BUFFERED_BLOCKS * WIDTH):
        flat(normals)[i] = uniform(rng)
    for b in range(BUFFERED_BLOCKS // 2):
        radius = sqrt(abs(2.0 * log(normals[2 * b])))
        cos, sin = on_circle(normals[2 * b + 1])
        normals[2 * b] = radius * cos
        normals[2 * b + 1] = radius * sin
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


@inline
def uniform_lanes(rng: Writes[Stream]) -> Lanes:
    for i in range(WIDTH):
        flat(rng.uniforms)[i] = uniform(rng)
    return rng.uniforms[0]


@kernel
def gamma(rng: Writes[Stream], shape: float) -> float:
    """Marsaglia and Tsang (2000). Each try succeeds 95% of the time, so the bound never binds."""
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
