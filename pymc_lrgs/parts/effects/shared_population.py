"""Decide which true covariates follow a shared error's matrix, and what that adds to a new point.

covariate_modes.py has the model. The rules are:

1. The matrices are those of a ``cov=`` on a response, with a fitted size. An error by group needs
   none, since its groups get their own means of the covariates.
2. They are wanted only if some covariate that is measured at each point is uncertain. Otherwise the
   population has no bearing on the relation.
3. All such covariates then follow them, exact ones too, so that an exact value is a tiny error. The
   exception is a covariate with only two values, such as a category.
4. The relation must be a line, and the population a mixture of normals. A curve's quadrature cannot
   resolve a population of no width, which is what is left if x follows the matrix wholly.

Where a matrix gets no such modes but needs them, `ignored_matrices` gives a warning.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from pymc_lrgs.fitted.fit import Fit, sized_batches
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.covariate_modes import (
    CovariateModeEffect,
    CovariateModes,
    centred_patterns,
)
from pymc_lrgs.parts.errors.misreadings.trial import NOTABLE_SHIFT
from pymc_lrgs.spec import Spec

_FALSE_ALARM = 1e-3  # the chance of finding that a covariate follows a matrix when it does not
_LEAST_DOF = 5  # with fewer, a slope's error is too large for any bias to show
_MOST_DIRECTIONS = 200  # of a matrix, in that test. It bounds the cost
_ROUNDING = 1e-8  # a direction whose size is below this share of the whole is not a real one


def _can_follow_a_matrix(spec: Spec) -> bool:
    """Apply rule 4."""
    return spec.relation.closed_form and not (
        spec.population.is_flat or spec.has("DirichletProcess")
    )


def with_covariate_modes(spec: Spec) -> Spec:
    """Give the model with its shared errors' ``covariate_modes`` filled in, if it needs any."""
    table = spec.table
    shared = spec.effects.shared
    if shared is None or not _can_follow_a_matrix(spec):
        return spec
    covariates = [
        j
        for j in spec.per_point_variables[: -table.m]
        if len(np.unique(table.values[~table.missing[:, j], j])) > 2
    ]
    if spec.exact[:, covariates].all():
        return spec
    patterns = centred_patterns(shared.fitted_matrices)
    if not patterns:
        return spec
    modes = CovariateModes(
        patterns=np.vstack(patterns),
        matrix_of=np.repeat(np.arange(len(patterns)), [len(of_matrix) for of_matrix in patterns]),
        loadings=np.eye(len(table.names))[covariates],
    )
    shared = replace(shared, covariate_modes=modes)
    return replace(spec, effects=replace(spec.effects, shared=shared))


def widened_by_modes(fit: Fit, mixture: Values) -> Values:
    """Add, to each component of the population's draws, the covariance of h among the points.

    A new point has no known place in the matrix, so it is taken to be like any fitted point.
    """
    spec = fit.spec
    modes = spec.effects.shared and spec.effects.shared.covariate_modes
    if not modes:
        return mixture
    fit.require("point")  # raises if the user has cut points out of the result
    n = spec.table.n
    p = spec.table.p
    effect = CovariateModeEffect.of_modes(modes, spec.scaling.x_scale)
    per_point = np.delete(np.arange(p), spec.effects.once)
    cov = np.zeros((fit.n_draws, len(per_point), len(per_point)))
    draws = fit.parameter_draws("shared_x_cov", "shared_x_effect")
    for place, batch in sized_batches(draws, n * p):
        h = effect.additions(batch, np.arange(n)).covariates[..., per_point]
        cov[place] = h.swapaxes(1, 2) @ h / n
    return mixture | {"population_cov": mixture["population_cov"] + cov[:, None]}


def _bias_from_matrix(spec: Spec, j: int, k: int, modes: np.ndarray, is_fitted: bool) -> float:
    """Estimate, in sigma, how far covariate j's following these modes flattens response k's slope.

    The fit learns little of the slope in the directions in which the (mode, n) modes exceed the
    other noise. If their size is fitted, those are taken to be the leading half. Let x have the
    variance v in all directions, and w in the remaining ones, and let its errors have the variance
    e. The fit allows for the errors by the share e / v, and should by e / w. So the slope is too
    low by about e / w - e / v of itself. The answer is 0 unless an F test finds that w < v.
    """
    table = spec.table
    points = np.flatnonzero(table.detected[:, [j, k]].all(axis=1))
    n = len(points)
    if n < 2 * _LEAST_DOF + 2:
        return 0.0
    pair = table.values[points][:, [j, k]]
    pair = pair - pair.mean(axis=0)
    largest = np.argsort(-(modes**2).sum(axis=1))[:_MOST_DIRECTIONS]
    modes = modes[largest][:, points]
    unit = np.linalg.norm(modes)
    modes = modes - modes.mean(axis=1, keepdims=True)
    _, sizes, directions = linalg.svd(modes, full_matrices=False)
    count = min(n // 2, int((sizes > _ROUNDING * unit).sum()))

    def within(count: int) -> tuple[float, float, float]:
        """Give w, the least-squares slope and the residual variance, without these directions."""
        x, y = (pair - directions[:count].T @ (directions[:count] @ pair)).T
        dof = n - count - 1
        slope = x @ y / (x @ x)
        return x @ x / dof, slope, np.sum((y - slope * x) ** 2) / dof

    if not is_fitted:
        count = min(count, int((sizes**2 > within(count)[2]).sum()))
    if count == 0:
        return 0.0
    v = within(0)[0]
    w, slope, residual_variance = within(count)
    dof = n - count - 1
    between = ((n - 1) * v - dof * w) / count
    if not special.fdtrc(count, dof, between / w) < _FALSE_ALARM:
        return 0.0
    e = np.mean(table.error_sd[points, j] ** 2)
    return float(abs(slope) * (e / w - e / v) / np.sqrt(residual_variance / (dof * w)))


def flattened_slopes(spec: Spec) -> list[tuple[int, int]]:
    """List each response and noisy covariate that follow one shared error, if x has no modes."""
    table = spec.table
    shared = spec.effects.shared
    if shared is None or shared.covariate_modes or spec.population.is_flat:
        return []
    noisy = [j for j in spec.per_point_variables[: -table.m] if table.error_sd[:, j].any()]
    biased = []
    for k in range(table.p, table.p + table.m):
        moves_it = shared.shifts[..., k].any(axis=1)
        if not moves_it.any():
            continue
        modes = shared.shifts[moves_it, :, k]
        is_fitted = bool((shared.size_of[shared.dense[moves_it]] >= 0).any())
        biased += [
            (k, j) for j in noisy if _bias_from_matrix(spec, j, k, modes, is_fitted) > NOTABLE_SHIFT
        ]
    return biased


def ignored_matrices(spec: Spec) -> list[str]:
    """Warn of any `flattened_slopes`."""
    table = spec.table
    biased = {j for _, j in flattened_slopes(spec)}
    if not biased:
        return []
    remedy = "Give that error as a matrix, with cov=, and a prior as its size"
    if not _can_follow_a_matrix(spec):
        remedy = "Fit a line with population=GaussianMixture(), and a prior as the size of a cov="
    return [
        f"shared: the noisy {[table.names[j] for j in sorted(biased)]} follow the same pattern as "
        "a response's shared error, but are taken to come from one population. That makes the "
        f"slope too shallow. {remedy}. The true covariates may then follow it too."
    ]
