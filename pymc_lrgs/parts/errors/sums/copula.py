"""The joint likelihood of a point whose errors are correlated, and not all normal in fit units.

Each variable j has a standardised true value u_j, a marginal likelihood f_j(u_j) and a normal score
z_j(u_j), all defined in ``measured.py``. The stated correlation matrix R is that of the scores,
which is a Gaussian copula:

    f(u) = Π_j f_j(u_j) · N(z | 0, R) / Π_j φ(z_j).

With the Cholesky factor R = C C', the innovations ε = C⁻¹ z are independent, and

    log f(u) = Σ_j [log f_j(u_j) + (z_j² - ε_j²) / 2 - log C_jj].

One sum of normals is fitted to each point's whole f.

Under ``log=``, a limit's effective limit may lie below zero, where it has no logarithm. Any true
value is above it there, so a lower limit gets further terms for that case.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.inputs.error_form import JointSums, NormalSums
from pymc_lrgs.parts.errors.sums.joint_fit import fit_joint
from pymc_lrgs.parts.errors.sums.joint_functions import Tabulated
from pymc_lrgs.parts.errors.sums.measured import FAR_BELOW, Measured

# Fully correlated errors have no density. If an eigenvalue of R is below this,
_LEAST_EIGENVALUE = 1e-6
# the correlations are shrunk by this share: too little to matter, but enough to factorise R.
_SHRINKAGE = 10 * _LEAST_EIGENVALUE
# An effective limit below zero is ignored if it is less likely than this, to save a second fit.
_LEAST_CHANCE = 1e-5
# Under log=, a value below this many sigma has a plateau: its likelihood stays high as t → 0.
_FAINT_SIGMAS = 5
# It keeps f, and products of f, within the range of a float.
_MOST_LOG_VALUE = 300


class _SumsOfPoints(NamedTuple):
    points: np.ndarray  # indices
    sums: JointSums  # for those points


def _tabulate(
    variables: list[Measured], corr: np.ndarray, coordinates: np.ndarray, last_below_zero: bool
) -> Tabulated:
    """Evaluate f at nodes whose innovations are roughly these (k, node) ``coordinates``.

    The nodes' volumes are the Jacobian from the coordinates to u. With ``last_below_zero``, the
    last variable has no coordinate: f is integrated over its effective limits below zero.
    """
    chol = np.linalg.cholesky(corr)
    k = len(coordinates)
    nodes: list[np.ndarray] = []  # each is (node, n), like the innovations
    innovations: list[np.ndarray] = []
    log_value = np.zeros(1)
    jacobian = np.ones(1)

    def conditional_mean(j: int) -> np.ndarray | float:
        """Give the mean of z_j, given the scores before it."""
        return sum(chol[:, j, i] * innovations[i] for i in range(j))

    for j, variable in enumerate(variables[:k]):
        mean = conditional_mean(j)
        sd = chol[:, j, j]
        u, du_dz = variable.invert_score(mean + sd * coordinates[j, :, None])
        z = variable.normal_score(u)
        innovation = (z - mean) / sd
        log_factor = variable.log_marginal(u) + (z * z - innovation**2) / 2 - np.log(sd)
        log_value = log_value + log_factor
        jacobian = jacobian * sd * du_dz
        nodes.append(u)
        innovations.append(innovation)

    if last_below_zero:
        z_of_zero = variables[k].normal_score_of_zero()
        log_value = log_value + special.log_ndtr((z_of_zero - conditional_mean(k)) / chol[:, k, k])

    value = np.exp(log_value.clip(-_MOST_LOG_VALUE, _MOST_LOG_VALUE))
    return Tabulated(
        nodes=np.ascontiguousarray(np.transpose(nodes, (2, 0, 1))),
        value=np.ascontiguousarray(value.T),
        volume=np.ascontiguousarray(jacobian.T),
    )


def _fit(
    variables: list[Measured],
    corr: np.ndarray,
    points: np.ndarray,
    columns: list[int],
    last_below_zero: bool = False,
) -> tuple[list[_SumsOfPoints], np.ndarray]:
    """Fit f for some points, over some columns in the given order. Also give the points' misfits.

    ``variables`` and ``corr`` are those of the whole table.
    """
    chosen = [variables[j].of_points(points) for j in columns]
    chosen_corr = corr[points][:, columns][:, :, columns]
    k = len(columns) - 1 if last_below_zero else len(columns)

    def tabulate(index: np.ndarray, coordinates: np.ndarray) -> Tabulated:
        subset = [variable.of_points(index) for variable in chosen]
        return _tabulate(subset, chosen_corr[index], coordinates, last_below_zero)

    def marginal_sums(index: np.ndarray) -> list[NormalSums]:
        return [variable.of_points(index).marginal_sums() for variable in chosen[:k]]

    fits, misfit = fit_joint(tabulate, marginal_sums, n=len(points), k=k)

    origin, unit = np.transpose([variable.origin_and_unit for variable in chosen[:k]], (1, 2, 0))
    results = []
    for fit in fits:
        in_u = JointSums(np.exp(fit.terms.log_weight), fit.terms.centre, fit.terms.cov)
        sums = in_u.embedded(origin[fit.points], unit[fit.points], columns[:k], d=len(variables))
        if last_below_zero:
            last = columns[-1]
            sums.centre[..., last] = -FAR_BELOW
            sums.cov[..., last, last] = 1.0
        results.append(_SumsOfPoints(points[fit.points], sums))
    return results, misfit


def _fit_below_zero(
    variables: list[Measured], corr: np.ndarray, points: np.ndarray, columns: list[int]
) -> list[_SumsOfPoints]:
    """Fit the further terms of each lower limit under ``log=``, taking one limit at a time."""
    results = []
    for j in columns:
        variable = variables[j].of_points(points)
        if not (variable.log and variable.side[0] < 0):
            continue
        chance_below_zero = special.ndtr(variable.normal_score_of_zero())
        affected = points[chance_below_zero > _LEAST_CHANCE]
        if len(affected):
            others = [column for column in columns if column != j]
            fitted, _ = _fit(variables, corr, affected, [*others, j], last_below_zero=True)
            results += fitted
    return results


def _faintest_first(
    variables: list[Measured], names: tuple[str, ...], points: np.ndarray, columns: list[int]
) -> list[int]:
    """Order the columns, since the nodes cover a plateau best when its variable comes first.

    Ties go by name, so that the fit does not depend on the order of the table's columns.
    """

    def faint_share(variable: Measured) -> float:
        if not variable.log:
            return 0.0
        faint = variable.values < _FAINT_SIGMAS * variable.form.rough_sd
        return float(faint[points].mean())

    return sorted(columns, key=lambda j: (-faint_share(variables[j]), names[j]))


def _gather(results: list[_SumsOfPoints], n: int, d: int) -> JointSums:
    """Put the sums in one array. A point that is in several results has the terms of them all."""
    term_count = np.zeros(n, int)
    for points, sums in results:
        term_count[points] += (sums.weight > 0).sum(axis=1)
    gathered = JointSums.zeros(n, term_count.max(), d)
    gathered.weight[:, 0] = 1.0  # a point that has no sum gets a factor of 1

    filled = np.zeros(n, int)
    for points, sums in results:
        used = sums.weight > 0
        index, term = np.nonzero(used)
        point = points[index]
        slot = filled[point] + used.cumsum(axis=1)[index, term] - 1
        gathered.weight[point, slot] = sums.weight[used]
        gathered.centre[point, slot] = sums.centre[used]
        gathered.cov[point, slot] = sums.cov[used]
        filled[points] += used.sum(axis=1)
    return gathered


def _positive_definite(corr: np.ndarray) -> np.ndarray:
    """Put ones on the diagonals, and shrink the correlations of singular matrices."""
    diagonal = np.eye(corr.shape[-1], dtype=bool)
    least_eigenvalue = np.linalg.eigvalsh(np.where(diagonal, 1.0, corr))[:, 0]
    factor = np.where(least_eigenvalue < _LEAST_EIGENVALUE, 1 - _SHRINKAGE, 1.0)
    return np.where(diagonal, 1.0, corr * factor[:, None, None])


def correlated_sums(
    variables: list[Measured], names: tuple[str, ...], corr: np.ndarray
) -> tuple[JointSums | None, np.ndarray]:
    """Fit the points that need a copula, or give None if none does. Also give the (n,) misfits.

    ``corr`` (n, d, d) has zeros in the rows and columns of exact and missing values.
    """
    n, d, _ = corr.shape
    misfit = np.zeros(n)
    correlated = ((corr != 0) & ~np.eye(d, dtype=bool)).any(axis=2)
    not_normal = np.transpose([variable.log | ~variable.form.is_normal for variable in variables])
    needs_copula = (correlated & not_normal).any(axis=1)
    if not needs_copula.any():
        return None, misfit
    corr = _positive_definite(corr)

    # Points are fitted together if their values have the same pattern of codes: 0 if it is outside
    # the copula, and else 1 for a lower limit, 2 for a detection and 3 for an upper limit.
    sides = np.transpose([variable.side for variable in variables])
    codes = np.where(correlated & needs_copula[:, None], 2 + sides, 0)
    patterns, pattern_of_point = np.unique(codes, axis=0, return_inverse=True)

    results = []
    for i in np.flatnonzero(patterns.any(axis=1)):
        points = np.flatnonzero(pattern_of_point == i)
        columns = _faintest_first(variables, names, points, np.flatnonzero(patterns[i]).tolist())
        fitted, misfit[points] = _fit(variables, corr, points, columns)
        results += fitted
        results += _fit_below_zero(variables, corr, points, columns)
    return _gather(results, n, d), misfit
