"""One grouping's effects z, their prior, and the random part of its groups' parameters.

A group's likelihood depends on a vector phi of heights, slopes, log scatters and so on:

    phi = beta + b,      b = c + Lambda z,      z ~ N(0, I).

The fixed part beta, the mean c and the factor Lambda are the same in all groups, and `linear_map`
sets them. A block holds eight groups, one in each lane.

A *height* is a response's mean where the covariates are zero, in standard units. Only the first
``n_varying`` entries of phi differ between groups, so b has that length. A *free* group is one that
is not pooled with the others. The z of a free group's scatter is the one exception to z ~ N(0, I):
see `log_effect_prior`. An *amplitude* is that of a shared error which differs from group to group.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, larger, repeat
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Matrix, Vector, Writes
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.mcmc.records.points import entry, set_entry
from pymc_lrgs.parts.effects.priors import FREE_LOG_SCATTER
from pymc_lrgs.priors import HALF_T_DOF, HALF_T_SCALE

# A free group's log scatter is FREE_CENTRE + FREE_WIDTH z.
FREE_CENTRE, FREE_WIDTH = FREE_LOG_SCATTER


class Effects(Record):
    """A group's effects are on coefficients, scatters, covariates, widths, x slopes, amplitudes.

    Its known means of exact covariates come last, as effects that are not sampled.
    """

    n_effects: Fixed  # the length of z
    n_group_parameters: Fixed  # the length of phi
    n_varying: Fixed  # the length of b. Those group parameters come first
    z: LaneMatrix  # (block, effect)
    is_sampled: Vector  # (effect,): 1, or 0 if the user has fixed it
    free_scatters: Integers  # the effects that set a free group's scatter
    fixed_part: Vector  # (group parameter,): beta
    component_weights: Vector  # (component,): the weights by which beta averages the population
    random_mean: Vector  # (varying,): c
    cov_factor: Matrix  # (varying, effect): Lambda
    random_part: LaneMatrix  # (block, varying): b
    log_likelihood: LaneVector  # (block,): each group's, as last evaluated
    recorded: Vector  # the flat memory of the variables ``group_effect`` and ``shared_error``
    recorded_index: Integers  # (group * effect,): where each z is in ``recorded``


@inline
def set_block_random_part(effects: Writes[Effects], block: int) -> None:
    """Set b = c + Lambda z for eight groups."""
    for a in range(effects.n_varying):
        value = repeat(effects.random_mean[a])
        for i in range(effects.n_effects):
            value += effects.cov_factor[a, i] * effects.z[block, i]
        effects.random_part[block, a] = value


@kernel
def set_random_part(effects: Writes[Effects]) -> None:
    """Set b = c + Lambda z for all groups."""
    for block in range(len(effects.z)):
        set_block_random_part(effects, block)


@inline
def log_effect_prior(effects: Effects, block: int) -> Lanes:
    """Return log p(z) for eight groups, up to a constant.

    Each z is standard normal, except one that sets a free group's scatter sigma. That sigma is
    half-t, with nu degrees of freedom and scale A. With the Jacobian d sigma / dz ~ sigma,

        log p(z) = log sigma - (nu + 1) / 2 log(1 + sigma^2 / (nu A^2)).
    """
    log_density = repeat(0.0)
    for i in range(effects.n_effects):
        log_density -= 0.5 * effects.z[block, i] * effects.z[block, i]
    for k in range(len(effects.free_scatters)):
        z = effects.z[block, effects.free_scatters[k]]
        log_scatter = FREE_CENTRE + FREE_WIDTH * z
        log_ratio = 2.0 * log_scatter - math.log(HALF_T_DOF * HALF_T_SCALE * HALF_T_SCALE)
        log_one_plus_ratio = larger(log_ratio, 0.0) + log(1.0 + exp(-abs(log_ratio)))
        # The first term cancels the normal prior that the loop above gave it.
        log_density += 0.5 * z * z + log_scatter - 0.5 * (HALF_T_DOF + 1.0) * log_one_plus_ratio
    return log_density


@kernel
def read_effects(effects: Writes[Effects], only_unsampled: int) -> None:
    """Copy z into its blocks, from the model's variables."""
    n_groups = len(effects.recorded_index) // effects.n_effects
    for group in range(n_groups):
        for i in range(effects.n_effects):
            index = effects.recorded_index[group * effects.n_effects + i]
            if not (only_unsampled and effects.is_sampled[i]):
                set_entry(effects.z, group, i, effects.recorded[index])


@kernel
def record_effects(effects: Writes[Effects]) -> None:
    """Copy z out of its blocks, into the model's variables."""
    n_groups = len(effects.recorded_index) // effects.n_effects
    for group in range(n_groups):
        for i in range(effects.n_effects):
            index = effects.recorded_index[group * effects.n_effects + i]
            effects.recorded[index] = entry(effects.z, group, i)
