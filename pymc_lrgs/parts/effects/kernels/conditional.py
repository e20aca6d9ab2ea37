"""The normal approximation to each group's effects z, and the change of variables that it gives.

A group's parameters, such as its heights and slopes, are phi = beta + c + Lambda z, with
z ~ N(0, I). beta, c and Lambda are the same in all groups. Tuning expands each group's log
likelihood as s' phi - phi' H phi / 2. So z is roughly normal, with precision and mean

    P = I + Lambda' H Lambda = C C',      mu = P^-1 Lambda' (s - H phi_0),

where C is lower triangular and phi_0 is phi at z = 0. The partially non-centred effects are

    w = C' (z - mu),      so that      z = mu + C'^-1 w,      det(dz / dw) = 1 / prod_j C_jj.

If a move holds w fixed and changes beta, c or Lambda, then z follows its conditional distribution.
The change of variables is exact for any H and s. A poor approximation only slows the mixing.

An effect that the user has fixed counts in phi_0 and not in Lambda, and so it has w = z.

phi holds all the numbers on which a group's likelihood depends. Only its first ``n_varying``
entries differ between groups, so c and Lambda have rows for those alone. In `Effects`, beta is
``fixed_part``, c is ``random_mean`` and Lambda is ``cov_factor``. The *random part* is c + Lambda
z. s is a score vector and H a Fisher information matrix.
"""

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import larger, repeat, sqrt, total
from pymc_lrgs.jit.linalg import stack_lane_matrix, stack_lane_vector
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Writes, lane_array
from pymc_lrgs.jit.records import Record
from pymc_lrgs.jit.special import log
from pymc_lrgs.parts.effects.kernels.effects import Effects, log_effect_prior, set_block_random_part


class Conditional(Record):
    """A block holds eight groups. Of H and s, only the varying parameters' rows are needed."""

    information: LaneMatrix  # (block, varying * group parameter): H
    scores: LaneMatrix  # (block, varying): s
    w: LaneMatrix  # (block, effect)
    log_prior: LaneVector  # (block,): log p(z), as of the last `set_z_from_w`


def new_conditional(effects: Effects) -> Conditional:
    """Begin with H = 0 and s = 0, so that the approximation is N(0, I) and w = z."""
    n_blocks = len(effects.z)
    return Conditional(
        information=lane_array(n_blocks, effects.n_varying * effects.n_group_parameters),
        scores=lane_array(n_blocks, effects.n_varying),
        w=lane_array(n_blocks, effects.n_effects),
        log_prior=lane_array(n_blocks),
    )


@inline
def _set_normal_equations(
    precision: Writes[LaneMatrix],
    right_side: Writes[LaneVector],
    effects: Effects,
    conditional: Conditional,
    block: int,
) -> None:
    """Set the lower triangle of P, and P mu = Lambda' (s - H phi_0)."""
    n_effects = effects.n_effects
    n_varying = effects.n_varying
    n_parameters = effects.n_group_parameters
    information = conditional.information[block]
    cov_factor = effects.cov_factor
    is_sampled = effects.is_sampled  # 1 or 0: it masks the columns of Lambda without a branch

    phi_0 = stack_lane_vector(n_varying)  # its other entries are those of beta
    for a in range(n_varying):
        phi_0[a] = effects.fixed_part[a] + effects.random_mean[a]
        for i in range(n_effects):
            phi_0[a] += (1.0 - is_sampled[i]) * cov_factor[a, i] * effects.z[block, i]

    for i in range(n_effects):
        right_side[i] = 0.0
        for j in range(i + 1):
            precision[i, j] = 1.0 if i == j else 0.0

    for a in range(n_varying):
        gradient = conditional.scores[block, a]  # becomes (s - H phi_0)[a]
        for k in range(n_varying):
            gradient -= information[a * n_parameters + k] * phi_0[k]
        for k in range(n_varying, n_parameters):
            gradient -= information[a * n_parameters + k] * effects.fixed_part[k]
        for j in range(n_effects):
            h_lambda = repeat(0.0)  # becomes (H Lambda)[a, j]
            for k in range(n_varying):
                h_lambda += information[a * n_parameters + k] * (is_sampled[j] * cov_factor[k, j])
            right_side[j] += (is_sampled[j] * cov_factor[a, j]) * gradient
            for i in range(j, n_effects):
                precision[i, j] += (is_sampled[i] * cov_factor[a, i]) * h_lambda


@inline
def _approximate(
    chol: Writes[LaneMatrix],
    scaled_mean: Writes[LaneVector],
    effects: Effects,
    conditional: Conditional,
    block: int,
) -> None:
    """Set ``chol`` to C and ``scaled_mean`` to C' mu, for eight groups."""
    _set_normal_equations(chol, scaled_mean, effects, conditional, block)
    # Factor P in place, and solve for C' mu = C^-1 (P mu) on the way.
    for j in range(effects.n_effects):
        pivot = sqrt(larger(chol[j, j], 1.0))  # P >= I, so it is less than 1 only by rounding
        chol[j, j] = pivot
        inverse = 1.0 / pivot
        scaled_mean[j] *= inverse
        for i in range(j + 1, effects.n_effects):
            chol[i, j] *= inverse
            scaled_mean[i] -= chol[i, j] * scaled_mean[j]
            for k in range(j + 1, i + 1):
                chol[i, k] -= chol[i, j] * chol[k, j]


@kernel
def set_w_from_z(conditional: Writes[Conditional], effects: Effects) -> None:
    """Set w = C' z - C' mu."""
    n_effects = effects.n_effects
    chol = stack_lane_matrix(n_effects, n_effects)
    scaled_mean = stack_lane_vector(n_effects)
    for block in range(len(effects.z)):
        _approximate(chol, scaled_mean, effects, conditional, block)
        for j in range(n_effects):
            w = -scaled_mean[j]
            for i in range(j, n_effects):
                w += chol[i, j] * effects.z[block, i]
            conditional.w[block, j] = w


@kernel
def set_z_from_w(effects: Writes[Effects], conditional: Writes[Conditional]) -> float:
    """Solve C' z = w + C' mu, and set the random part from z.

    Return the log prior of w, which is the sum over groups of log p(z) - log det C. The lanes that
    pad the last block have H = 0 and s = 0, so while w is fixed they add only a constant.
    """
    n_effects = effects.n_effects
    log_density = repeat(0.0)
    chol = stack_lane_matrix(n_effects, n_effects)
    scaled_mean = stack_lane_vector(n_effects)
    for block in range(len(effects.z)):
        _approximate(chol, scaled_mean, effects, conditional, block)
        determinant = repeat(1.0)
        for from_last in range(n_effects):
            j = n_effects - 1 - from_last
            remainder = conditional.w[block, j] + scaled_mean[j]
            for i in range(j + 1, n_effects):
                remainder -= chol[i, j] * effects.z[block, i]
            effects.z[block, j] = remainder / chol[j, j]
            determinant *= chol[j, j]
        set_block_random_part(effects, block)
        conditional.log_prior[block] = log_effect_prior(effects, block)
        log_density += conditional.log_prior[block] - log(determinant)
    return total(log_density)
