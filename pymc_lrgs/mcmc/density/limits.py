"""Draw the measurement behind an upper or lower limit, with the true values integrated out.

The *depth* of such a measurement y is how far it lies beyond its limit,

    depth = side (limit - y) > 0,    with side = 1 for an upper limit and -1 for a lower one.

Given the point's label and its other measurements, y is normal. Let mu and sigma be the mean and
standard deviation that this gives side (limit - y). The depth is then N(mu, sigma^2), restricted to
depth > 0. It is drawn by inversion of the distribution function Phi:

    depth = sigma (mu / sigma - z),    Phi(z) = Uniform(0, 1) Phi(mu / sigma).
"""

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.lanes import where
from pymc_lrgs.jit.pointers import LaneVector, Writes
from pymc_lrgs.jit.random import Stream, uniform_lanes
from pymc_lrgs.jit.special import normal_quantile_below
from pymc_lrgs.mcmc.density.gaussian import Joint, condition, margin_in_sigmas, set_aside_limit
from pymc_lrgs.mcmc.records.points import Points


@inline
def draw_behind_limits(
    rng: Writes[Stream],
    joint: Writes[Joint],
    block: Writes[LaneVector],
    points: Points,
    status: float,
    start: int,
    stop: int,
) -> bool:
    """After ``fill``, draw y for each limit of this status on the variables in range(start, stop).

    A point may have one such limit. The draws replace the block's measured values. Returns whether
    any point of the block has one.
    """
    d = points.d
    # This makes the depth entry d of the joint normal.
    if not set_aside_limit(joint, points, block, status, start, stop):
        return False
    condition(joint, points, block, d + 1)
    mu_over_sigma, sigma = margin_in_sigmas(joint, d)
    z = normal_quantile_below(mu_over_sigma, uniform_lanes(rng))
    depth = sigma * (mu_over_sigma - z)
    for j in range(start, stop):
        side = joint.side[j]  # zero where there is no such limit on variable j
        limit = block[points.limit_field + j]
        block[j] = where(side, limit - side * depth, block[j])
    return True
