"""Random draws. Each lane runs its own generator: Doty-Humphrey's SFC64, as in NumPy."""

import math

import numpy as np

from pymc_lrgs.jit import lanes
from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, sqrt
from pymc_lrgs.jit.pointers import LaneVector, Writes, flat, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import log, on_circle

BUFFERED_BLOCKS = 16  # of normal draws, made at one time; any even number would be correct
_GAMMA_SQUEEZE = 0.0331  # Marsaglia and Tsang's constant
_GAMMA_TRIES = 200  # 95% of tries or more succeed, so only a shape of NaN uses them up
_SMALLEST_GAMMA = 1e-300  # a draw must not underflow to zero, since callers divide by it


class Stream(Record):
    """The generators of one chain, and the draws that are made but not yet used."""

    state: LaneVector  # SFC64's a, b, c and counter: bits, not numbers
    uniforms: LaneVector  # one block
    uniforms_left: int
    normals: LaneVector  # BUFFERED_BLOCKS blocks
    normals_used: int


def stream(rng: np.random.Generator) -> Stream:
    """Seed a stream from a NumPy generator."""
    state = lane_array(4)
    # Random words, and a counter that no two lanes will bring to the same value.
    state.view(np.uint64)[:3] = rng.integers(2**64, size=(3, WIDTH), dtype=np.uint64)
    state.view(np.uint64)[3] = np.arange(WIDTH, dtype=np.uint64) << np.uint64(60)
    return Stream(
        state=state,
        uniforms=lane_array(1),
        normals=lane_array(BUFFERED_BLOCKS),
        normals_used=BUFFERED_BLOCKS * WIDTH,
    )


@inline
def uniform_lanes(rng: Writes[Stream]) -> Lanes:
    """Draw eight uniform numbers in (0, 1], by one step of SFC64 on 64-bit integers:

    bits = a + b + counter
    (a, b, c, counter) <- (b xor (b >> 11), 9 c, rotate_left(c, 24) + bits, counter + 1)

    ``bits_as_mantissa`` turns the highest 52 bits into a uniform number in [1, 2).
    """
    state = rng.state
    a = state[0]
    b = state[1]
    c = state[2]
    counter = state[3]
    bits = lanes.add_bits(lanes.add_bits(a, b), counter)
    state[0] = lanes.xor_shifted_bits(b)
    state[1] = lanes.nine_times_bits(c)
    state[2] = lanes.add_bits(lanes.rotated_bits(c), bits)
    state[3] = lanes.next_bits(counter)
    return 2.0 - lanes.bits_as_mantissa(bits)


@kernel
def uniform(rng: Writes[Stream]) -> float:
    """Draw one uniform number in (0, 1]."""
    if not rng.uniforms_left:
        rng.uniforms[0] = uniform_lanes(rng)
        rng.uniforms_left = WIDTH
    rng.uniforms_left -= 1
    return flat(rng.uniforms)[rng.uniforms_left]


@kernel
def _refill(rng: Writes[Stream]) -> None:
    """Fill the buffer of normal draws (Box and Muller 1958).

    For a uniform u and a uniform angle, sqrt(-2 log u) (cos, sin) are two independent N(0, 1).
    """
    for b in range(BUFFERED_BLOCKS // 2):
        radius = sqrt(abs(2.0 * log(uniform_lanes(rng))))
        cos, sin = on_circle(uniform_lanes(rng))  # of the angle 2 pi (uniform - 1/2)
        rng.normals[2 * b] = radius * cos
        rng.normals[2 * b + 1] = radius * sin
    rng.normals_used = 0


@kernel
def normal(rng: Writes[Stream]) -> float:
    """Draw one number from N(0, 1)."""
    if rng.normals_used >= BUFFERED_BLOCKS * WIDTH:
        _refill(rng)
    rng.normals_used += 1
    return flat(rng.normals)[rng.normals_used - 1]


@inline
def normal_lanes(rng: Writes[Stream]) -> Lanes:
    """Draw eight numbers from N(0, 1): the buffer's next block that is wholly unused."""
    block = (rng.normals_used + WIDTH - 1) // WIDTH
    if block >= BUFFERED_BLOCKS:
        _refill(rng)
        block = 0
    rng.normals_used = (block + 1) * WIDTH
    return rng.normals[block]


@kernel
def gamma(rng: Writes[Stream], shape: float) -> float:
    """Draw from Gamma(shape, rate 1), by rejection (Marsaglia and Tsang 2000).

    With d = shape - 1/3, x ~ N(0, 1), v = (1 + x / sqrt(9 d))^3 and u uniform, accept d v if v > 0
    and log u < x^2 / 2 + d (1 - v + log v). The squeeze u < 1 - 0.0331 x^4 implies that, and
    saves the logarithms. For shape < 1, Gamma(shape) = Gamma(shape + 1) u^(1 / shape).
    """
    boost = 1.0
    if shape < 1.0:
        boost = math.exp(math.log(uniform(rng)) / shape)
        shape += 1.0
    d = shape - 1.0 / 3.0
    step = 1.0 / math.sqrt(9.0 * d)
    for _ in range(_GAMMA_TRIES):
        x = normal(rng)
        root = 1.0 + step * x
        if root > 0.0:
            v = root * root * root
            u = uniform(rng)
            squeezed = u < 1.0 - _GAMMA_SQUEEZE * x * x * x * x
            if squeezed or math.log(u) < 0.5 * x * x + d * (1.0 - v + math.log(v)):
                return max(d * v * boost, _SMALLEST_GAMMA)
    return math.nan


@kernel
def beta(rng: Writes[Stream], a: float, b: float) -> float:
    """Draw from Beta(a, b), as G_a / (G_a + G_b) for independent gamma variables."""
    first = gamma(rng, a)
    return first / (first + gamma(rng, b))
