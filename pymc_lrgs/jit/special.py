"""Special functions of lanes, accurate to about 1e-14."""

import math

import numpy as np
from scipy.special import erfcx

from pymc_lrgs.jit import lanes
from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, floor, larger, polynomial, smaller, sqrt, where

LOG_2 = math.log(2.0)
_ROOT_2 = math.sqrt(2.0)
_ROOT_2_PI = math.sqrt(2.0 * math.pi)
_EXP = tuple(1.0 / math.factorial(k) for k in range(12))
_ATANH = tuple(2.0 / (2 * k + 1) for k in range(10))
_SIN = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(8))
_COS = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(8))
# With t = 2 / (2 + z), erfcx(z) / t is smooth over all z >= 0. This is it, in u = 2 t - 1.
_ERFCX = tuple(
    np.polynomial.Chebyshev.interpolate(lambda u: erfcx(4 / (u + 1) - 2) * 2 / (u + 1), 23)
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@inline
def exp(x: Lanes) -> Lanes:
    """Return exp(x) for x below 700. It never falls under exp(-600), so products stay normal."""
    x = larger(x, -600.0)
    k = floor(x * (1.0 / LOG_2) + 0.5)
    return polynomial(x - k * LOG_2, _EXP) * lanes.power_of_two(k)


@inline
def log(x: Lanes) -> Lanes:
    k = lanes.exponent(x * _ROOT_2)
    near_one = lanes.mantissa(x) * where(k > lanes.exponent(x), 0.5, 1.0)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return ratio * polynomial(ratio * ratio, _ATANH) + k * LOG_2


@inline
def log_add(a: Lanes, b: Lanes) -> Lanes:
    """Return log(exp(a) + exp(b))."""
    return larger(a, b) + log(1.0 + exp(-abs(a - b)))


@inline
def on_circle(turn: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and sine of the angle 2 pi (turn - 1/2), for a turn in [0, 1]."""
    quarter = (turn - 0.5) * (0.5 * math.pi)
    square = quarter * quarter
    cos, sin = polynomial(square, _COS), quarter * polynomial(square, _SIN)
    cos, sin = cos * cos - sin * sin, 2.0 * cos * sin
    return cos * cos - sin * sin, 2.0 * cos * sin


@inline
def _scaled_tail(x: Lanes) -> Lanes:
    """Return Phi(-|x|) exp(x^2 / 2)."""
    t = 2.0 / (2.0 + abs(x) * (1.0 / _ROOT_2))
    return 0.5 * t * polynomial(2.0 * t - 1.0, _ERFCX)


@inline
def normal_cdf(x: Lanes) -> Lanes:
    tail = _scaled_tail(x) * exp(-0.5 * x * x)
    return where(x < 0.0, tail, 1.0 - tail)


@inline
def log_normal_cdf(x: Lanes) -> Lanes:
    scaled, decay = _scaled_tail(x), -0.5 * x * x
    return log(where(x < 0.0, scaled, 1.0 - scaled * exp(decay))) + where(x < 0.0, decay, 0.0)


@kernel
def normal_quantile_below(bound: Lanes, fraction: Lanes) -> Lanes:
    """Invert the distribution function of a standard normal cut off above ``bound``.

    It works with logarithms, so it is exact however far into the tail the bound lies.
    """
    target = log(fraction) + log_normal_cdf(bound)
    upper_half = target > -LOG_2
    target = where(upper_half, log(larger(1.0 - exp(target), 1e-17)), target)
    # log Phi is concave and this start is left of the root, so Newton's steps never overshoot.
    x = -sqrt(-2.0 * target)
    for _ in range(6):
        scaled = _scaled_tail(x)
        x += (target - log(scaled) + 0.5 * x * x) * scaled * _ROOT_2_PI
    return smaller(where(upper_half, -x, x), bound)
