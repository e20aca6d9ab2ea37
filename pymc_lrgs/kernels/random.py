"""Random draws, from the uniforms of a NumPy bit generator."""

import math

from .jit import inline, kernel
from .lanes import WIDTH, Lanes, sqrt
from .pointers import call_for_float, flat
from .special import log, on_circle
from .state import State

BUFFERED_BLOCKS = 16


@inline
def uniform(s: State) -> float:
    """In (0, 1]."""
    return 1.0 - call_for_float(s.next_uniform, s.generator)


@kernel
def _refill(s: State) -> None:
    """Box and Muller's method."""
    normals = s.normals
    for i in range(BUFFERED_BLOCKS * WIDTH):
        flat(normals)[i] = uniform(s)
    for b in range(BUFFERED_BLOCKS // 2):
        radius = sqrt(abs(2.0 * log(normals[2 * b])))
        cos, sin = on_circle(normals[2 * b + 1])
        normals[2 * b] = radius * cos
        normals[2 * b + 1] = radius * sin
    s.normals_used = 0


@kernel
def normal(s: State) -> float:
    if s.normals_used >= BUFFERED_BLOCKS * WIDTH:
        _refill(s)
    s.normals_used += 1
    return flat(s.normals)[s.normals_used - 1]


@inline
def normal_lanes(s: State) -> Lanes:
    block = (s.normals_used + WIDTH - 1) // WIDTH
    if block >= BUFFERED_BLOCKS:
        _refill(s)
        block = 0
    s.normals_used = (block + 1) * WIDTH
    return s.normals[block]


@inline
def uniform_lanes(s: State) -> Lanes:
    for i in range(WIDTH):
        flat(s.latent)[i] = uniform(s)
    return s.latent[0]


@kernel
def gamma(s: State, shape: float) -> float:
    """Marsaglia and Tsang (2000). Each try succeeds 95% of the time, so the bound never binds."""
    boost = 1.0
    if shape < 1.0:
        boost = math.exp(math.log(uniform(s)) / shape)
        shape += 1.0
    mode = shape - 1.0 / 3.0
    step = 1.0 / math.sqrt(9.0 * mode)
    for _ in range(200):
        x = normal(s)
        root = 1.0 + step * x
        if root > 0.0:
            cube, u = root * root * root, uniform(s)
            if u < 1.0 - 0.0331 * x * x * x * x or (
                math.log(u) < 0.5 * x * x + mode * (1.0 - cube + math.log(cube))
            ):
                return max(mode * cube * boost, 1e-300)
    return math.nan


@kernel
def beta(s: State, a: float, b: float) -> float:
    first = gamma(s, a)
    return first / (first + gamma(s, b))
