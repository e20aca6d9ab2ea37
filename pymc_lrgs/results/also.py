"""The further quantities that ``summary(also=...)`` asks for."""

from collections.abc import Sequence

import numpy as np

from pymc_lrgs.diagnostics import scalar_series
from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.moments import Moments, population_moments, why_no_line, why_no_population
from pymc_lrgs.inputs.messages import near_matches
from pymc_lrgs.results.orthogonal import orthogonal_series

_OF_TRUE_VALUES = ("correlation", "r_squared", "orthogonal")
# With no scatter, R² should be exactly 1 in every draw. Rounding to 12 decimals removes the
# floating-point noise, so that the summary sees a constant.
_DECIMALS = 12


def _read_names(also: str | Sequence[str] | None) -> Sequence[str]:
    if also is None:
        return []
    if isinstance(also, str):
        return [also]
    if not np.iterable(also) or not all(isinstance(name, str) for name in also):
        raise TypeError(f"also: must be names, such as ['age', 'correlation'], not {also!r}.")
    return also


def _full_names(fit: Fit) -> dict[str, str]:
    """Map each name that the user may give to the model's variable that it stands for.

    PyMC puts the name of a nested model before its variables' names. For the regression with the
    prefix ``a::b::``, "age" stands for ``a::b::age``, or else ``a::age``, or else ``age``.
    """
    scopes = fit.prefix.split("::")[:-1]
    variables = [str(name) for name in fit.model_posterior.data_vars]
    full_names = {}
    for depth in range(len(scopes) + 1):  # an inner scope overwrites an outer one
        prefix = "".join(f"{scope}::" for scope in scopes[:depth])
        for variable in variables:
            if variable.startswith(prefix):
                full_names[variable.removeprefix(prefix)] = variable
    return full_names


def _of_posterior(fit: Fit, name: str, full_name: str) -> Series:
    """Give the series of a variable of the model, labelled with the name that the user gave."""
    short_name = full_name.removeprefix(fit.prefix)
    if full_name.startswith(fit.prefix) and short_name in fit.posterior:
        variable = fit.posterior[short_name]  # here its entries are in the fitted order
    else:
        variable = fit.variable_in_model(full_name)
    return scalar_series({name: variable.astype(float)}, [name])


def _moments(fit: Fit, name: str) -> Moments:
    """Give the moments of the true values, or say why this quantity cannot be had."""
    if not fit.table.p:
        raise ValueError(f"also: {name!r} needs a covariate, and the fit has none. Leave it out.")
    if reason := why_no_line(fit):
        raise ValueError(f"also: {name!r} {reason}")
    if unknown := why_no_population(fit):
        raise ValueError(f"also: {name!r} is not known, because {unknown.reason}")
    return population_moments(fit)


def _from_moments(fit: Fit, name: str, moments: Moments) -> Series:
    """Give each true response's "r_squared" on all covariates, or its "correlation" with each."""
    if name == "orthogonal":
        return orthogonal_series(fit, moments)
    table = fit.table
    by_label = {}
    for j, y in enumerate(table.responses, start=table.p):
        if name == "r_squared":
            _, unexplained = moments.regression(j, known=list(range(table.p)))
            by_label[f"r_squared[{y}]"] = 1 - unexplained
        else:
            for k, x in enumerate(table.covariates):
                by_label[f"correlation[{y}, {x}]"] = moments.corr[:, j, k]
    return {label: draws.round(_DECIMALS).reshape(fit.shape) for label, draws in by_label.items()}


def _check_finite(series: Series) -> None:
    for label, draws in series.items():
        n_bad = np.count_nonzero(~np.isfinite(draws))
        if n_bad:
            raise ValueError(
                f"also: {label} is not finite in {n_bad} of {draws.size} draws. Define it for all "
                "that the priors allow, or bound the priors."
            )


def of_true_values(fit: Fit, series: Series) -> dict[str, str]:
    """Find the labels of ``series`` that describe the true values, and map each to its response."""
    responses: dict[str, str] = {}
    for y in fit.table.responses:
        labels = [f"r_squared[{y}]", f"orthogonal_scatter[{y}]"]
        for x in fit.table.covariates:
            labels += [f"correlation[{y}, {x}]", f"orthogonal_slope[{y}, {x}]"]
        responses |= {label: y for label in labels if label in series}
    return responses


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
    names = _read_names(also)
    full_names = _full_names(fit)
    constants = [name for name in fit.parameters if name in fit.constants]
    moments = None  # computed at most once, since that may warn
    series: Series = {}
    for name in names:
        short_name = name.removeprefix(fit.prefix)
        if name in full_names:
            series |= _of_posterior(fit, name, full_names[name])
        elif short_name in constants:
            series |= fit.series([short_name])
        elif name in _OF_TRUE_VALUES:
            if moments is None:
                moments = _moments(fit, name)
            series |= _from_moments(fit, name, moments)
        else:
            hint = near_matches(name, [*_OF_TRUE_VALUES, *full_names, *constants])
            raise ValueError(
                f"also: there is no {name!r} in the posterior. {hint} A quantity of your own must "
                "be a pm.Deterministic of the model that was sampled."
            )
    _check_finite(series)
    return series
