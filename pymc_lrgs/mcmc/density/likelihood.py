"""The likelihood given the labels, with the true values and first limits integrated out."""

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
    """Multiply the determinants, as mantissa and exponent, so that one logarithm serves all."""
    allocations, joint = state.allocations, stack_joint(state.points.d)
    deviances, product, powers = repeat(0.0), repeat(1.0), repeat(0.0)
    for label in range(first, last):
        stop = allocations.start[label + 1]
        for b in range(allocations.start[label], stop):
            block = allocations.blocks[b]
            deviance, determinant = density(joint, state, block, label)
            if b == stop - 1:
                real = block[state.points.index_row] >= 0.0
                deviance, determinant = where(real, deviance, 0.0), where(real, determinant, 1.0)
            deviances += deviance
            product *= determinant
            product, powers = mantissa(product), powers + exponent(product)
    return -0.5 * total(deviances + log(product) + LOG_2 * powers)


@kernel
def after_steps(steps: Action, likelihood: LogLikelihood, first: int, last: int) -> float:
    log_density = steps()
    return log_density + likelihood(first, last) if log_density > -math.inf else -math.inf


def with_steps(steps: Sequence[Action], likelihood: LogLikelihood) -> LogLikelihood:
    """Take these steps before each call of the likelihood, and add their log densities to it."""
    return after_steps.bind(in_turn(steps), likelihood) if steps else likelihood
