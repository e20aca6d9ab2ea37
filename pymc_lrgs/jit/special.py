"""Special functions of lanes, accurate to about 1e-14.

Each reduces its argument to a short interval, and evaluates a polynomial there, with no branch.
Phi and phi are the standard normal's distribution function and density, and
erfcx(z) = exp(z^2) erfc(z).
"""

import math

import numpy as np
from scipy.special import erfcx

from pymc_lrgs.jit import lanes
from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, floor, larger, polynomial, smaller, sqrt, where

LOG_2 = math.log(2.0)
_ROOT_2 = math.sqrt(2.0)
_ROOT_2_PI = math.sqrt(2.0 * math.pi)
LEAST_EXPONENT = -600.0  # far enough above exp(-708) that products are not subnormal, and slow
_SMALLEST_UPPER_TAIL = 1e-17  # stands in for a 1 - Phi that has rounded to zero
_NEWTON_STEPS = 6  # they converge quadratically, from a start that is at most 1.2 from the root

# Taylor series, each with enough terms for the interval on which it is used.
# exp(r) = sum_k r^k / k!, for |r| <= log(2) / 2.
_EXP = tuple(1.0 / math.factorial(k) for k in range(12))
# 2 atanh(s) / s = sum_k 2 (s^2)^k / (2 k + 1), for |s| < 0.172.
_ATANH = tuple(2.0 / (2 * k + 1) for k in range(10))
# sin(a) / a and cos(a), in powers of a^2, for |a| <= pi / 4.
_SIN = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(8))
_COS = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(8))
# With t = 2 / (2 + z), erfcx(z) / t is smooth over all z >= 0. This is its Chebyshev
# interpolant of degree 23, in powers of u = 2 t - 1. (Numerical Recipes uses the same t for erfc.)
_ERFCX = tuple(
    np.polynomial.Chebyshev.interpolate(lambda u: erfcx(4 / (u + 1) - 2) * 2 / (u + 1), 23)
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@inline
def split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return r and k such that exp(x) = r 2^k, where k is the whole number nearest to x / log 2."""
    k = floor(x * (1.0 / LOG_2) + 0.5)
    return polynomial(x - k * LOG_2, _EXP), k


@inline
def exp(x: Lanes) -> Lanes:
    """Return exp(x) for x below 700. It never falls under exp(LEAST_EXPONENT)."""
    near_one, k = split_exp(larger(x, LEAST_EXPONENT))
    return near_one * lanes.power_of_two(k)


@inline
def log(x: Lanes) -> Lanes:
    """Return log(x) for a positive, finite x.

    Write x = 2^k m, with m between 1 / sqrt(2) and sqrt(2). Then
    log x = k log 2 + 2 atanh((m - 1) / (m + 1)).
    """
    k = lanes.exponent(x * _ROOT_2)
    near_one = lanes.mantissa(x) * where(k > lanes.exponent(x), 0.5, 1.0)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return ratio * polynomial(ratio * ratio, _ATANH) + k * LOG_2


@inline
def log_add(a: Lanes, b: Lanes) -> Lanes:
    """Return log(exp(a) + exp(b)) = max(a, b) + log(1 + exp(-|a - b|))."""
    return larger(a, b) + log(1.0 + exp(-abs(a - b)))


@inline
def on_circle(turn: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and sine of the angle 2 pi (turn - 1/2), for a turn in [0, 1].

    Take the series at a quarter of the angle, and double it twice, by
    cos 2a = cos^2 a - sin^2 a and sin 2a = 2 cos a sin a.
    """
    quarter = (turn - 0.5) * (0.5 * math.pi)
    square = quarter * quarter
    cos_quarter = polynomial(square, _COS)
    sin_quarter = quarter * polynomial(square, _SIN)
    cos_half = cos_quarter * cos_quarter - sin_quarter * sin_quarter
    sin_half = 2.0 * cos_quarter * sin_quarter
    return cos_half * cos_half - sin_half * sin_half, 2.0 * cos_half * sin_half


@inline
def _scaled_tail(x: Lanes) -> Lanes:
    """Return Phi(-|x|) exp(x^2 / 2) = erfcx(|x| / sqrt(2)) / 2."""
    t = 2.0 / (2.0 + abs(x) * (1.0 / _ROOT_2))
    return 0.5 * t * polynomial(2.0 * t - 1.0, _ERFCX)


@inline
def normal_cdf(x: Lanes) -> Lanes:
    """Return Phi(x), which is 1 - Phi(-x)."""
    tail = _scaled_tail(x) * exp(-0.5 * x * x)
    return where(x < 0.0, tail, 1.0 - tail)


@inline
def log_normal_cdf(x: Lanes) -> Lanes:
    """Return log Phi(x). Below zero it is log(scaled tail) - x^2 / 2, which cannot underflow."""
    scaled = _scaled_tail(x)
    decay = -0.5 * x * x
    return log(where(x < 0.0, scaled, 1.0 - scaled * exp(decay))) + where(x < 0.0, decay, 0.0)


@kernel
def normal_quantile_below(bound: Lanes, fraction: Lanes) -> Lanes:
    """Invert the distribution function of a standard normal cut off above ``bound``.

    It solves log Phi(x) = log(fraction) + log Phi(bound) by Newton's method, whose step is
    (target - log Phi(x)) Phi(x) / phi(x). In logarithms, the bound may lie far into the tail.
    """
    target = log(fraction) + log_normal_cdf(bound)
    # Above the median, solve for -x, so that the root is never positive.
    upper_half = target > -LOG_2
    target = where(upper_half, log(larger(1.0 - exp(target), _SMALLEST_UPPER_TAIL)), target)
    # log Phi is concave and this start is left of the root, so Newton's steps never overshoot.
    x = -sqrt(-2.0 * target)
    for _ in range(_NEWTON_STEPS):
        scaled = _scaled_tail(x)
        x += (target - log(scaled) + 0.5 * x * x) * scaled * _ROOT_2_PI
    return smaller(where(upper_half, -x, x), bound)
