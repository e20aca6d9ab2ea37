"""The joint likelihood of a point whose errors are correlated, and not all normal in fit units.

Variable j of the point is a `Measured`, with the true value t in table units. It supplies a
standardised variable u_j, a density f_j(u_j) and a normal score z_j(u_j), which rises with u_j.
In fit units, u_j stands for v_j = origin_j + unit_j u_j. Its ``side`` is +1 for an upper limit, -1
for a lower one, and 0 for a detection.

For a detection y, v_j is t (or log10 t, under ``log=``), and f_j = unit_j p(y | t). The score
depends on the form of the error, whose bar runs from y - minus to y + plus:

    z = (t - y) / sd(t)                              normal, or `Proportional`
    z = (t - y) / (plus if t > y, else minus)        split normal
    z = log(1 + (exp(λ) - 1) (t - y) / plus) / λ     other two-sided errors; λ = log(plus / minus)

For a limit L, the *effective limit* c is the random variable with

    P(c < t) = P(measurement > L | t).

A lower limit is then the event c < t, and an upper limit is c > t. Here v_j is c (or log10 c), f_j
is the density of u_j, and Φ(z_j) is its distribution function.

The stated correlation matrix R is that of the scores, which is a Gaussian copula:

    f(u) = Π_j f_j(u_j) · N(z | 0, R) / Π_j φ(z_j).

With the Cholesky factor R = C C', the innovations ε = C⁻¹ z are independent, and

    log f(u) = Σ_j [log f_j(u_j) + (z_j² - ε_j²) / 2 - log C_jj].                       (1)

Jacobians. Every f_j includes the factor unit_j = dv_j/du_j, for a detection as for a limit. So f
changes variable like a density, F(v) = f(u) / Π_j unit_j, and a fitted sum keeps its weights:

    f(u) ≈ Σ_m w_m N(u | a_m, S_m)   gives   F(v) ≈ Σ_m w_m N(v | origin + U a_m, U S_m U),

where U = diag(unit). `JointSums.embedded` makes that change. This file returns the sum for F.
Later, the likelihood sets each detection's v_j to its true value, and integrates out the limits':

    p(the point's measurements | true values) = ∫ F(v) Π_(limits j) dv_j,

over c_j < t_j for each lower limit, and c_j > t_j for each upper limit.

Under ``log=``, u reaches only c > 0, whereas t is always positive. The case c < 0 is impossible for
an upper limit, but always satisfies a lower limit. So for each lower limit under ``log=``, a second
sum is fitted and added to the first. Put that limit last, as variable k (counting from 0), and let
z⁰ be its score at c = 0. Integrating f du_k over z_k < z⁰ gives a function of the other variables:

    log f⁻(u) = [the terms j < k of (1)] + log Φ((z⁰ - Σ_(j<k) C_kj ε_j) / C_kk).       (2)

It changes variable in the same way, and is then multiplied by a normal density in v_k that lies far
below any true value. That density integrates to 1 over c_k < t_k, so neither sum needs rescaling.

The case in which two or more effective limits of one point are all below zero is left out. That is
an approximation, which is good unless several lower limits are within a few sigma of zero.

The *misfit* of a sum g is 4 ∫ (√g - √f)² du / ∫ f du, with the far tails discounted. For g near f,
that is the mean of (g / f - 1)² under f. A point's misfit is that of (1) alone. That of (2) is
discarded, so the user is warned of a poor fit to (1), but not of a poor fit to (2).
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
# Equation (2) is fitted only if P(c < 0) exceeds this. Less is far below the error of the first
# sum.
_LEAST_CHANCE = 1e-5
# A value under log= is *faint* if it is less than this many sigma above zero. Its likelihood then
# has a *plateau*: it tends to a constant as log t → -∞. At 5 sigma that constant is 4e-6 of the
# peak.
_FAINT_SIGMAS = 5
# The bound on |log f|. Floats end at exp(±709), so a product of two values of f stays finite.
_MOST_LOG_VALUE = 300


class _SumsOfPoints(NamedTuple):
    points: np.ndarray  # indices
    sums: JointSums  # for those points


def _tabulate(
    variables: list[Measured], corr: np.ndarray, deviates: np.ndarray, last_below_zero: bool
) -> Tabulated:
    """Evaluate (1), or with ``last_below_zero`` (2), at nodes for importance sampling.

    ``corr`` is R, for each of n points. ``deviates`` (k, node) are the importance sampler's draws
    η. For (2) there are k + 1 variables, and the last has no η. With h_j an invertible
    approximation to the score z_j, each η is mapped to a node u, one variable at a time:

        u_j = h_j⁻¹(Σ_(i<j) C_ji ε_i + C_jj η_j).

    So ε_j ≈ η_j, but f uses the exact z_j(u_j) and ε_j. The matrix du/dη is triangular, so the
    node's ``volume`` is |det du/dη| = Π_j C_jj / h_j'(u_j). The caller divides by η's density.

    ``invert_score`` gives h_j⁻¹ and its derivative, and ``log_marginal`` gives log f_j.
    """
    chol = np.linalg.cholesky(corr)
    k = len(deviates)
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
        u, du_dz = variable.invert_score(mean + sd * deviates[j, :, None])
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
    """Fit (1), or (2) for the last of ``columns``. Give sums in fit units, and the points' misfits.

    ``variables`` and ``corr`` are those of the whole table. ``points`` and ``columns`` index into
    them, and the order of ``columns`` is that of the Cholesky factor.
    """
    chosen = [variables[j].of_points(points) for j in columns]
    chosen_corr = corr[points][:, columns][:, :, columns]
    k = len(columns) - 1 if last_below_zero else len(columns)

    def tabulate(index: np.ndarray, deviates: np.ndarray) -> Tabulated:
        subset = [variable.of_points(index) for variable in chosen]
        return _tabulate(subset, chosen_corr[index], deviates, last_below_zero)

    def marginal_sums(index: np.ndarray) -> list[NormalSums]:
        return [variable.of_points(index).marginal_sums() for variable in chosen[:k]]

    fits, misfit = fit_joint(tabulate, marginal_sums, n=len(points), k=k)

    origin, unit = np.transpose([variable.origin_and_unit for variable in chosen[:k]], (1, 2, 0))
    results = []
    for fit in fits:
        in_u = JointSums(np.exp(fit.terms.log_weight), fit.terms.centre, fit.terms.cov)
        sums = in_u.embedded(origin[fit.points], unit[fit.points], columns[:k], d=len(variables))
        if last_below_zero:
            # A limit far below every log10 t is always met, so it multiplies (2) by 1. Its
            # variance is arbitrary, but must be positive to mark the variable as part of the sum.
            last = columns[-1]
            sums.centre[..., last] = -FAR_BELOW
            sums.cov[..., last, last] = 1.0
        results.append(_SumsOfPoints(points[fit.points], sums))
    return results, misfit


def _fit_below_zero(
    variables: list[Measured], corr: np.ndarray, points: np.ndarray, columns: list[int]
) -> list[_SumsOfPoints]:
    """Fit (2) for each lower limit under ``log=``. All ``points`` have the same limit flags."""
    results = []
    for j in columns:
        variable = variables[j].of_points(points)
        if not (variable.log and variable.side[0] < 0):
            continue
        chance_below_zero = special.ndtr(variable.normal_score_of_zero())
        affected = points[chance_below_zero > _LEAST_CHANCE]
        if len(affected):
            others = [column for column in columns if column != j]
            # The misfit of (2) is not reported: see the top of the file.
            fitted, _ = _fit(variables, corr, affected, [*others, j], last_below_zero=True)
            results += fitted
    return results


def _faintest_first(
    variables: list[Measured], names: tuple[str, ...], points: np.ndarray, columns: list[int]
) -> list[int]:
    """Order the columns by the fraction of these points at which they are faint, greatest first.

    The first variable's nodes are not conditioned on any other's, so they cover a plateau best.
    Ties go by name, so that the fit does not depend on the order of the table's columns.
    """

    def faint_share(variable: Measured) -> float:
        if not variable.log:
            return 0.0
        faint = variable.values < _FAINT_SIGMAS * variable.form.rough_sd
        return float(faint[points].mean())

    return sorted(columns, key=lambda j: (-faint_share(variables[j]), names[j]))


def _gather(results: list[_SumsOfPoints], n: int, d: int) -> JointSums:
    """Put the sums in one array. A point's sums for (1) and (2) are added, by listing all terms."""
    term_count = np.zeros(n, int)
    for points, sums in results:
        term_count[points] += (sums.weight > 0).sum(axis=1)
    gathered = JointSums.zeros(n, term_count.max(), d)
    # A point that needs no copula keeps one term of weight 1 and zero covariance. Such a term
    # involves no variable, so multiplying the point's other likelihoods by it changes nothing.
    gathered.weight[:, 0] = 1.0

    filled = np.zeros(n, int)
    for points, sums in results:
        used = sums.weight > 0
        index, term = np.nonzero(used)
        point = points[index]
        # The point's used terms go, in order, after those that it has from earlier results.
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

    A point needs a copula if one of its values is both correlated with another and not normal in
    fit units. The copula then takes in all of that point's correlated values.
    """
    n, d, _ = corr.shape
    misfit = np.zeros(n)
    correlated = ((corr != 0) & ~np.eye(d, dtype=bool)).any(axis=2)
    not_normal = np.transpose([variable.log | ~variable.form.is_normal for variable in variables])
    needs_copula = (correlated & not_normal).any(axis=1)
    if not needs_copula.any():
        return None, misfit
    corr = _positive_definite(corr)

    # Each value gets a code: 0 outside the copula, and else 1 for a lower limit (side -1), 2 for a
    # detection (side 0) and 3 for an upper limit. Points with the same codes are fitted together.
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
