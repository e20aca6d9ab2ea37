"""The bivariate normal distribution function, for NumPy and PyTensor alike.

    Phi2(h, k; rho) = P(X < h and Y < k),    for standard normal X and Y with the correlation rho.

1. Its derivative by rho is the bivariate density (Plackett 1954). With the correlation written as
   sin(theta), which removes that density's singular factor,

       Phi2 = Phi(h) Phi(k) + 1 / (2 pi) integral from 0 to arcsin(rho) of
              exp(-(h^2 + k^2 - 2 h k sin theta) / (2 cos^2 theta)) d theta.

   A Gauss-Legendre rule does the integral, in the variable t = tan(theta / 2).
2. For a strong correlation that integrand is too steep. The line Y - k = X - h then cuts the
   quadrant in two, and each half is a quadrant of a weakly correlated pair. With
   delta = sqrt((1 - |rho|) / 2) and d = (k - sign(rho) h) / (2 delta),

       rho > 0:    Phi2(h, k; rho) = Phi2(h, d; -delta) + Phi2(k, -d; -delta),
       rho < 0:    Phi2(h, k; rho) = Phi2(h, d; +delta) - Phi2(-k, d; -delta).

The error is below 1e-12 plus 1e-4 of Phi2, and is mostly far smaller.
"""

import numpy as np
from scipy import special

from pymc_lrgs.likelihood.algebra import backend, log_normal_cdf
from pymc_lrgs.matrices import Array

# The rule, on the interval from 0 to 1.
NODES, WEIGHTS = (tuple(array.tolist()) for array in special.roots_sh_legendre(6))
STRONG_CORRELATION = 0.55  # beyond it, step 2 is the more accurate
LARGEST_CORRELATION = 1 - 1e-12  # keeps delta from being zero

# Far out, the rule's relative error grows without bound. A chance of selection that was too small
# would attract the sampler, so this is added to one that is made of Phi2. It outweighs the rule's
# error there, and no survey keeps so few objects.
LEAST_CHANCE = 1e-12
SMALLEST = 1e-30  # a Phi2 that has lost its digits may be negative, and is raised to this


def _by_quadrature(h: Array, k: Array, rho: Array) -> Array:
    """Take step 1. In terms of t, sin theta = 2 t / (1 + t^2) and d theta = 2 dt / (1 + t^2)."""
    xp = backend(h, k, rho)
    end = rho / (1 + xp.sqrt(1 - rho * rho))
    half_squares = (h * h + k * k) / 2
    integral = 0.0
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        t = node * end
        plus = 1 + t * t
        minus = 1 - t * t
        exponent = (2 * t * h * k - plus * half_squares) * plus / (minus * minus)
        integral = integral + weight * xp.exp(exponent) / plus
    return xp.exp(log_normal_cdf(h) + log_normal_cdf(k)) + integral * end / np.pi


def log_bivariate_cdf(h: Array, k: Array, rho: Array) -> Array:
    """Give log Phi2(h, k; rho). The arguments broadcast together."""
    xp = backend(h, k, rho)
    rho = xp.clip(rho, -LARGEST_CORRELATION, LARGEST_CORRELATION)
    is_strong = abs(rho) > STRONG_CORRELATION
    sign = xp.where(rho < 0, -1.0, 1.0)
    delta = xp.sqrt((1 - abs(rho)) / 2)
    d = (k - sign * h) / (2 * delta)

    first = _by_quadrature(h, xp.where(is_strong, d, k), xp.where(is_strong, -sign * delta, rho))
    second = sign * _by_quadrature(sign * k, -sign * d, -delta)
    chance = first + xp.where(is_strong, second, 0.0)
    return xp.log(xp.maximum(chance, SMALLEST))
