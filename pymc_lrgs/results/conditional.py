"""``conditional``: any regression among the true variables that a fit implies."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_lrgs._compat import Result
from pymc_lrgs.fitted.fit import Fit, WithDims
from pymc_lrgs.fitted.moments import (
    population_moments,
    stand_in_moments,
    why_no_line,
    why_no_population,
)
from pymc_lrgs.inputs.messages import positions
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.storage import read_fit


def _read_variables(
    table: Table, of: str, given: str | Sequence[str] | None
) -> tuple[int, list[int]]:
    j, *extra = positions(of, table, "of") or [-1]
    if extra or j < 0:
        raise ValueError(f"of: must be one of {table.names}, not {of!r}.")
    known = list(range(table.p) if j >= table.p else range(table.p, len(table.names)))
    if given is not None:
        known = positions(table.metadata.expanded(given), table, "given")
    if len({j, *known}) <= len(known):
        raise ValueError(f"given: {given!r} repeats a variable, or holds {of!r} itself.")
    return j, known


def _check_population(fit: Fit, j: int, known: list[int]) -> None:
    """Refuse a regression that depends on a population which the fit does not know."""
    if (reason := why_no_population(fit, known)) is None:
        return
    spec = fit.spec
    lacking = [k for k in spec.given or range(spec.table.p) if k not in known]
    if lacking and j not in lacking:
        reason += f" Or add {[spec.table.names[k] for k in lacking]} to conditional's given."
    raise ValueError(f"given: this regression is not known, because {reason}")


def conditional(
    idata: Result, of: str, given: str | Sequence[str] | None = None, *, name: str | None = None
) -> xr.Dataset:
    """Regress one true variable linearly on others, in the fitted joint distribution.

    That gives the inverse relation, or one response at a fixed value of another. It is the
    least-squares line of the whole population, before any selection and without any outliers.

    If the selection was given some covariates, the fit knows their distribution only among the
    selected objects. The regression is then refused unless ``given`` holds them all. At each value
    of those it describes all objects.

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
        under ``log=`` are in dex. ``correlation`` (chain, draw, given) is Pearson's, of the true
        ``of`` with each one alone, and ``r_squared`` (chain, draw) is the share of its variance
        that they explain together. Those two need the covariates' distribution among all objects.
        Without that they are left out, and ``attrs["left_out"]`` says why.
    """
    fit = read_fit(idata, name=name)
    if reason := why_no_line(fit):
        raise ValueError(f"idata: conditional {reason}")
    spec, (j, known) = fit.spec, _read_variables(fit.spec.table, of, given)
    slopes_vary = spec.effects.groups and spec.effects.groups.slopes
    needs_population = slopes_vary or not set(range(spec.table.p)) <= set(known)
    if needs_population:
        _check_population(fit, j, known)
    moments = population_moments(fit) if needs_population else stand_in_moments(fit)
    slope, unexplained = moments.regression(j, known)
    arrays: WithDims = {
        "intercept": ((), moments.mean[:, j] - (slope * moments.mean[:, known]).sum(axis=1)),
        "slope": (("given",), slope),
        "scatter": ((), moments.scale[:, j] * np.sqrt(unexplained)),
    }
    attrs = {}
    if reason := why_no_population(fit):
        attrs["left_out"] = f"correlation and r_squared are not known, because {reason}"
    else:
        moments = moments if needs_population else population_moments(fit)
        arrays["correlation"] = (("given",), moments.corr[:, j, known])
        arrays["r_squared"] = ((), 1 - moments.regression(j, known)[1])
    return fit.labelled(arrays, given=[spec.table.names[k] for k in known]).assign_attrs(attrs)
