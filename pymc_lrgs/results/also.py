"""The further rows that ``summary(also=...)`` asks for."""

from collections.abc import Sequence

import numpy as np

from pymc_lrgs.diagnostics import scalar_series
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.locate import with_every_dimension
from pymc_lrgs.fitted.moments import Moments, population_moments, why_no_line, why_no_population
from pymc_lrgs.inputs.messages import near_matches

_OF_TRUE_VALUES = ("correlation", "r_squared")
Series = dict[str, np.ndarray]


def _full_names(fit: Fit) -> dict[str, str]:
    """Find the model's variable that each name stands for. The innermost model's comes first."""
    scopes, found = fit.prefix.split("::")[:-1], dict[str, str]()
    for depth in range(len(scopes) + 1):
        prefix = "".join(f"{scope}::" for scope in scopes[:depth])
        names = (str(name) for name in fit.model_posterior.data_vars)
        found |= {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}
    return found


def _of_posterior(fit: Fit, name: str, full: str) -> Series:
    posterior = fit.posterior
    if not (full.startswith(fit.prefix) and (own := full.removeprefix(fit.prefix)) in posterior):
        whole = with_every_dimension(fit.model_posterior[[full]], ("chain", "draw"))
        posterior, own = whole.sel(draw=posterior["draw"]), full
    return scalar_series({name: posterior[own].astype(float)}, [name])


def _moments(fit: Fit, name: str) -> Moments:
    if not fit.spec.table.p:
        raise ValueError(f"also: {name!r} needs a covariate, and the fit has none. Leave it out.")
    if reason := why_no_line(fit):
        raise ValueError(f"also: {name!r} {reason}")
    if reason := why_no_population(fit):
        raise ValueError(f"also: {name!r} is not known, because {reason}")
    return population_moments(fit)


def _of_true_values(fit: Fit, name: str, moments: Moments) -> Series:
    spec, found = fit.spec, {}
    for j, y in enumerate(spec.table.responses, start=spec.table.p):
        if name == "r_squared":
            found[f"{name}[{y}]"] = 1 - moments.regression(j, list(range(spec.table.p)))[1]
        else:
            covariates = enumerate(spec.table.covariates)
            found |= {f"{name}[{y}, {x}]": moments.corr[:, j, k] for k, x in covariates}
    # With no scatter they are 1, whatever the rounding.
    return {label: draws.round(12).reshape(fit.shape) for label, draws in found.items()}


def of_true_values(fit: Fit, series: Series) -> dict[str, str]:
    """Give the response of each label that is a correlation or an R² of the true values."""
    found: dict[str, str] = {}
    for y in fit.spec.table.responses:
        labels = [f"r_squared[{y}]", *(f"correlation[{y}, {x}]" for x in fit.spec.table.covariates)]
        found |= {label: y for label in labels if label in series}
    return found


def further_series(fit: Fit, also: str | Sequence[str] | None) -> Series:
    """Give the draws of further quantities, under labels such as ``correlation[y, x]``.

    Parameters
    ----------
    fit : Fit
        One regression of a result.
    also : str, list of str or None
        Any variable of the posterior, with or without the regression's prefix. Unless a variable
        has that name, "correlation" is that of each true response with each true covariate, and
        "r_squared" is the share of each true response's variance that all covariates explain.

    Returns
    -------
    dict of str to ndarray of shape (chain, draw)
        One for each entry of each quantity, in the order asked for.
    """
    wanted = [] if also is None else [also] if isinstance(also, str) else also
    if not np.iterable(wanted) or not all(isinstance(name, str) for name in wanted):
        raise TypeError(f"also: must be names, such as ['age', 'correlation'], not {also!r}.")
    full_names, moments = _full_names(fit), None
    fixed, found = [name for name in fit.parameters if name in fit.constants], Series()
    for name in wanted:
        if name in full_names:
            found |= _of_posterior(fit, name, full_names[name])
        elif name.removeprefix(fit.prefix) in fixed:
            found |= fit.series([name.removeprefix(fit.prefix)])
        elif name in _OF_TRUE_VALUES:
            moments = moments or _moments(fit, name)
            found |= _of_true_values(fit, name, moments)
        else:
            hint = near_matches(name, [*_OF_TRUE_VALUES, *full_names, *fixed])
            raise ValueError(
                f"also: there is no {name!r} in the posterior. {hint} A quantity of your own must "
                "be a pm.Deterministic of the model that was sampled."
            )
    for label, draws in found.items():
        if bad := int((~np.isfinite(draws)).sum()):
            raise ValueError(
                f"also: {label} is not finite in {bad} of {draws.size} draws. Define it for all "
                "that the priors allow, or bound the priors."
            )
    return found
