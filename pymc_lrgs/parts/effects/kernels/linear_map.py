"""Set the map from a group's effects z to its parameters, phi = beta + c + Lambda z.

The fixed part beta follows from the points' line, the population and the scatter. The mean c and
the factor Lambda of the random part follow from the spreads between groups. Their rows are, in
order:

    group parameters          c                 Lambda
    heights and slopes        0, but see (*)    D chol(group_cov), but see (*)
    log scatters, pooled      -spread^2 / 2     spread
    log scatters, free        FREE_CENTRE       FREE_WIDTH
    covariates' means         0                 the first rows of chol(group_mean_cov)
    covariates measured once  group_once_mean   the last rows of chol(group_mean_cov)
    log widths                -their variance   chol(group_width_cov)
    x slopes                  0                 group_x_slope_spread
    amplitudes                0                 the shared error's size / ``size_unit``

The line is y = intercept + slopes . (x + offset), in standard units. The *offset* is a constant
vector, which sets where the intercept is taken. A *height* is a response's mean at x = 0.

``group_cov`` is the covariance of the coefficients that vary between groups. D[a, k] is what one
unit of the k-th of them adds to height or slope a. That is 1 for the coefficient's own entry. If
only slopes vary, D also moves the height, so that the groups' lines meet at zero in fit units.

A *log scatter* is the logarithm of a response's intrinsic standard deviation. In a pooled group
that standard deviation is multiplied by exp(spread z - spread^2 / 2), which has mean 1. In a
free group, the prior is a half-t on the standard deviation itself, so that z is not standard
normal. The constants FREE_CENTRE and FREE_WIDTH only make that z of order one.

``group_mean_cov`` is the covariance between groups of the covariates' means, followed by the
covariates that are measured once. ``group_once_mean`` is the mean of the latter over groups. The
last entries of z may be the group's known means of exact covariates. In their columns, those same
rows of Lambda hold ``group_mean_slope``.

A covariate is *measured once* if a whole group has one measurement of it, and one true value v. It
is not a covariate of the points, so the points' line (``FixedPart.coefficients``) has no slope on
it. The *mean line* (``Spreads.mean_line``) has the slopes on all covariates, and the term in v
reaches the points through their group's height. For each such covariate and each response,

    c[height] += slope (c[v] + offset),    Lambda[height, :] += slope Lambda[v, :].        (*)

Otherwise each kind of parameter has effects of its own, and Lambda is block diagonal.

A shared error shifts each point by an *amplitude* times a known number. Its *size* is the prior
standard deviation of its amplitudes. phi holds an amplitude in units of ``size_unit``, which is
1 / (the largest of those known numbers), so that the entry of phi is the largest shift.

In `Effects`, beta is ``fixed_part``, c is ``random_mean``, and Lambda is ``cov_factor``.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.linalg import cholesky, clear, dot, stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Integers, Matrices, Matrix, Vector, Writes, flat
from pymc_lrgs.jit.records import Reads, Record
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.records.population_moments import regress, set_moments
from pymc_lrgs.parts.effects.kernels.effects import FREE_CENTRE, FREE_WIDTH, Effects

# It is added to each regressor's variance, which is about 1. A rare category whose component is
# left out would otherwise have almost no variance, and a wild slope.
REGRESSOR_RIDGE = 1e-3


class Spreads(Record):
    """Views of the parameters that set c and Lambda. Those that a grouping lacks are empty."""

    coefficient_cov: Matrix  # group_cov
    coefficient_design: Matrix  # (height or slope, varying coefficient): D
    scatter_spread: Vector  # (response whose scatter varies,)
    pooled: int  # 1 for pooled groups, and 0 for free ones
    covariate_cov: Matrix  # group_mean_cov, of which the first n_covariates rows are used
    n_covariates: int  # those with a mean in each group, and then those measured once
    once_mean: Vector  # group_once_mean
    once_columns: Integers  # the columns of ``mean_line`` that hold the slopes on those
    mean_slopes: Vector  # group_mean_slope
    mean_slope_rows: Integers  # (mean slope,): which of the n_covariates it adds to
    mean_slope_effects: Integers  # (mean slope,): the entry of z that it multiplies
    width_cov: Matrix  # group_width_cov
    x_slope_spread: Vector  # group_x_slope_spread
    n_regressors: int  # each covariate with widths has a slope on this many exact covariates
    mean_line: Matrix  # (response, 1 + covariate): the coefficients, for all covariates
    line_offset: Vector  # (covariate,): that line's offset
    sizes: Vector  # the fitted sizes of all shared errors, and then 1
    size_of: Integers  # (amplitude,): its index in ``sizes``
    size_unit: Vector  # (amplitude,): the size at which its entry of Lambda is 1


class FixedPart(Record):
    """Views of the parameters that beta is linear in, each with its design matrix."""

    coefficients: Matrix  # (response, 1 + term): of the points' line
    coefficient_design: Matrix  # (group parameter, flattened coefficient)
    population: Reads[Components]
    least_weight: float  # a lighter component may have no points, and does not count in beta
    mean_design: Matrix  # (group parameter, covariate), for the population's mean
    with_widths: Integers  # the covariates of which each group has a width
    regressors: Integers  # the exact covariates on which those have slopes
    # (group parameter, covariate, entry): 1 at that parameter's entry. Those are the covariate's
    # log width, and then its slopes within and between components on each regressor.
    regression_design: Matrices
    scatter_cov: Matrix  # (response, response): Sigma, the scatter's covariance
    is_log_scatter: Matrix  # (group parameter, response): 1 if it is that response's, and else 0


# Each of the next functions fills the block of Lambda that begins at (row, column), and c with it.


@inline
def _fill_coefficients(effects: Writes[Effects], spreads: Spreads) -> None:
    """Set the block D chol(group_cov), which begins at (0, 0)."""
    size = len(spreads.coefficient_cov)
    chol = stack_matrix(effects.n_effects, effects.n_effects)
    cholesky(spreads.coefficient_cov, chol, size)
    for a in range(len(spreads.coefficient_design)):
        for k in range(size):
            for i in range(k + 1):
                effects.cov_factor[a, i] += spreads.coefficient_design[a, k] * chol[k, i]


@inline
def _fill_scatters(effects: Writes[Effects], spreads: Spreads, row: int, column: int) -> None:
    """Set the log scatters' diagonal block, and their means."""
    for r in range(len(spreads.scatter_spread)):
        if spreads.pooled:
            spread = spreads.scatter_spread[r]
            effects.cov_factor[row + r, column + r] = spread
            effects.random_mean[row + r] = -0.5 * spread * spread
        else:
            effects.cov_factor[row + r, column + r] = FREE_WIDTH
            effects.random_mean[row + r] = FREE_CENTRE


@inline
def _fill_covariates(effects: Writes[Effects], spreads: Spreads, row: int, column: int) -> None:
    """Set the block chol(group_mean_cov), and pass covariates measured once on to the heights."""
    cov_factor = effects.cov_factor
    random_mean = effects.random_mean
    chol = stack_matrix(effects.n_effects, effects.n_effects)
    cholesky(spreads.covariate_cov, chol, spreads.n_covariates)
    for j in range(spreads.n_covariates):
        for i in range(j + 1):
            cov_factor[row + j, column + i] = chol[j, i]
    for k in range(len(spreads.mean_slopes)):
        slope_row = row + spreads.mean_slope_rows[k]
        cov_factor[slope_row, spreads.mean_slope_effects[k]] = spreads.mean_slopes[k]

    n_once = len(spreads.once_mean)
    for k in range(n_once):
        once_row = row + spreads.n_covariates - n_once + k
        term = spreads.once_columns[k]
        random_mean[once_row] = spreads.once_mean[k]
        # Row r is the height of response r, which gains slope * (true value + offset).
        for r in range(len(spreads.mean_line)):
            slope = spreads.mean_line[r, term]
            random_mean[r] += slope * (random_mean[once_row] + spreads.line_offset[term - 1])
            for i in range(effects.n_effects):
                cov_factor[r, i] += slope * cov_factor[once_row, i]


@inline
def _fill_widths(effects: Writes[Effects], spreads: Spreads, row: int, column: int) -> None:
    """Set the block chol(group_width_cov), and the log widths' means."""
    size = len(spreads.width_cov)
    chol = stack_matrix(effects.n_effects, effects.n_effects)
    cholesky(spreads.width_cov, chol, size)
    for j in range(size):
        effects.random_mean[row + j] = -spreads.width_cov[j, j]
        for i in range(j + 1):
            effects.cov_factor[row + j, column + i] = chol[j, i]


@inline
def _fill_x_slopes(effects: Writes[Effects], spreads: Spreads, row: int, column: int) -> None:
    """Set the x slopes' diagonal block. They are listed by covariate, and then by regressor."""
    for j in range(len(spreads.width_cov)):
        for k in range(spreads.n_regressors):
            place = j * spreads.n_regressors + k
            effects.cov_factor[row + place, column + place] = spreads.x_slope_spread[j]


@inline
def _fill_amplitudes(effects: Writes[Effects], spreads: Spreads, row: int, column: int) -> None:
    """Set the amplitudes' diagonal block."""
    for k in range(len(spreads.size_of)):
        size = spreads.sizes[spreads.size_of[k]]
        effects.cov_factor[row + k, column + k] = size / spreads.size_unit[k]


@inline
def _set_component_weights(effects: Writes[Effects], fixed: FixedPart) -> None:
    """Share the weight among the components that reach ``least_weight``, or half the heaviest."""
    weights = fixed.population.weights
    heaviest = 0.0
    for k in range(len(weights)):
        heaviest = max(heaviest, weights[k])
    least = min(fixed.least_weight, 0.5 * heaviest)
    kept = 0.0
    for k in range(len(weights)):
        effects.component_weights[k] = weights[k] if weights[k] >= least else 0.0
        kept += effects.component_weights[k]
    for k in range(len(weights)):
        effects.component_weights[k] /= kept


@inline
def _add_population_regressions(effects: Writes[Effects], fixed: FixedPart) -> None:
    """Add to beta the population's log widths, and its slopes on the regressors z.

    A group's width multiplies only the part of a slope that comes from within the components,

        within = Cov(z)^-1 sum_k w_k T_k[z, j].

    So that part is divided by the population's width, and the rest is not.
    """
    population = fixed.population
    p = population.p
    mean = stack_vector(p)
    cov = stack_matrix(p, p)
    slopes = stack_vector(p)
    between = stack_vector(p)
    set_moments(population, effects.component_weights, mean, cov)
    for k in range(len(fixed.regressors)):
        cov[fixed.regressors[k], fixed.regressors[k]] += REGRESSOR_RIDGE
    for index in range(len(fixed.with_widths)):
        j = fixed.with_widths[index]
        variance = regress(population, cov, j, fixed.regressors, slopes)
        for k in range(len(fixed.regressors)):
            z = fixed.regressors[k]
            for c in range(population.count):
                cov[z, j] -= effects.component_weights[c] * population.covs[c, z, j]
        regress(population, cov, j, fixed.regressors, between)
        for a in range(effects.n_group_parameters):
            design = fixed.regression_design[a, j]
            if design[0]:
                effects.fixed_part[a] += 0.5 * math.log(variance)
            for k in range(len(fixed.regressors)):
                if design[1 + 2 * k]:
                    effects.fixed_part[a] += (slopes[k] - between[k]) / math.sqrt(variance)
                if design[2 + 2 * k]:
                    effects.fixed_part[a] += between[k]


@inline
def _set_fixed_part(effects: Writes[Effects], fixed: FixedPart) -> None:
    """Set beta, whose entries are the line's, the population's mean, or a log scatter.

        beta = coefficient_design coefficients + mean_design (sum_k w_k mu_k) + log(Sigma_rr) / 2

    Here mu_k are the means of the population's components, and w_k the ``component_weights``.

    The last term is only in the log scatter of a response r, and only if Sigma_rr > 0.
    """
    beta = effects.fixed_part
    coefficients = flat(fixed.coefficients)
    population = fixed.population
    _set_component_weights(effects, fixed)
    for a in range(effects.n_group_parameters):
        beta[a] = dot(fixed.coefficient_design[a], coefficients, len(coefficients))
        for k in range(len(population.means)):
            mean = population.means[k]
            beta[a] += effects.component_weights[k] * dot(fixed.mean_design[a], mean, len(mean))
        for r in range(len(fixed.scatter_cov)):
            if fixed.is_log_scatter[a, r] and fixed.scatter_cov[r, r] > 0.0:
                beta[a] += 0.5 * math.log(fixed.scatter_cov[r, r])
    if len(fixed.with_widths):
        _add_population_regressions(effects, fixed)


@kernel
def set_linear_map(effects: Writes[Effects], spreads: Spreads, fixed: FixedPart) -> None:
    """Bring beta, c and Lambda up to date with the parameters."""
    clear(flat(effects.cov_factor))
    clear(effects.random_mean)

    _fill_coefficients(effects, spreads)
    row = len(spreads.coefficient_design)
    column = len(spreads.coefficient_cov)

    _fill_scatters(effects, spreads, row, column)
    row += len(spreads.scatter_spread)
    column += len(spreads.scatter_spread)

    _fill_covariates(effects, spreads, row, column)
    row += spreads.n_covariates
    column += spreads.n_covariates

    _fill_widths(effects, spreads, row, column)
    row += len(spreads.width_cov)
    column += len(spreads.width_cov)

    _fill_x_slopes(effects, spreads, row, column)
    row += len(spreads.width_cov) * spreads.n_regressors
    column += len(spreads.width_cov) * spreads.n_regressors

    _fill_amplitudes(effects, spreads, row, column)
    _set_fixed_part(effects, fixed)
