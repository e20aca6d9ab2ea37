"""The bivariate normal distribution function in lanes. likelihood/bivariate.py has the method."""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, larger, repeat, smaller, sqrt, total, where
from pymc_lrgs.jit.special import exp, normal_cdf
from pymc_lrgs.likelihood.bivariate import (
    LARGEST_CORRELATION,
    NODES,
    SMALLEST,
    STRONG_CORRELATION,
    WEIGHTS,
)


@inline
def _integral(h: Lanes, k: Lanes, rho: Lanes) -> Lanes:
    """Return Phi2(h, k; rho) - Phi(h) Phi(k), by quadrature."""
    end = rho / (1.0 + sqrt(1.0 - rho * rho))
    half_squares = 0.5 * (h * h + k * k)
    integral = repeat(0.0)
    for a in range(len(NODES)):
        t = NODES[a] * end
        plus = 1.0 + t * t
        minus = 1.0 - t * t
        inverse = 1.0 / (plus * minus * minus)  # one division serves for both quotients
        exponent = (2.0 * t * h * k - plus * half_squares) * (plus * plus * inverse)
        integral += WEIGHTS[a] * exp(exponent) * (minus * minus * inverse)
    return integral * end / math.pi


@kernel
def bivariate_cdf(h: Lanes, k: Lanes, rho: Lanes) -> Lanes:
    """Return Phi2(h, k; rho)."""
    rho = larger(smaller(rho, LARGEST_CORRELATION), -LARGEST_CORRELATION)
    is_strong = abs(rho) > STRONG_CORRELATION
    below_h = normal_cdf(h)
    below_k = normal_cdf(k)
    if total(is_strong) == 0.0:
        return larger(below_h * below_k + _integral(h, k, rho), SMALLEST)

    sign = where(rho < 0.0, -1.0, 1.0)
    delta = sqrt(0.5 * (1.0 - abs(rho)))
    d = (k - sign * h) / (2.0 * delta)
    first_bound = where(is_strong, d, k)
    first = below_h * normal_cdf(first_bound)
    first += _integral(h, first_bound, where(is_strong, -sign * delta, rho))
    second = normal_cdf(sign * k) * normal_cdf(-sign * d) + _integral(sign * k, -sign * d, -delta)
    return larger(first + where(is_strong, sign * second, 0.0), SMALLEST)
