"""``conditional``: any regression among the true variables that a fit implies."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._compat import Result
from ..data.reader import positions
from ..matrices import outer
from .fit import Fit, read_fit
from .groups import scatter_over_groups
from .population import whole_population


def _covariate_moments(fit: Fit, all_given: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and covariance of the true covariates, over all of the population."""
    p = fit.dataset.p
    slopes_vary = bool(fit.dataset.groups and fit.dataset.groups.slopes)
    if all_given and not slopes_vary:
        # Their distribution then drops out, and any of the right size serves.
        x = fit.dataset.values[:, :p]
        return np.nanmean(x, 0), np.diag(np.nanvar(x, 0))
    if len(fit.dataset.once) < p and not fit.population_draws():
        needed = "which groups' own slopes need" if slopes_vary else "so all must be given"
        raise ValueError(
            f"given: under Uniform() the covariates have no distribution, {needed}. "
            "Fit with GaussianMixture()."
        )
    population = whole_population(fit, as_sampled=True)
    means = population["population_mean"]
    weight = population.get("population_weight", np.ones(means.shape[:2]))[..., None]
    mean = (weight * means).sum(axis=1)
    spread = population.get("population_cov", 0.0) + outer(means - mean[:, None])
    return mean, (weight[..., None] * spread).sum(axis=1)


def conditional(
    idata: Result, of: str, given: str | Sequence[str] | None = None, *, name: str | None = None
) -> xr.Dataset:
    """Regress one true variable linearly on others, in the fitted joint distribution.

    That gives the inverse relation, or one response at a fixed value of another. It is the
    least-squares line of the whole population, before any selection and without any outliers.

    With pooled groups, the population is that of points from all possible groups. The scatter then
    includes the spread between groups, and so exceeds the ``scatter`` of `summary`. Free groups
    have no such population, and are refused.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of fitting a line.
    of : str
        A covariate or a response.
    given : str or list of str, optional
        The k others. The default is the covariates for a response, and the responses for a
        covariate. With ``[]`` the result is the variable's mean and spread.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    xarray.Dataset
        ``intercept`` and ``scatter`` (chain, draw), and ``slope`` (chain, draw, given). Variables
        under ``log=`` are in dex.
    """
    fit = read_fit(idata, name=name)
    if not fit.relation.linear:
        raise ValueError("idata: conditional needs a line, and this result has relation=.")
    if fit.dataset.groups and not fit.dataset.groups.pooled:
        raise ValueError(
            "idata: conditional needs one population of all points, and free groups "
            "(pooled=False) have none. Fit with pooled=True, or fit each group alone."
        )
    dataset, line, p = fit.dataset, fit.line_draws(), fit.dataset.p
    j, *extra = positions(of, dataset, "of") or [-1]
    if extra or j < 0:
        raise ValueError(f"of: must be one of {dataset.names}, not {of!r}.")
    known = list(range(p) if j >= p else range(p, p + dataset.m))
    if given is not None:
        known = positions(dataset.metadata.expanded(given), dataset, "given")
    if len({j, *known}) <= len(known):
        raise ValueError(f"given: {given!r} repeats a variable, or holds {of!r} itself.")
    x_mean, x_cov = _covariate_moments(fit, set(range(p)) <= set(known))
    # All the true variables are this matrix times the covariates, plus intercept and scatter.
    loadings = np.hstack([np.broadcast_to(np.eye(p), (fit.n_draws, p, p)), line["slope"]])
    mean, cov = (loadings @ x_mean[..., None])[..., 0], loadings @ x_cov @ loadings.swapaxes(1, 2)
    mean[:, p:] += line["intercept"]
    cov[:, p:, p:] += scatter_over_groups(fit, x_mean, x_cov)
    scale = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    corr = cov / outer(scale)
    inverse = np.linalg.pinv(corr[:, known][:, :, known], hermitian=True)
    weights = (inverse @ corr[:, known, j, None])[..., 0]
    unexplained = (1 - (weights * corr[:, known, j]).sum(axis=1)).clip(0)
    slope = weights * scale[:, [j]] / scale[:, known]
    arrays = {
        "intercept": ((), mean[:, j] - (slope * mean[:, known]).sum(axis=1)),
        "slope": (("given",), slope),
        "scatter": ((), scale[:, j] * np.sqrt(unexplained)),
    }
    return fit.labelled(arrays, given=[dataset.names[k] for k in known])
