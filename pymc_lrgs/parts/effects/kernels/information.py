"""The Fisher information H of each group's parameters phi, as if all were normal and linear.

Take the population as one normal of covariance T. Let point i have errors M_i and the scatter
covariance Sigma_i, and let B_i be the relation's gradient there. Its measurements then have the
precision

    J_i = (M_i + G_i T G_i' + diag(0, Sigma_i))^-1,      G_i = (I; B_i).

If D_ia is the derivative of their mean with respect to phi_a, a group's information is

    H_ab = sum over its points of D_ia' J_i D_ib.

A *log scatter* is the logarithm of a standard deviation, log sqrt(Sigma_rr). It changes the
variance and not the mean. With y the index of response r among the d variables, its diagonal entry
is taken as 2 sum_i min(1, Sigma_i[r, r] J_i[y, y])^2, and its other entries as zero. The diagonal
entry of a *log width* of covariate j likewise gains 2 sum_i min(1, v_j (G_i' J_i G_i)_jj)^2. H only
guides the moves, so it may be rough.

Groups may have their own slopes of covariate j on some exact covariates z, the *regressors*. At
fixed z, the population gives covariate j the variance v_j and the mean mu_j + b_j . (z - mu_z).
With no regressors, v_j is T_jj. A group's width multiplies sqrt(v_j). It also multiplies c_j, the
part of b_j that comes from within the components, and not from the differences of their means.

phi lists the values that apply to one group. Each entry is a `GroupParameter`, with a kind, a
response r, a number j and a regressor k. Its D_i is:

    height            1 for response r (a height is an intercept)
    slope             for response r, the relation's term j at the point: x_j for a line
    covariate_mean    column j of G_i
    log_width         that column times c_j . (z - mu_z)
    x_slope           that column times z_k, less its group's mean
    within_slope      that column times sqrt(v_j) (z - mu_z)_k, since the entry is c_jk / sqrt(v_j)
    between_slope     that column times (z - mu_z)_k. The entry is b_jk - c_jk
    amplitude         the point's shift by shared error j, from the (n, error, d) ``error_shifts``
    any other         0

The *varying* entries, which differ between groups, come first. Only their rows of H are needed.
All is in standard units. There are n points, p covariates, m responses and d = p + m variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.additions import LARGEST_LOG_WIDTH
from pymc_lrgs.matrices import outer
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.parts.effects.kernels.layout import GroupParameter, Layout
from pymc_lrgs.parts.effects.kernels.linear_map import REGRESSOR_RIDGE

# A variance that stands in for a flat population, being far above the covariates' own, which is 1.
_FLAT_VARIANCE = 1e4
# These two keep the covariance of exact measurements invertible: an absolute and a relative floor.
_LEAST_VARIANCE = 1e-24
_JITTER = 1e-13

# It takes (n, p) covariates, and gives the relation's (n, m, term) terms and (n, m, p) gradient.
Linearisation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class PointEffects(NamedTuple):
    """What all groupings add to each point, of the things that H depends on."""

    shift: np.ndarray  # (n, d), of the measurements
    covariate_mean: np.ndarray  # (n, p)
    slope: np.ndarray  # (n, m, p)
    log_scatter: np.ndarray  # (n, m)
    log_width: np.ndarray  # (n, p)


class PopulationMoments(NamedTuple):
    """A mixture's weights w_k and covariances T_k, and its overall mean and covariance."""

    weights: np.ndarray  # (component,)
    covs: np.ndarray  # (component, p, p)
    mean: np.ndarray  # (p,)
    cov: np.ndarray  # (p, p)


def population_moments(components: Components, weights: np.ndarray) -> PopulationMoments:
    """Give the moments of these components, with these weights in place of their own."""
    mean = weights @ components.means
    cov = np.tensordot(weights, components.covs + outer(components.means - mean), 1)
    return PopulationMoments(weights, components.covs, mean, cov)


def _as_one_normal(population: PopulationMoments, errors: np.ndarray) -> np.ndarray:
    """Give the covariance T of a normal that locates the population's mean about as well.

    A mixture locates its mean better than a normal of the same covariance does, and less well than
    if the labels were known. With M the (p, p) typical ``errors``, T is defined by

        (T + M)^-1 = [(the mixture's covariance + M)^-1 + sum_k w_k (T_k + M)^-1] / 2.

    A flat population is stored with all T_k = 0, and gets a very wide T.
    """
    if not population.covs.any():
        return _FLAT_VARIANCE * np.eye(len(errors))
    as_normal = np.linalg.inv(population.cov + errors)
    given_labels = np.tensordot(population.weights, np.linalg.inv(population.covs + errors), 1)
    return np.linalg.inv((given_labels + as_normal) / 2) - errors


def _conditional_variances(cov: np.ndarray, regressors: list[int]) -> np.ndarray:
    """Give each covariate's variance at fixed values of the regressors, from the (p, p) ``cov``."""
    with_regressors = cov[regressors]
    slopes = np.linalg.solve(with_regressors[:, regressors], with_regressors)
    return (np.diag(cov) - (slopes * with_regressors).sum(axis=0)).clip(_LEAST_VARIANCE)


def _explained_variance(cov: np.ndarray, p: int) -> np.ndarray:
    """Give the responses' (n, m) variances that x accounts for: diag(C_yx C_xx^-1 C_xy)."""
    cov_xx = cov[:, :p, :p] + _LEAST_VARIANCE * np.eye(p)
    cov_xy = cov[:, :p, p:]
    return (cov_xy * np.linalg.solve(cov_xx, cov_xy)).sum(axis=1)


def _precision(cov: np.ndarray, table: Table, limit_weights: np.ndarray) -> np.ndarray:
    """Invert the measurements' (n, d, d) covariance, allowing for limits and missing values."""
    p = table.p
    is_limit = table.limits != 0
    variances = np.diagonal(cov, axis1=1, axis2=2)
    # A limit counts as a detection whose variance is divided by its weight. For a response,
    # only the part of the variance that x does not explain is so divided.
    inflation = 1 / limit_weights - 1
    extra = np.where(is_limit, inflation, _JITTER) * variances
    if is_limit[:, p:].any():
        explained = np.where(is_limit[:, p:], _explained_variance(cov, p), 0.0)
        extra[:, p:] -= explained * inflation[:, p:]

    # A missing value gets a row of the identity for the inversion, and then no precision.
    is_seen = ~table.missing
    both_seen = outer(is_seen)
    diagonal = np.where(is_seen, extra + _LEAST_VARIANCE, 1.0)
    cov = np.where(both_seen, cov, 0.0) + np.eye(len(table.names)) * diagonal[:, None]
    return np.where(both_seen, np.linalg.inv(cov), 0.0)


class PointInformation:
    """Each point's precision J, and the derivatives D of its expected measurements."""

    def __init__(
        self,
        table: Table,
        scaling: Standardization,
        population: PopulationMoments,
        scatter: np.ndarray,
        effects: PointEffects,
        linearise: Linearisation,
        first: Layout,
        limit_weights: np.ndarray,
    ) -> None:
        """Linearise the model at an estimate of each point's true covariates.

        ``table`` is in fit units, and ``scaling`` standardises it. ``scatter`` is the (m, m) Sigma
        before any group's log scatter is applied. ``first`` is the first grouping, which alone can
        have regressors. ``limit_weights`` (n, d) is the information in each limit, as a share of a
        detection's.
        """
        self.p = p = table.p
        errors = table.cov / outer(scaling.scale)  # (n, d, d): M
        mean = population.mean
        common_cov = _as_one_normal(population, np.median(errors[:, :p, :p], axis=0))
        widths = np.exp(effects.log_width.clip(-LARGEST_LOG_WIDTH, LARGEST_LOG_WIDTH))
        population_cov = common_cov * outer(widths)  # (n, p, p): each point's T

        # Estimate the true covariates by shrinking each measurement towards its group's mean.
        group_mean = mean + effects.covariate_mean
        measured = scaling.standard_x(table.values[:, :p]) - effects.shift[:, :p]
        variances = np.diagonal(population_cov, axis1=1, axis2=2).clip(_LEAST_VARIANCE)
        error_variances = np.diagonal(errors, axis1=1, axis2=2)[:, :p]
        reliability = variances / (variances + error_variances)
        self.x = group_mean + reliability * np.nan_to_num(measured - group_mean)  # (n, p)

        # The regression of every covariate on the regressors, in each point's group.
        regressors = first.regressors
        self._deviations = first.regressor_deviations
        self._centred_regressors = (measured - mean)[:, regressors]  # (n, k): z - mu_z
        within_components = np.tensordot(population.weights, population.covs, 1)
        overall = population.cov.copy()
        overall[regressors, regressors] += REGRESSOR_RIDGE
        of_regressors = overall[np.ix_(regressors, regressors)]
        slopes = np.linalg.solve(of_regressors, within_components[regressors])  # (k, p)
        self._scaled_means = widths * (self._centred_regressors @ slopes)  # (n, p)
        self._true_variances = widths**2 * _conditional_variances(common_cov, regressors)
        self._spreads = widths * np.sqrt(_conditional_variances(overall, regressors))

        self._terms, gradient = linearise(self.x)
        identity = np.broadcast_to(np.eye(p), (table.n, p, p))
        self.lift = np.hstack([identity, gradient + effects.slope])  # (n, d, p): G
        self._scatter_cov = scatter * outer(np.exp(effects.log_scatter))  # (n, m, m): Sigma
        cov = errors + self.lift @ population_cov @ self.lift.swapaxes(1, 2)
        cov[:, p:, p:] += self._scatter_cov
        self._precision = _precision(cov, table, limit_weights)  # (n, d, d): J

    def _shift_of_covariate(self, parameter: GroupParameter) -> np.ndarray:
        """Give the (n,) derivative of the expected true covariate that this parameter moves."""
        kind, _, j, k = parameter
        if kind == "log_width":
            return self._scaled_means[:, j]
        if kind == "x_slope":
            return self._deviations[:, k]
        if kind == "between_slope":
            return self._centred_regressors[:, k]
        if kind == "within_slope":
            return self._spreads[:, j] * self._centred_regressors[:, k]
        return np.ones(len(self.x))

    def _derivative(self, parameter: GroupParameter, error_shifts: np.ndarray) -> np.ndarray:
        """Give the (n, d) derivative D for one group parameter."""
        kind, response, number, _ = parameter
        if kind in ("covariate_mean", "log_width", "x_slope", "within_slope", "between_slope"):
            return self.lift[..., number] * self._shift_of_covariate(parameter)[:, None]
        if kind == "amplitude":
            return error_shifts[:, number]
        derivative = np.zeros(self._precision.shape[:2])
        if kind == "height":
            derivative[:, self.p + response] = 1.0
        elif kind == "slope":
            derivative[:, self.p + response] = self._terms[:, response, number]
        return derivative

    def score_weights(self, varying: list[GroupParameter], error_shifts: np.ndarray) -> np.ndarray:
        """Give D' J, as (n, varying, d): the weights of the measurements in the scores."""
        derivatives = [self._derivative(parameter, error_shifts) for parameter in varying]
        return np.einsum("and,nde->nae", derivatives, self._precision)

    def by_group(
        self,
        codes: np.ndarray,
        n_varying: int,
        parameters: list[GroupParameter],
        error_shifts: np.ndarray,
    ) -> np.ndarray:
        """Give the rows of H for the varying parameters, as (group, varying, group parameter).

        ``codes`` (n,) gives each point's group, and ``parameters`` lists the entries of phi.
        """
        n = len(codes)
        # Column i has a single 1, in row codes[i]. So membership @ v sums v within each group.
        membership = sparse.csc_array((np.ones(n), codes, np.arange(n + 1)))  # (group, n)
        varying = parameters[:n_varying]
        weights = self.score_weights(varying, error_shifts)
        columns = [
            membership @ np.einsum("nad,nd->na", weights, self._derivative(parameter, error_shifts))
            for parameter in parameters
        ]
        information = np.stack(columns, axis=-1)
        for a, (kind, r, j, _) in enumerate(varying):
            if kind == "log_scatter":
                # The scatter's share of the response's variance.
                share = self._scatter_cov[:, r, r] * self._precision[:, self.p + r, self.p + r]
            elif kind == "log_width":
                lift = self.lift[..., j]
                precision = np.einsum("nd,nde,ne->n", lift, self._precision, lift)
                share = self._true_variances[:, j] * precision
            else:
                continue
            information[:, a, a] += membership @ (2 * share.clip(max=1.0) ** 2)
        return information
