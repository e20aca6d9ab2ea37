"""Analysis of variance of residuals, between clusters of points: objects, categories or groups.

z is a (draw, n) array of normal scores: residuals that are independent standard normals if the
model is right. Suppose instead that each cluster g has a coefficient b_g of its own, such as an
offset or a slope, so that z_i = b_g u_i + noise. The regressor u is called the *pattern*. With sums
over the cluster's points, define

    the *information*  I_g = sum u_i^2,
    the *amount*       a_g = sum z_i u_i / sqrt(I_g).

So a_g is the least-squares estimate of b_g, divided by its standard error. If every b_g is zero,
the amounts are independent standard normals. The sum of squares *between* clusters, sum a_g^2, is
then independent of that *within* them, sum z_i^2 - sum a_g^2. A cluster is *informative* if its
I_g is positive. For an offset u_i = 1, and for a slope u_i is a covariate.

``residuals.basis()`` is an (n, k) orthonormal basis of the changes to z that the fit was free to
make, such as by moving the intercept. ``residuals.from_errors`` is the part of a residual's
predictive variance that is due to measurement errors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_lrgs.fitted.residuals.explanations import (
    PENALTY,
    Explanation,
    Range,
    best,
    minimise,
    with_few_draws,
)
from pymc_lrgs.fitted.residuals.residuals import Residuals
from pymc_lrgs.fitted.residuals.statistics import TINY, calibrated


class Clusters(NamedTuple):
    """A division of the points, with a pattern."""

    codes: np.ndarray  # (n,): each point's cluster
    pattern: np.ndarray  # (n,): u, which is zero at points that are left out

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up (..., n) values within each cluster."""
        n = len(self.codes)
        membership = sparse.csr_array((np.ones(n), self.codes, np.arange(n + 1)))  # (n, cluster)
        return values @ membership

    @property
    def information(self) -> np.ndarray:
        return self.sums(self.pattern**2)

    @property
    def n_informative(self) -> int:
        return int((self.information > 0).sum())

    def amounts(self, z: np.ndarray) -> np.ndarray:
        """Give the (draw, cluster) amounts in (draw, n) scores."""
        return self.sums(z * self.pattern) / np.sqrt(self.information.clip(TINY))


def f_test(between: np.ndarray, dof_between: int, within: np.ndarray, dof_within: int) -> float:
    """Give the p-value of F = (between / dof_between) / (within / dof_within), one-sided.

    The sums of squares have a value for each draw. Each draw's F becomes the normal deviate
    T = Phi^-1(cdf of F). The p-value is Phi(-T*), where T* is the mean of T over the draws.
    `calibrated` rescales that mean to have unit variance between data sets.
    """
    ratio = between * dof_within / (within * dof_between).clip(TINY)
    upper_tail = special.fdtrc(dof_between, dof_within, ratio)
    deviates = -special.ndtri(upper_tail.clip(TINY, 1 - 1e-16))
    return float(special.ndtr(-calibrated(deviates)))


def unfitted_scores(residuals: Residuals) -> np.ndarray:
    """Give the (draw, n) scores, less their projection on the fit's free changes."""
    basis = residuals.basis()
    return residuals.z - residuals.z @ basis @ basis.T


def p_of_clustering(residuals: Residuals, clusters: Clusters) -> float:
    """Give a p-value that is small if the points of one cluster have like residuals.

    It is the F test of between against within. For G informative clusters, and N points at which u
    is not zero, it has (G, N - G) degrees of freedom. That is approximate, since no degrees of
    freedom are taken off for the k directions that `unfitted_scores` removes.
    """
    used = clusters.pattern != 0
    z = np.where(used, unfitted_scores(residuals), 0.0)
    between = (clusters.amounts(z) ** 2).sum(axis=1)
    within = (z**2).sum(axis=1) - between
    n_clusters = clusters.n_informative
    return f_test(between, n_clusters, within, int(used.sum()) - n_clusters)


def explain_by_clusters(residuals: Residuals, candidates: dict[str, Clusters]) -> Explanation:
    """Fit a random effect for each of these patterns, and give the fit with the largest gain."""
    usable = [clusters for clusters in candidates.values() if clusters.pattern.any()]
    return best(_fit_random_effect(with_few_draws(residuals), clusters) for clusters in usable)


def _fit_random_effect(residuals: Residuals, clusters: Clusters) -> Explanation:
    """Fit the one-way random-effects model, in which the b_g are normal about zero.

    Let the noise have the variance s, which is 1 if the scatter is fixed, and let b_g have the
    variance t / mean(I). Then a_g has the variance v_g = s + t I_g / mean(I), and every other
    direction of the scores has the variance s. For G informative clusters,

        deviance = (sum z^2 - sum a_g^2) / s + (n - G) ln s + sum (a_g^2 / v_g + ln v_g).

    It is minimised over ln t and ln s, with the squares averaged over the draws. Without the
    effect, the deviance is sum z^2, less the part that the fit was free to remove. The *gain* is
    the fall in deviance, less PENALTY for t. It is returned with scores that are standard normal
    under this model.
    """
    information = clusters.information
    used = information > 0
    relative_information = information / information[used].mean()
    amounts = clusters.amounts(residuals.z)
    squared_amounts = (amounts**2).mean(axis=0)
    sum_of_squares = (residuals.z**2).sum(axis=1).mean()
    dof_within = residuals.table.n - used.sum()

    def variances(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        log_t, log_s = parameters
        s = 1.0 if residuals.fixed_scatter else np.exp(log_s)
        return s, s + np.exp(log_t) * relative_information

    def deviance(parameters: np.ndarray) -> float:
        s, v = variances(parameters)
        within = (sum_of_squares - squared_amounts.sum()) / s + dof_within * np.log(s)
        return within + (squared_amounts / v + np.log(v))[used].sum()

    # Each is a start, and two bounds that only keep the search finite.
    log_t_range = Range(np.log(squared_amounts[used].mean()), -10, 60)
    log_s_range = Range(0.0, -10, 3)
    parameters = minimise(deviance, [log_t_range, log_s_range])
    null_deviance = sum_of_squares - ((residuals.z @ residuals.basis()) ** 2).sum(axis=1).mean()

    # Whiten the scores: shrink each amount by sqrt(s / v_g), and then divide all by sqrt(s).
    s, v = variances(parameters)
    excess = amounts * (1 - np.sqrt(s / v)) / np.sqrt(information.clip(TINY))
    z = (residuals.z - excess[:, clusters.codes] * clusters.pattern) / np.sqrt(s)
    gain = null_deviance - deviance(parameters) - PENALTY
    return Explanation(gain, with_scaled_variance(residuals, z, s))


def with_scaled_variance(
    residuals: Residuals, z: np.ndarray, factor: float | np.ndarray
) -> Residuals:
    """Give residuals with the scores z, and with each predictive variance multiplied by a factor.

    The measurement errors are unchanged, so the whole change is put down to the intrinsic scatter.
    """
    variance = residuals.variance * factor
    intrinsic = (variance - residuals.from_errors).clip(0)
    return replace(residuals, z=z, variance=variance, intrinsic=intrinsic)
