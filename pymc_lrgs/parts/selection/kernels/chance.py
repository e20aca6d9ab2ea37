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

If two variables were selected on, Phi(t) becomes the bivariate Phi2(t_1, t_2; rho). Here rho is
their correlation given z, l and r, times both sides. A window has rows of negative weight.

``side`` is 1 if values above the limit are kept, and else -1. A point is kept with the chance
Phi(side (y - limit) / width), where the *probit width* is 0 for a sharp cut. That is the same as a
sharp cut on y plus N(0, width^2) noise. So width^2 has been added to y's error variance.

A *cut* is the limits, the q values z and the errors. It takes one lane, in consecutive blocks, one
for each row, as cuts.py describes. The record keeps t in ``probit`` and Phi(t) in ``chance``.

Label l = k S + s has the scatter component s, of S. With true covariates x,

    y = alpha + beta'(x + offset) + scatter + error.

``line.offset`` is a constant, so alpha is the line's value at x = -offset. Under interactions, beta
depends on z.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, larger, repeat, smaller, sqrt, total, where
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Writes
from pymc_lrgs.jit.records import Record, on_stack
from pymc_lrgs.jit.special import exp, log, log_add, log_normal_cdf, normal_cdf
from pymc_lrgs.likelihood.bivariate import LEAST_CHANCE
from pymc_lrgs.likelihood.rows import LEAST_SIGNED_SHARE
from pymc_lrgs.mcmc.density.gaussian import Joint, eliminate, slope_change, stack_joint
from pymc_lrgs.mcmc.records.line import component_of, label_weight, scatter_component_of
from pymc_lrgs.parts.selection.kernels.bivariate import bivariate_cdf
from pymc_lrgs.parts.selection.kernels.cuts import (
    COUNT,
    GIVEN_VALUES,
    LIMITS,
    WEIGHT,
    Cuts,
    count_components,
    count_rows,
    error_cov,
    is_measured,
)

# A smaller chance is summed again in logarithms. This is well clear of underflow, at 1e-308.
_TINY_CHANCE = 1e-200


class TrueMoments(Record):
    """The moments of the selected variables' true values, under one label and before z is known."""

    beta: LaneMatrix  # (selected, p)
    mean: LaneVector  # (selected,)
    with_x: LaneMatrix  # (selected, p): their covariances with the true covariates
    cov: LaneMatrix  # (selected, selected)


# ``_stack_moments(size)`` makes one, for a size that is at least p and the number selected.
_stack_moments = on_stack(TrueMoments, beta=(1, 1), mean=(1,), with_x=(1, 1), cov=(1, 1))


@inline
def _set_true_moments(
    moments: Writes[TrueMoments], cuts: Cuts, block: LaneVector, label: int
) -> None:
    """Set E[y] = alpha + beta'(mu + offset), Cov(y, x) = beta' T, and Cov(y) = beta' T beta + C.

    Here N(mu, T) is the label's component, and C is its scatter. If the chance does not depend on
    the population, z takes the place of mu, and T is zero.
    """
    line = cuts.line
    k = component_of(line, label)
    s = scatter_component_of(line, label)
    for a in range(cuts.n_selected):
        r = cuts.variables[a] - line.p  # the response, or negative for a covariate
        mean = repeat(0.0)
        if r >= 0:
            mean += line.coefficients[r, 0] + line.scatter_offsets[s, r]
        for j in range(line.p):
            x = (
                repeat(cuts.components.means[k, j])
                if cuts.by_component
                else block[GIVEN_VALUES + j]
            )
            if r >= 0:
                change = slope_change(line, block, GIVEN_VALUES, r, j)
                moments.beta[a, j] = line.coefficients[r, 1 + j] + change
                mean += moments.beta[a, j] * (x + line.offset[j])
            else:
                moments.beta[a, j] = 1.0 if j == cuts.variables[a] else 0.0
                mean += moments.beta[a, j] * x
        moments.mean[a] = mean

        for i in range(line.p):
            moments.with_x[a, i] = 0.0
            for j in range(line.p if cuts.by_component else 0):
                moments.with_x[a, i] += moments.beta[a, j] * cuts.components.covs[k, i, j]
        for c in range(a + 1):
            other = cuts.variables[c] - line.p
            cov = repeat(0.0)
            if r >= 0 and other >= 0:
                cov += line.scatter_multipliers[s] * line.scatter[r, other]
                cov += line.scatter_extras[s, r, other]
            for j in range(line.p):
                cov += moments.with_x[a, j] * moments.beta[c, j]
            moments.cov[a, c] = cov


@inline
def _fill_joint(
    joint: Writes[Joint], cuts: Cuts, moments: TrueMoments, block: LaneVector, k: int
) -> None:
    """Set up the normal distribution of the measured (z, y) in component k, by adding the errors.

    The residuals are z - E[z] and limit - E[y]. Conditioning turns the last into limit - E[y | z].
    """
    q = cuts.q
    for a in range(cuts.n_selected):
        joint.residual[q + a] = block[LIMITS + a] - moments.mean[a]
        for c in range(a + 1):
            joint.cov[q + a, q + c] = moments.cov[a, c] + error_cov(cuts, block, q + a, q + c)
    if not cuts.by_component:
        return

    for a in range(q):
        i = cuts.given[a]
        joint.residual[a] = block[GIVEN_VALUES + i] - cuts.components.means[k, i]
        for c in range(cuts.n_selected):
            joint.cov[q + c, a] = moments.with_x[c, i] + error_cov(cuts, block, q + c, a)
        for c in range(a + 1):
            true_cov = cuts.components.covs[k, i, cuts.given[c]]
            joint.cov[a, c] = true_cov + error_cov(cuts, block, a, c)


@inline
def _condition_on_given(joint: Writes[Joint], cuts: Cuts, block: LaneVector) -> Lanes:
    """Condition on each measured entry of z in turn, by Gaussian elimination.

    Returns -2 log p(z | k) up to a constant, which is chi-square + log det Cov(z).
    """
    q = cuts.q
    minus_2_log_p = repeat(0.0)
    determinant = repeat(1.0)
    for a in range(q):
        measured = is_measured(cuts, block, a)
        variance = where(measured, joint.cov[a, a], 1.0)
        precision = measured / variance  # zero for a missing value, which then changes nothing
        residual = joint.residual[a]
        minus_2_log_p += residual * precision * residual
        determinant *= variance
        eliminate(joint, a, q + cuts.n_selected, precision, residual)
    if q > 0:
        minus_2_log_p += log(determinant)
    return minus_2_log_p


@inline
def _probit(joint: Joint, cuts: Cuts, a: int) -> tuple[Lanes, Lanes]:
    """Return t for selected variable a, and side / sd."""
    row = cuts.q + a
    factor = cuts.sides[a] / sqrt(joint.cov[row, row])
    return -joint.residual[row] * factor, factor


@kernel
def update_chances(cuts: Writes[Cuts], first: int, last: int) -> None:
    """Recompute t, Phi(t) and -2 log p(z | k), for the labels in range(first, last).

    The range must be of whole components.
    """
    line = cuts.line
    joint = stack_joint(cuts.q + cuts.n_selected)
    moments = _stack_moments(line.p + cuts.n_selected)
    moments_depend_on_z = line.n_products > 0 or not cuts.by_component

    for label in range(first, min(last, count_components(cuts) * line.n_scatter_components)):
        k = component_of(line, label)
        _set_true_moments(moments, cuts, cuts.blocks[0], label)
        for b in range(cuts.n_blocks):
            block = cuts.blocks[b]
            if moments_depend_on_z:
                _set_true_moments(moments, cuts, block, label)
            _fill_joint(joint, cuts, moments, block, k)
            if cuts.by_component:
                cuts.minus_2_log_p[k, b] = _condition_on_given(joint, cuts, block)
            probit, factor = _probit(joint, cuts, 0)
            cuts.probit[label, b] = probit
            if cuts.n_selected == 2:
                second_probit, second_factor = _probit(joint, cuts, 1)
                correlation = joint.cov[cuts.q + 1, cuts.q] * factor * second_factor
                cuts.chance[label, b] = bivariate_cdf(probit, second_probit, correlation)
        # Two short loops let the processor overlap the blocks' long chains of arithmetic.
        if cuts.n_selected == 1:
            for b in range(cuts.n_blocks):
                cuts.chance[label, b] = normal_cdf(cuts.probit[label, b])


@inline
def _average_chance(cuts: Cuts, b: int, n_components: int) -> tuple[Lanes, Lanes]:
    """Return P(selected | z) from the kept Phi(t), for the cuts whose first row is in block b.

    Also return log p(z) up to a constant, if it is to be discounted, and else 0.
    """
    line = cuts.line
    labels_per_component = line.n_scatter_components
    z_weighs_components = cuts.q > 0 and cuts.by_component
    # p(z | k) is read from the cut's first row, since all its rows have the same value.
    # It is taken relative to the largest, so that not all of the components underflow.
    least = repeat(math.inf)
    if z_weighs_components:
        for k in range(n_components):
            least = smaller(cuts.minus_2_log_p[k, b], least)

    numerator = repeat(0.0)
    sum_of_sizes = repeat(0.0)
    denominator = repeat(0.0)
    for k in range(n_components):
        density_of_z = repeat(1.0)
        if z_weighs_components:
            density_of_z = exp(0.5 * (least - cuts.minus_2_log_p[k, b]))
        for label in range(k * labels_per_component, (k + 1) * labels_per_component):
            weight = label_weight(line, cuts.components, label) * density_of_z
            denominator += weight
            for row in range(b, b + count_rows(cuts)):
                term = weight * cuts.blocks[row, WEIGHT] * cuts.chance[label, row]
                numerator += term
                sum_of_sizes += abs(term)
    if cuts.has_window:
        numerator = larger(numerator, LEAST_SIGNED_SHARE * sum_of_sizes)
    if cuts.by_component and not z_weighs_components:
        return numerator, repeat(0.0)  # the denominator is the sum of all the w_l, which is 1
    if cuts.discount > 0.0:
        return numerator / denominator, log(denominator) - 0.5 * least
    return numerator / denominator, repeat(0.0)


@kernel
def _log_tiny_chance(cuts: Cuts, b: int, n_components: int) -> Lanes:
    """Do as `_average_chance` in logarithms, for a limit so far off that Phi(t) underflows."""
    line = cuts.line
    log_numerator = repeat(-math.inf)
    log_denominator = repeat(-math.inf)
    for label in range(n_components * line.n_scatter_components):
        log_weight = repeat(math.log(label_weight(line, cuts.components, label)))
        if cuts.q > 0 and cuts.by_component:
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
    for b in range(0, cuts.n_blocks, count_rows(cuts)):
        chance, log_density_of_z = _average_chance(cuts, b, n_components)
        log_chance += cuts.blocks[b, COUNT] * cuts.discount * log_density_of_z
        if cuts.n_selected == 2:
            chance += LEAST_CHANCE
        if total(chance > _TINY_CHANCE) == WIDTH:
            log_chance += cuts.blocks[b, COUNT] * log(chance)
        elif cuts.has_window:
            return math.inf  # which rules out a population that is 30 sigma from a window
        else:
            log_chance += cuts.blocks[b, COUNT] * _log_tiny_chance(cuts, b, n_components)
    return total(log_chance)
