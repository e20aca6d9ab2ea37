"""The groups' standard normal effects z, and what they add to the points.

All that a group's points know of the parameters is a vector of totals: its height, its slopes, its
log scatters, its mean of the true covariates and so on. Given the parameters these are linear,

    totals = base + deviations,    deviations = offset + loading z

where only the group's own totals deviate. A block holds eight groups, as it would eight points.
"""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane, larger, repeat, where, with_lane
from pymc_lrgs.jit.linalg import cholesky, clear, dot, stack_matrix
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Matrix, Vector, Writes, flat
from pymc_lrgs.jit.records import Fixed, Record
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.mcmc.records.points import entry
from pymc_lrgs.parts.effects.priors import FREE_LOG_SCATTER
from pymc_lrgs.priors import HALF_T_DOF, HALF_T_SCALE

_FREE_CENTRE, _FREE_WIDTH = FREE_LOG_SCATTER


class Effects(Record):
    """One grouping. The effects are on coefficients, scatters, covariates and then amplitudes."""

    n_effects: Fixed
    n_own: Fixed  # the totals that deviate, which come first
    n_totals: Fixed
    z: LaneMatrix
    is_free: Vector  # by effect: 1 if it is sampled, and else 0
    free_scatters: Integers  # the effects that set a free group's scatter, whose prior is half-t
    base: Vector
    offset: Vector
    loading: Matrix
    deviations: LaneMatrix
    log_likelihood: LaneVector  # each group's, when it was last weighed
    recorded: Vector  # all groupings' effects and all amplitudes, for Python
    places: Integers  # where each group's effects are among those


class Spreads(Record):
    """The parameters that set one grouping's loading. Arrays are empty if it lacks that part."""

    coefficient_cov: Matrix
    directions: Matrix  # how each own total moves with each of those coefficients
    scatter_spread: Vector
    pooled: int
    mean_cov: Matrix  # of which it uses the first n_means rows
    n_means: int  # the last of those covariates are measured once
    once_mean: Vector
    once_columns: Integers  # their places among the coefficients
    mean_line: Matrix  # the coefficients of all covariates
    line_offset: Vector  # as ``Line.offset``, for that line
    sizes: Vector  # the fitted sizes of all shared errors, and then 1
    size_of: Integers  # by amplitude, its place among those
    size_unit: Vector  # and the size at which its total is 1 for an effect of 1


class Base(Record):
    """The parameters that the base is linear in, and for each a matrix that takes it there."""

    coefficients: Matrix
    of_coefficients: Matrix
    weights: Vector
    means: Matrix
    of_population_mean: Matrix
    scatter: Matrix
    of_log_scatter: Matrix


@inline
def _load_covariates(effects: Writes[Effects], spreads: Spreads, at: int, column: int) -> None:
    """Fill the rows from ``at`` on. What is measured once also moves the heights, by its slopes."""
    loading, offset, chol = (
        effects.loading,
        effects.offset,
        stack_matrix(effects.n_effects, effects.n_effects),
    )
    cholesky(spreads.mean_cov, chol, spreads.n_means)
    for j in range(spreads.n_means):
        for i in range(j + 1):
            loading[at + j, column + i] = chol[j, i]
    for q in range(len(spreads.once_mean)):
        own, term = at + spreads.n_means - len(spreads.once_mean) + q, spreads.once_columns[q]
        offset[own] = spreads.once_mean[q]
        for r in range(len(spreads.mean_line)):
            slope = spreads.mean_line[r, term]
            offset[r] += slope * (offset[own] + spreads.line_offset[term - 1])
            for i in range(effects.n_effects):
                loading[r, i] += slope * loading[own, i]


@inline
def _set_base(effects: Writes[Effects], base: Base) -> None:
    coefficients = flat(base.coefficients)
    for a in range(effects.n_totals):
        effects.base[a] = dot(base.of_coefficients[a], coefficients, len(coefficients))
        for k in range(len(base.means)):
            own = base.means[k]
            effects.base[a] += base.weights[k] * dot(base.of_population_mean[a], own, len(own))
        for r in range(len(base.scatter)):
            if base.of_log_scatter[a, r] and base.scatter[r, r] > 0.0:
                effects.base[a] += 0.5 * math.log(base.scatter[r, r])


@kernel
def set_loading(effects: Writes[Effects], spreads: Spreads, base: Base) -> None:
    """Bring the base, the offset and the loading up to date with the parameters."""
    loading, offset, column = effects.loading, effects.offset, len(spreads.coefficient_cov)
    chol = stack_matrix(effects.n_effects, effects.n_effects)
    clear(flat(loading))
    clear(offset)
    cholesky(spreads.coefficient_cov, chol, column)
    at = len(spreads.directions)
    for a in range(at):
        for c in range(column):
            for i in range(c + 1):
                loading[a, i] += spreads.directions[a, c] * chol[c, i]
    for r in range(len(spreads.scatter_spread)):
        spread = spreads.scatter_spread[r] if spreads.pooled else _FREE_WIDTH
        loading[at + r, column + r] = spread
        offset[at + r] = -0.5 * spread * spread if spreads.pooled else _FREE_CENTRE
    at, column = at + len(spreads.scatter_spread), column + len(spreads.scatter_spread)
    _load_covariates(effects, spreads, at, column)
    at, column = at + spreads.n_means, column + spreads.n_means
    for s in range(len(spreads.size_of)):
        loading[at + s, column + s] = spreads.sizes[spreads.size_of[s]] / spreads.size_unit[s]
    _set_base(effects, base)


@inline
def deviate_block(effects: Writes[Effects], b: int) -> None:
    for a in range(effects.n_own):
        deviation = repeat(effects.offset[a])
        for i in range(effects.n_effects):
            deviation += effects.loading[a, i] * effects.z[b, i]
        effects.deviations[b, a] = deviation


@kernel
def set_deviations(effects: Writes[Effects]) -> None:
    for b in range(len(effects.z)):
        deviate_block(effects, b)


@inline
def log_effect_prior(effects: Effects, b: int) -> Lanes:
    """Return each group's log prior, up to a constant."""
    log_density = repeat(0.0)
    for i in range(effects.n_effects):
        log_density -= 0.5 * effects.z[b, i] * effects.z[b, i]
    for s in range(len(effects.free_scatters)):
        z = effects.z[b, effects.free_scatters[s]]
        log_scatter = _FREE_CENTRE + _FREE_WIDTH * z
        log_ratio = 2.0 * log_scatter - math.log(HALF_T_DOF * HALF_T_SCALE * HALF_T_SCALE)
        log_one_plus = larger(log_ratio, 0.0) + log(1.0 + exp(-abs(log_ratio)))
        log_density += 0.5 * z * z + log_scatter - 0.5 * (HALF_T_DOF + 1.0) * log_one_plus
    return log_density


@kernel
def record_effects(effects: Writes[Effects]) -> None:
    for g in range(len(effects.places) // effects.n_effects):
        for i in range(effects.n_effects):
            effects.recorded[effects.places[g * effects.n_effects + i]] = entry(effects.z, g, i)


class LineCopy(Record):
    """The points' line is the mean line without the covariates that are measured once."""

    source: Matrix
    columns: Integers
    target: Matrix


@kernel
def copy_line(copy: Writes[LineCopy]) -> None:
    for r in range(len(copy.source)):
        for c in range(len(copy.columns)):
            copy.target[r, c] = copy.source[r, copy.columns[c]]


class Carriers(Record):
    """Blocks of points, whose last rows hold what their groups add."""

    blocks: LaneMatrix
    ends: Integers  # its last entry is the number of blocks in use
    index_row: int
    effect_row: int


class Entries(Record):
    """Where one grouping's deviations go in those rows."""

    n_entries: Fixed
    n_sized: Fixed  # the last entries are amplitudes, which each point multiplies by its size
    places: Integers  # by point: where its group's deviations begin, among all as one vector
    total: Integers
    row: Integers
    sizes: Matrix  # by point


@kernel
def clear_effects(carriers: Writes[Carriers]) -> None:
    for b in range(carriers.ends[len(carriers.ends) - 1]):
        block = carriers.blocks[b]
        for row in range(carriers.effect_row, len(block)):
            block[row] = 0.0


@kernel
def add_effects(carriers: Writes[Carriers], entries: Entries, effects: Effects) -> None:
    """Add each point's group's deviations to its rows."""
    n_plain, deviations = entries.n_entries - entries.n_sized, flat(effects.deviations)
    for b in range(carriers.ends[len(carriers.ends) - 1]):
        block = carriers.blocks[b]
        index = block[carriers.index_row]
        points = larger(index, 0.0)
        for e in range(entries.n_entries):
            added, first = repeat(0.0), entries.total[e] * WIDTH
            for i in range(WIDTH):
                point = int(lane(points, i))
                value = deviations[first + entries.places[point]]
                if e >= n_plain:
                    value *= entries.sizes[point, e - n_plain]
                added = with_lane(added, i, value)
            block[entries.row[e]] += where(index >= 0.0, added, 0.0)
