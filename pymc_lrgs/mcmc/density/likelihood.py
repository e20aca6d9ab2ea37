"""The likelihood given the labels, with the true values and first limits integrated out.

    log L = -(1 / 2) sum over points of (deviance + log determinant)

``density`` gives both for each point. The determinant is that of the measurements' covariance. The
deviance is their chi-square, minus 2 log P(the measurement lies beyond its limit) if the point has
a limit.

The points are *sorted* when ``allocations.blocks`` holds a current copy of them in which label l
has the blocks in range(start[l], start[l + 1]). A lane whose index is -1 is padding.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import exponent, mantissa, repeat, total, where
from pymc_lrgs.jit.records import Action, CallbackType
from pymc_lrgs.jit.special import LOG_2, log
from pymc_lrgs.mcmc.density.gaussian import density, stack_joint
from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.mcmc.records.state import State

# The log likelihood of the points whose labels are in range(first, last), up to a constant.
LogLikelihood = Annotated[Callable[[int, int], float], CallbackType(int, int)]


@kernel
def log_likelihood(state: State, first: int, last: int) -> float:
    """Sum over the points whose labels are in range(first, last). They must be sorted.

    The determinants are multiplied together, so that one logarithm serves all. Their product is
    kept as product x 2^power, which cannot overflow: after each block, the binary exponent of
    ``product`` is moved into ``power``.
    """
    allocations = state.allocations
    joint = stack_joint(state.points.d)
    deviance_sum = repeat(0.0)
    product = repeat(1.0)
    power = repeat(0.0)
    for label in range(first, last):
        stop = allocations.start[label + 1]
        for b in range(allocations.start[label], stop):
            block = allocations.blocks[b]
            deviance, determinant = density(joint, state, block, label)
            if b == stop - 1:  # only a label's last block has padding
                is_point = block[state.points.index_field] >= 0.0
                deviance = where(is_point, deviance, 0.0)
                determinant = where(is_point, determinant, 1.0)
            deviance_sum += deviance
            product *= determinant
            power += exponent(product)
            product = mantissa(product)
    return -0.5 * total(deviance_sum + log(product) + LOG_2 * power)


@kernel
def _after_steps(steps: Action, likelihood: LogLikelihood, first: int, last: int) -> float:
    """Return steps() + likelihood(first, last), but skip the likelihood if the steps reject."""
    log_density = steps()
    if log_density > -math.inf:
        return log_density + likelihood(first, last)
    return -math.inf


def with_steps(steps: Sequence[Action], likelihood: LogLikelihood) -> LogLikelihood:
    """Return a log likelihood that first runs ``steps``, and adds what they return.

    A step updates something that depends on the parameters being moved. It returns a term of the
    log density, which may be zero, or minus infinity to reject the proposal.
    """
    if not steps:
        return likelihood
    return _after_steps.bind(in_turn(steps), likelihood)
