"""Write the state as one row of ``draws``.

Free blocks are written unconstrained, as ``graph.transforms`` reads them. After them come the
quantities that tuning watches, and the sampler's statistics.
"""

import math

from ..priors import OUTLIER_LEAST_SCALE
from .coordinates import read_coordinates
from .gaussian import component_of
from .jit import kernel
from .lanes import WIDTH
from .linalg import cholesky
from .pointers import Matrix, Vector, flat
from .population import members
from .state import (
    CENTRE,
    CONCENTRATION,
    COVS,
    DEPTHS,
    INTERCEPT,
    LABELS,
    LOCATIONS,
    MEANS,
    NOT_FINITE,
    OUTLIER_FRACTION,
    OUTLIER_SCALE,
    SCALE,
    SCATTER,
    SLOPE,
    SPREAD,
    WEIGHTS,
    State,
)

STATISTICS = {"sweeps": int, "slice_evaluations": float, "occupied_components": int}


@kernel
def _write_cov(s: State, cov: Matrix, size: int, row: Vector, at: int) -> None:
    root = s.matrices[0]
    cholesky(cov, root, size)
    for i in range(size):
        for j in range(i):
            row[at + j] = math.asinh(root[i, j] / root[i, i])
        row[at + i] = 0.5 * math.log(cov[i, i])
        at += i + 1


@kernel
def _write_population(s: State, row: Vector) -> None:
    p, column, count = s.p, s.column, s.n_components
    if column[WEIGHTS] >= 0:
        for k in range(count - 1):
            row[column[WEIGHTS] + k] = math.log(s.weights[k] / s.weights[count - 1])
    if column[MEANS] >= 0:
        for i in range(count * p):
            row[column[MEANS] + i] = flat(s.means)[i]
    if column[COVS] >= 0:
        for k in range(count):
            _write_cov(s, s.covs[k], p, row, column[COVS] + k * (p * (p + 1) // 2))
    if column[CENTRE] >= 0:
        for j in range(p):
            row[column[CENTRE] + j] = s.centre[j]
    if column[SPREAD] >= 0:
        _write_cov(s, s.spread, p, row, column[SPREAD])
    if column[SCALE] >= 0:
        _write_cov(s, s.scale, p, row, column[SCALE])
    if column[CONCENTRATION] >= 0:
        row[column[CONCENTRATION]] = math.log(s.concentration)
    if column[LOCATIONS] >= 0:
        for i in range(s.n):
            k = component_of(s, int(flat(s.group_of)[i]))
            if column[LABELS] >= 0:
                row[column[LABELS] + i] = k
            for j in range(p):
                row[column[LOCATIONS] + i * p + j] = s.means[k, j]


@kernel
def record(s: State, row: Vector) -> None:
    p, column = s.p, s.column
    for r in range(s.m):
        if column[INTERCEPT] >= 0:
            row[column[INTERCEPT] + r] = s.coefficients[r, 0]
        if column[SLOPE] >= 0:
            for j in range(p):
                row[column[SLOPE] + r * p + j] = s.coefficients[r, 1 + j]
    if column[SCATTER] >= 0:
        _write_cov(s, s.scatter, s.m, row, column[SCATTER])
    _write_population(s, row)
    if column[OUTLIER_FRACTION] >= 0:
        row[column[OUTLIER_FRACTION]] = math.log(s.outlier_fraction / (1.0 - s.outlier_fraction))
    if column[OUTLIER_SCALE] >= 0:
        row[column[OUTLIER_SCALE]] = math.log(s.outlier_scale - OUTLIER_LEAST_SCALE)
    if column[DEPTHS] >= 0:
        for a in range(s.n_further_limits):
            point, j = s.further_limits[a] // s.d, s.further_limits[a] % s.d
            block, at = flat(s.points[point // WIDTH]), point % WIDTH + j * WIDTH
            depth = abs(block[at] - block[at + s.limit_row * WIDTH])
            row[column[DEPTHS] + a] = math.log(max(depth, 1e-300))
    occupied = 0
    for k in range(s.n_components):
        occupied += members(s, k) > 0
    at = s.monitor_column + s.n_coordinates
    row[at], row[at + 1], row[at + 2] = s.sweeps, s.evaluations / max(s.moves, 1), occupied
    for i in range(at):
        if not abs(row[i]) < math.inf and not s.failure:
            s.failure = NOT_FINITE


@kernel
def record_coordinates(s: State, row: Vector) -> None:
    read_coordinates(s, s.ellipse[0])
    for i in range(s.n_coordinates):
        row[s.monitor_column + i] = s.ellipse[0, i]
