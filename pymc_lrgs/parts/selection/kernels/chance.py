"""The sample's chance of selection, Z = product over points i of P(selected | z_i).

Here z holds the measured values of the given covariates, and y is the measured variable that was
selected on. Given a label l and a row r of the errors, y and z are jointly normal. So

    P(selected | z, l, r) = Phi(t_lr),    t_lr = side (E[y | z, l, r] - limit) / sd(y | z, l, r).

Let w_l be the label's prior probability, k its component and w_r the row's weight. By Bayes' rule,

    P(selected | z) = sum_l w_l p(z | k) sum_r w_r Phi(t_lr) / sum_l w_l p(z | k).

The errors of z are approximated as normal, so z and its errors are the same in all of a point's
rows. Only y's error needs several rows. That is why p(z | k) does not depend on r.

If y is a response, and z is every covariate and is exact, t is the same in each component, and the
population drops out. ``cuts.by_component`` is then false.

``side`` is 1 if values above the limit are kept, and else -1. A point is kept with the chance
Phi(side (y - limit) / width), where the *probit width* is 0 for a sharp cut. That is the same as a
sharp cut on y plus N(0, width^2) noise. So width^2 has been added to y's error variance.

A *cut* is a limit, the q values z and the errors. It takes one lane, in consecutive blocks, one for
each row. In a block, COUNT is the number of points that have the cut, WEIGHT is w_r, and z begins
at GIVEN_VALUES. In `error_cov`, indices below q are z's and index q is y's. The record keeps t in
``probit`` and Phi(t) in ``chance``.

Label l = k S + s has the scatter component s, of S. With true covariates x,

    y = alpha + beta'(x + offset) + scatter + error.

``line.offset`` is a constant, so alpha is the line's value at x = -offset. In the code, ``b`` is
the index of a block, except in `_fill_joint`, where ``a`` and ``b`` both index the entries of z.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, repeat, smaller, sqrt, total, where
from pymc_lrgs.jit.linalg import stack_vector
from pymc_lrgs.jit.pointers import LaneVector, Vector, Writes
from pymc_lrgs.jit.special import exp, log, log_add, log_normal_cdf, normal_cdf
from pymc_lrgs.mcmc.density.gaussian import Joint, eliminate, stack_joint
from pymc_lrgs.mcmc.records.line import label_weight, scatter_mean, scatter_variance
from pymc_lrgs.parts.selection.kernels.cuts import (
    COUNT,
    GIVEN_VALUES,
    LIMIT,
    WEIGHT,
    Cuts,
    count_components,
    count_rows,
    error_cov,
    is_measured,
)

# A smaller chance is summed again in logarithms. This is well clear of underflow, at 1e-308.
_TINY_CHANCE = 1e-200


@inline
def _set_coefficients(coefficients: Writes[Vector], cuts: Cuts) -> None:
    """Write alpha and then beta, with which y = alpha + beta'(x + offset) + noise."""
    line = cuts.line
    response = cuts.variable - line.p
    if response >= 0:
        for j in range(1 + line.p):
            coefficients[j] = line.coefficients[response, j]
    else:
        # A covariate is like a response that equals it.
        coefficients[0] = -line.offset[cuts.variable]
        for j in range(line.p):
            coefficients[1 + j] = 1.0 if j == cuts.variable else 0.0


@inline
def _given_exact_covariates(
    cuts: Cuts, coefficients: Vector, block: LaneVector
) -> tuple[Lanes, Lanes]:
    """Return y's mean alpha + beta'(z + offset) and its error variance, if z is the true x."""
    p = cuts.line.p
    mean = repeat(coefficients[0])
    for j in range(p):
        mean += coefficients[1 + j] * (block[GIVEN_VALUES + j] + cuts.line.offset[j])
    return mean, error_cov(block, p, p, p)


@inline
def _fill_joint(
    joint: Writes[Joint], cuts: Cuts, coefficients: Vector, block: LaneVector, k: int
) -> None:
    """Set up the normal distribution of (z, y) in component k, N(mu, T), without the scatter.

    With g the indices of the given covariates and M the error covariance,

        E[z] = mu_g                         Cov(z) = T_gg + M_zz
        E[y] = alpha + beta'(mu + offset)   Var(y) = beta' T beta + M_yy
        Cov(y, z) = beta' T[:, g] + M_yz.

    The residuals are z - E[z] and 0 - E[y]. Conditioning turns the last into -E[y | z].
    """
    line = cuts.line
    p = line.p
    q = cuts.q
    means = cuts.components.means
    cov = cuts.components.covs[k]

    mean_y = coefficients[0]
    variance_y = 0.0
    for i in range(p):
        mean_y += coefficients[1 + i] * (means[k, i] + line.offset[i])
        for j in range(p):
            variance_y += coefficients[1 + i] * cov[i, j] * coefficients[1 + j]
    joint.residual[q] = -mean_y
    joint.cov[q, q] = variance_y + error_cov(block, q, q, q)

    for a in range(q):
        i = cuts.given[a]
        cov_with_y = 0.0
        for j in range(p):
            cov_with_y += coefficients[1 + j] * cov[i, j]
        joint.residual[a] = block[GIVEN_VALUES + a] - means[k, i]
        joint.cov[q, a] = cov_with_y + error_cov(block, q, q, a)
        for b in range(a + 1):
            joint.cov[a, b] = cov[i, cuts.given[b]] + error_cov(block, q, a, b)


@inline
def _condition_on_given(
    joint: Writes[Joint], cuts: Cuts, block: LaneVector
) -> tuple[Lanes, Lanes, Lanes]:
    """Condition on each measured entry of z in turn, by Gaussian elimination.

    Returns y's mean and variance given z, and -2 log p(z | k) up to a constant, which is
    chi-square + log det Cov(z).
    """
    q = cuts.q
    minus_2_log_p = repeat(0.0)
    determinant = repeat(1.0)
    for a in range(q):
        measured = is_measured(block, q, a)
        variance = where(measured, joint.cov[a, a], 1.0)
        precision = measured / variance  # zero for a missing value, which then changes nothing
        residual = joint.residual[a]
        minus_2_log_p += residual * precision * residual
        determinant *= variance
        eliminate(joint, a, q + 1, precision, residual)
    if q > 0 and cuts.components.count > 1:  # otherwise p(z | k) cancels
        minus_2_log_p += log(determinant)
    return -joint.residual[q], joint.cov[q, q], minus_2_log_p


@kernel
def update_chances(cuts: Writes[Cuts], first: int, last: int) -> None:
    """Recompute t, Phi(t) and -2 log p(z | k), for the labels in range(first, last).

    The range must be of whole components.
    """
    line = cuts.line
    labels_per_component = line.n_scatter_components
    response = cuts.variable - line.p  # negative for a covariate, which has no scatter
    joint = stack_joint(cuts.q + 1)
    coefficients = stack_vector(1 + line.p)
    _set_coefficients(coefficients, cuts)

    start_component = first // labels_per_component
    stop_component = min(last // labels_per_component, count_components(cuts))
    for k in range(start_component, stop_component):
        for label in range(k * labels_per_component, (k + 1) * labels_per_component):
            added_mean = 0.0
            added_variance = 0.0
            if response >= 0:
                added_mean = scatter_mean(line, label, response)
                added_variance = scatter_variance(line, label, response)
            # Two short loops let the processor overlap the blocks' long chains of arithmetic.
            for b in range(len(cuts.blocks)):
                block = cuts.blocks[b]
                if cuts.by_component:
                    _fill_joint(joint, cuts, coefficients, block, k)
                    mean, variance, minus_2_log_p = _condition_on_given(joint, cuts, block)
                    cuts.minus_2_log_p[k, b] = minus_2_log_p
                else:
                    mean, variance = _given_exact_covariates(cuts, coefficients, block)
                beyond_limit = cuts.side * (mean + added_mean - block[LIMIT])
                cuts.probit[label, b] = beyond_limit / sqrt(variance + added_variance)
            for b in range(len(cuts.blocks)):
                cuts.chance[label, b] = normal_cdf(cuts.probit[label, b])


@inline
def _average_chance(cuts: Cuts, b: int, n_components: int) -> Lanes:
    """Return P(selected | z) from the kept Phi(t), for the cuts whose first row is in block b."""
    line = cuts.line
    labels_per_component = line.n_scatter_components
    z_weighs_components = cuts.q > 0 and n_components > 1
    # p(z | k) is read from the cut's first row, since all its rows have the same value.
    # It is taken relative to the largest, so that not all of the components underflow.
    least = repeat(math.inf)
    if z_weighs_components:
        for k in range(n_components):
            least = smaller(cuts.minus_2_log_p[k, b], least)

    numerator = repeat(0.0)
    denominator = repeat(0.0)
    for k in range(n_components):
        density_of_z = repeat(1.0)
        if z_weighs_components:
            density_of_z = exp(0.5 * (least - cuts.minus_2_log_p[k, b]))
        for label in range(k * labels_per_component, (k + 1) * labels_per_component):
            weight = label_weight(line, cuts.components, label) * density_of_z
            denominator += weight
            for row in range(b, b + count_rows(cuts)):
                numerator += weight * cuts.blocks[row, WEIGHT] * cuts.chance[label, row]
    if cuts.by_component and not z_weighs_components:
        return numerator  # the denominator is the sum of all the w_l, which is 1
    return numerator / denominator


@kernel
def _log_tiny_chance(cuts: Cuts, b: int, n_components: int) -> Lanes:
    """Do as `_average_chance` in logarithms, for a limit so far off that Phi(t) underflows."""
    line = cuts.line
    log_numerator = repeat(-math.inf)
    log_denominator = repeat(-math.inf)
    for label in range(n_components * line.n_scatter_components):
        log_weight = repeat(math.log(label_weight(line, cuts.components, label)))
        if cuts.q > 0 and n_components > 1:
            k = label // line.n_scatter_components
            log_weight -= 0.5 * cuts.minus_2_log_p[k, b]
        for row in range(b, b + count_rows(cuts)):
            log_term = log_weight + log(cuts.blocks[row, WEIGHT])
            log_term += log_normal_cdf(cuts.probit[label, row])
            log_numerator = log_add(log_numerator, log_term)
        log_denominator = log_add(log_denominator, log_weight)
    return log_numerator - log_denominator


@kernel
def log_sample_chance(cuts: Writes[Cuts], first: int, last: int) -> float:
    """Recompute the labels in range(first, last), and return

    log Z = sum over the distinct cuts of COUNT log P(selected | z).

    The other labels keep their values from earlier calls, so their parameters must be unchanged.
    """
    update_chances(cuts, first, last)
    n_components = count_components(cuts)
    log_chance = repeat(0.0)
    for b in range(0, len(cuts.blocks), count_rows(cuts)):
        chance = _average_chance(cuts, b, n_components)
        none_is_tiny = total(chance > _TINY_CHANCE) == WIDTH
        if none_is_tiny:
            log_chance += cuts.blocks[b, COUNT] * log(chance)
        else:
            log_chance += cuts.blocks[b, COUNT] * _log_tiny_chance(cuts, b, n_components)
    return total(log_chance)
