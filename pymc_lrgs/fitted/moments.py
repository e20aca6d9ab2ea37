"""The means and covariances of all the true variables, about a fitted line."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.population import remedy_for_given, whole_population
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.effects.new_groups import scatter_over_groups

# A spread is an extrapolation if its error is over this share, and this many times a sample's.
_LOOSE_SHARE, _LOOSE_FACTOR = 0.1, 3.0


class Moments(NamedTuple):
    """Of the true covariates and then the true responses, without any outliers."""

    mean: np.ndarray  # (draw, d)
    scale: np.ndarray  # (draw, d): standard deviations
    corr: np.ndarray  # (draw, d, d)

    def regression(self, j: int, known: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Give variable j's (draw, k) slopes on the known ones, and the share that they leave."""
        inverse = np.linalg.pinv(self.corr[:, known][:, :, known], hermitian=True)
        weights = (inverse @ self.corr[:, known, j, None])[..., 0]
        unexplained = (1 - (weights * self.corr[:, known, j]).sum(axis=1)).clip(0, 1)
        return weights * self.scale[:, [j]] / self.scale[:, known], unexplained


def why_no_line(fit: Fit) -> str | None:
    """Say what a fit lacks, if it is not one line through one population."""
    if not fit.relation.linear:
        return "needs a line, and this result has relation=. Fit without it."
    if fit.spec.effects.groups and not fit.spec.effects.groups.pooled:
        return (
            "needs one population of all points, and free groups (pooled=False) have none. Fit "
            "with pooled=True, or fit each group alone."
        )
    return None


def why_no_population(fit: Fit, held: Collection[int] = ()) -> str | None:
    """Say why the covariates of all objects are not known, at fixed values of the ``held`` ones."""
    spec = fit.spec
    own = [name for name in fit.parameters if name.startswith(("population", "cluster"))]
    if spec.per_point.table.p and not own:
        return "under Uniform() the covariates have no distribution. Fit with GaussianMixture()."
    if lost := [name for name in own if name not in (*fit.posterior, *fit.constants)]:
        return f"{lost[0]} is not in the posterior. Sample without var_names."
    if names := [spec.table.covariates[j] for j in spec.given if j not in held]:
        return (
            f"the selection was given {names}, so the fit knows only how the selected objects are "
            f"spread in that. {remedy_for_given(fit, held)}"
        )
    return None


def _with_responses(fit: Fit, x_mean: np.ndarray, x_cov: np.ndarray) -> Moments:
    line, p = fit.line_draws(), fit.spec.table.p
    # All the true variables are this matrix times the covariates, plus intercept and scatter.
    loadings = np.hstack([np.broadcast_to(np.eye(p), (fit.n_draws, p, p)), line["slope"]])
    mean, cov = (loadings @ x_mean[..., None])[..., 0], loadings @ x_cov @ loadings.swapaxes(1, 2)
    mean[:, p:] += line["intercept"]
    cov[:, p:, p:] += scatter_over_groups(fit, x_mean, x_cov)
    scale = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    return Moments(mean, scale, cov / outer(scale))


def stand_in_moments(fit: Fit) -> Moments:
    """Give moments for a regression on all covariates, from which their distribution drops out."""
    scaling = fit.relation.scaling
    return _with_responses(fit, scaling.x_center, np.diag(scaling.x_scale**2))


def _of_covariates(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    population = whole_population(fit, as_sampled=True)
    means = population["population_mean"]
    weight = population.get("population_weight", np.ones(means.shape[:2]))[..., None]
    mean = (weight * means).sum(axis=1)
    spread = population.get("population_cov", 0.0) + outer(means - mean[:, None])
    return mean, (weight[..., None] * spread).sum(axis=1)


def hidden_covariates(fit: Fit) -> list[str]:
    """Name the covariates whose spread is left to the prior, by components beyond a cut."""
    if not fit.spec.selection or fit.draws_of("population_mean").shape[1] == 1:
        return []
    variances = np.diagonal(_of_covariates(fit)[1], axis1=1, axis2=2)
    low, high = np.quantile(np.log(variances) / 2, ONE_SIGMA, axis=0)
    loose = (high - low) / 2 > max(_LOOSE_SHARE, _LOOSE_FACTOR / np.sqrt(2 * fit.spec.table.n))
    return [fit.spec.table.covariates[j] for j in fit.spec.unconditioned if loose[j]]


def population_moments(fit: Fit) -> Moments:
    """Give the moments over the fitted population, with any spread between pooled groups."""
    if not fit.spec.table.p:
        return stand_in_moments(fit)
    if names := hidden_covariates(fit):
        warnings.warn(
            f"The cut hides how all objects are spread in {names}, so what depends on that is set "
            "in large part by the prior. If they are normal, fit with GaussianMixture(1).",
            stacklevel=3,
        )
    return _with_responses(fit, *_of_covariates(fit))
