"""Lay out a problem as the arrays of a ``State``."""

import ctypes

import numpy as np

from .lanes import WIDTH
from .pointers import lane_array
from .problem import BLOCKS, Problem
from .random import BUFFERED_BLOCKS
from .record import STATISTICS
from .state import (
    DEPTHS,
    FIRST_LIMIT,
    FURTHER_LIMIT,
    MISSING,
    MIXTURE,
    PROCESS,
    SINGLE,
    UNIFORM,
    State,
)

_CACHE_BYTES = 16e6
_POPULATION_BLOCKS = {
    SINGLE: {"population_mean", "population_cov"},
    MIXTURE: {"population_mean", "population_cov", "hyper_mean", "hyper_cov", "hyper_scale"},
    PROCESS: {"x_true", "base_mean", "base_cov"},
}


def write_row(blocks: np.ndarray, row: int, values: np.ndarray) -> None:
    """Fill one row of successive blocks, leaving the padding after the values as it is."""
    whole, rest = divmod(len(values), WIDTH)
    blocks[:whole, row] = values[: whole * WIDTH].reshape(whole, WIDTH)
    if rest:
        blocks[whole, row, :rest] = values[whole * WIDTH :]


def _lay_out_points(s: State, problem: Problem, n_groups: int) -> None:
    sample, units, d = problem.sample, problem.units, s.d
    s.has_limits = bool(sample.limits.any())
    s.incomplete = s.has_limits or bool(sample.missing.any())
    s.plain_line = s.p == s.m == 1 and not s.incomplete and s.population != UNIFORM
    s.index_row = d + d * (d + 1) // 2
    s.status_row, s.limit_row = s.index_row + 1, s.index_row + 1 + d
    s.n_rows = s.status_row + 2 * d * s.incomplete
    s.n_blocks = -(-s.n // WIDTH)
    s.points = points = lane_array(s.n_blocks + 1, s.n_rows)
    points[:, s.index_row] = -1
    write_row(points, s.index_row, np.arange(s.n))
    for row, (i, j) in enumerate(np.transpose(np.tril_indices(d)).tolist(), start=d):
        points[:, row] = i == j
        write_row(points, row, sample.cov[:, i, j] / units.scale[i] / units.scale[j])
    further = sample.further_limits
    for j in range(d):
        values = np.nan_to_num((sample.values[:, j] - units.center[j]) / units.scale[j])
        write_row(points, j, values)
        if s.incomplete:
            status = sample.limits[:, j] * np.where(further[:, j], FURTHER_LIMIT, FIRST_LIMIT)
            write_row(points, s.status_row + j, np.where(sample.missing[:, j], MISSING, status))
            write_row(points, s.limit_row + j, values)
    s.further_limits = np.flatnonzero(further).astype(np.int64)
    s.n_further_limits = len(s.further_limits)
    s.large_error = np.full(s.p, np.inf if s.population == UNIFORM else 1.0)

    s.one_group = n_groups == 1 and s.population != PROCESS
    s.grouped = points if s.one_group else lane_array(s.n_blocks + n_groups, s.n_rows)
    s.group_of, s.outlier_probability = lane_array(s.n_blocks), lane_array(s.n_blocks)
    s.group_size, s.group_start, s.cursor = np.zeros((3, n_groups + 1), np.int64)
    s.group_size[0], s.group_start[1] = s.n, s.n_blocks


def _lay_out_thresholds(s: State, problem: Problem, n_groups: int) -> None:
    sample, cut, units = problem.sample, problem.sample.cut, problem.units
    if cut is None:
        return
    given, j = list(cut.given), s.p + cut.response
    both = [*given, j]
    errors = sample.cov[:, both][:, :, both] / np.outer(units.scale[both], units.scale[both])
    errors[:, -1, -1] += (cut.width / units.scale[j]) ** 2
    z = np.nan_to_num((sample.values[:, given] - units.center[given]) / units.scale[given])
    limit = (cut.limit - units.center[j]) / units.scale[j]
    table = [limit, z, ~sample.missing[:, given], errors[:, *np.tril_indices(len(both))]]
    distinct, counts = np.unique(np.column_stack(table), axis=0, return_counts=True)
    s.selected, s.selected_side = cut.response, cut.side
    s.given, s.n_given = np.array(given, np.int64), len(given)
    s.population_selected = sample.population_matters
    s.n_threshold_blocks = -(-len(counts) // WIDTH)
    rows = [distinct[:, 0], counts, *distinct[:, 1:].T]
    s.thresholds = lane_array(s.n_threshold_blocks, len(rows))
    for row, values in enumerate(rows):
        # Padding repeats a real threshold, with a count of zero.
        s.thresholds[-1, row] = values[-1] * (values is not counts)
        write_row(s.thresholds, row, values)
    s.chance = lane_array(n_groups, s.n_threshold_blocks)
    s.given_score = lane_array(s.n_components, s.n_threshold_blocks)


def _allocate_parameters(s: State, problem: Problem, capacity: int) -> None:
    p, m, free = s.p, s.m, problem.free
    s.coefficients, s.scatter, s.scatter_root = np.zeros((m, 1 + p)), np.eye(m), np.eye(m)
    # An intercept that is not ours to draw stays put at x = 0, not at the data's centre.
    s.offset = problem.units.x_center / problem.units.x_scale * ("intercept" not in free)
    s.weights, s.saved_weights = np.ones((2, capacity))
    s.all_means, s.saved_means = np.zeros((2, 1 + capacity, p))
    s.all_covs, s.saved_covs = np.zeros((2, 2 + capacity, p, p))
    s.centre, s.means = s.all_means[0], s.all_means[1:]
    s.spread, s.scale, s.covs = s.all_covs[0], s.all_covs[1], s.all_covs[2:]
    s.member_sum, s.member_outer = np.zeros((capacity, p)), np.zeros((capacity, p, p))
    s.no_scale = np.zeros((p, p))
    s.outlier_floor = np.zeros(m)
    is_free = np.tile(["intercept" in free] + ["slope" in free] * p, m)
    s.free_coefficients = np.flatnonzero(is_free).astype(np.int64)
    s.n_free_coefficients = len(s.free_coefficients)
    for name, value in problem.priors.items():
        setattr(s, name, value)
    s.exchangeable = {"population_weight", "population_mean", "population_cov"} <= set(free) and (
        np.ptp(s.weight_prior) == 0
    )


def _plan_moves(s: State, problem: Problem, collapse: bool) -> None:
    sample, free = problem.sample, problem.free
    noisy = problem.loose_covariates
    movable = _POPULATION_BLOCKS.get(s.population, {""}) <= set(free)
    s.moving_covariates = np.flatnonzero(noisy & movable).astype(np.int64)
    s.n_moving_covariates = len(s.moving_covariates)
    size = s.n_free_coefficients + free.get("scatter_cov", 0) + 2 * s.n_moving_covariates
    s.n_coordinates = size
    # A plain line's likelihood is cheap only while its points stay in the processor's cache.
    s.moves_per_sweep = 1 if s.plain_line and s.points.nbytes > _CACHE_BYTES else 3
    # With exact values the conjugate draws are already independent.
    uncertain = s.incomplete or bool(sample.cov.any())
    s.collapse = size > 0 and ((collapse and uncertain) or sample.cut is not None)
    s.stretch_components = collapse and s.population == MIXTURE and bool(noisy.any())
    s.reference_centre, s.reference_root = np.zeros(size), np.eye(size)
    s.ellipse, s.frame = np.zeros((5, size)), np.zeros((4, s.p))


def _allocate_scratch(s: State, n_groups: int) -> None:
    p, d = s.p, s.d
    s.system, s.residual = lane_array(2 * d, 2 * d), lane_array(2 * d)
    s.origin, s.anchor, s.trusted, s.side, s.latent = lane_array(5, d)
    s.sums, s.moments = lane_array(d + 1, d + 1), np.zeros((d + 1, d + 1))
    s.scores, s.determinants = lane_array(2, n_groups)
    s.penalties = np.zeros(n_groups)
    s.matrices, s.vectors = np.zeros((4, d, d)), np.zeros((2, d + s.n_free_coefficients))
    s.wide_matrix = np.zeros((s.n_free_coefficients,) * 2)
    if s.population == PROCESS:
        s.evidence = lane_array(s.n_blocks, 2 * p + p * (p + 1) // 2 + 1)
        s.sites, s.renumbered = lane_array(s.n_blocks, 1 + p), np.zeros(s.n, np.int64)


def allocate(problem: Problem, generator: np.random.BitGenerator, collapse: bool) -> State:
    """The caller keeps ``generator`` alive, and sets the parameters and ``draws``."""
    s, sample = State(), problem.sample
    s.n, s.p, s.m, s.d = sample.n, sample.p, sample.m, sample.p + sample.m
    s.population, s.n_components = problem.population, problem.n_components
    s.n_widths, s.sweeps = 1 + problem.outliers, 1
    capacity = sample.n if problem.population == PROCESS else problem.n_components
    n_groups = capacity * s.n_widths
    _lay_out_points(s, problem, n_groups)
    _lay_out_thresholds(s, problem, n_groups)
    _allocate_parameters(s, problem, capacity)
    _plan_moves(s, problem, collapse)
    _allocate_scratch(s, n_groups)

    s.column = np.full(DEPTHS + 1, -1, np.int64)
    for name, columns in problem.columns.items():
        s.column[BLOCKS[name]] = columns.start
    s.monitor_column, s.outlier_column = sum(problem.free.values()), -1
    s.row_length = s.monitor_column + s.n_coordinates + len(STATISTICS)

    interface = generator.ctypes
    s.next_uniform = ctypes.cast(interface.next_double, ctypes.c_void_p).value or 0
    s.generator = interface.state_address
    s.normals, s.normals_used = lane_array(BUFFERED_BLOCKS), BUFFERED_BLOCKS * WIDTH
    return s
