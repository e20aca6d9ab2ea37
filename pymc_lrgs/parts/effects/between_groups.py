"""Draw the moments of the covariates over all possible groups, where the model has not fitted them.

The model fits no spread to the groups' means of an exact covariate, nor to the means of a few
groups. What is known of such a spread depends on the number of groups G, and not of points. So it
is drawn here from its posterior, once for each draw of the fit.

The G vectors of means are taken as normal. With S their sum of squares about their average,

    their covariance   V ~ inverse-Wishart, with each V_jj distributed as S_jj / chi^2(G - 1),
    their expectation  c ~ N(their average, V / G).

That is the usual posterior of a normal sample (Gelman et al. 2013, section 3.6), but for degrees of
freedom that do not fall with the number of covariates. All is in fit units.
"""

import numpy as np

from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.effects.grouping import Grouping


def _root(cov: np.ndarray) -> np.ndarray:
    """Give R with R R' = cov, for (..., k, k) covariances that may be singular."""
    scale = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    scale = np.where(scale > 0, scale, 1.0)  # the variables' units may be far apart
    variances, directions = np.linalg.eigh(cov / outer(scale))
    return scale[..., None] * directions * np.sqrt(variances.clip(0))[..., None, :]


def _draw_root(rng: np.random.Generator, squares: np.ndarray, dof: int, n_draws: int) -> np.ndarray:
    """Draw a root of a (k, k) covariance whose diagonal is that of ``squares`` over chi^2(dof).

    It is R (A A')^-1 R', where R R' = ``squares``, and A A' ~ Wishart(I, dof + k - 1) is drawn by
    Bartlett's decomposition.
    """
    k = squares.shape[-1]
    bartlett = np.tril(rng.normal(size=(n_draws, k, k)), -1)
    chi_squares = rng.chisquare(dof + np.arange(k)[::-1], (n_draws, k))
    bartlett += np.sqrt(chi_squares)[..., None] * np.eye(k)
    return _root(squares) @ np.linalg.inv(bartlett).swapaxes(1, 2)


def draw_between(
    rng: np.random.Generator, means: np.ndarray, n_draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw c (draw, k) and V (draw, k, k), given the (draw or 1, group, k) means."""
    _, count, k = means.shape
    average = means.mean(axis=1)
    deviations = means - average[:, None]
    root = _draw_root(rng, deviations.swapaxes(1, 2) @ deviations, count - 1, n_draws)
    error = (root @ rng.normal(size=(n_draws, k, 1)))[..., 0] / np.sqrt(count)
    return average + error, root @ root.swapaxes(1, 2)


def draw_within(
    rng: np.random.Generator, groups: Grouping, x: np.ndarray, n_draws: int
) -> np.ndarray:
    """Draw the (draw, k, k) covariance of exact (n, k) covariates about their groups' averages.

    Its estimate is the average of the groups' own covariances, with n - G degrees of freedom. If
    the groups differ in width, a variance has fewer: nu = 2 (estimate / its standard error)^2
    (Satterthwaite 1946). A further chi-square factor makes up the difference in 1 / nu.
    """
    deviations = x - groups.mean_of(x)[groups.codes]
    weights = 1 / (groups.count * groups.sizes[groups.codes])
    estimate = (deviations.T * weights) @ deviations
    dof = len(x) - groups.count
    root = _draw_root(rng, dof * estimate, dof, n_draws)

    variances = np.diag(estimate)
    shares = groups.mean_of(deviations**2) / np.where(variances > 0, variances, 1.0)
    inverse_nu = shares.var(axis=0, ddof=1) / (2 * groups.count)
    further_dof = 1 / (inverse_nu - 1 / dof).clip(np.finfo(float).eps)
    factors = further_dof / rng.chisquare(further_dof, (n_draws, len(variances)))
    root *= np.sqrt(factors)[..., None]
    return root @ root.swapaxes(1, 2)
