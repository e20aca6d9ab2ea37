"""Read one regression back from a result: its `Spec`, and its draws."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_lrgs._compat import Result, result_section
from pymc_lrgs.arguments import decode_arguments
from pymc_lrgs.capacity import whole_number
from pymc_lrgs.diagnostics import is_coarse, warn_if_coarse
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.locate import StoredRegression, locate
from pymc_lrgs.format import FORMAT_VERSION, TABLE_DIMS, Stored, decode_table, read_description
from pymc_lrgs.inputs.spread import centre_and_spread
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.parts.effects.part import Effects
from pymc_lrgs.parts.errors.part import Errors
from pymc_lrgs.parts.errors.stored import with_stored_forms
from pymc_lrgs.parts.populations.part import Population
from pymc_lrgs.parts.relations.part import LinePart
from pymc_lrgs.parts.relations.stored import decode_relation
from pymc_lrgs.parts.scatter.part import Scatter
from pymc_lrgs.parts.selection.part import Selection
from pymc_lrgs.priors import Priors
from pymc_lrgs.spec import Spec

# One class for each part. Every relation has the same ``parameters``, so the line stands for all.
_PARTS = (LinePart, Population, Scatter, Effects, Errors, Selection)
# A fit counts as diverged if more than this fraction of its NUTS steps did. It is a convention: a
# few divergences among thousands of steps seldom matter.
_MANY_DIVERGENCES = 0.01


def dims_of(name: str, by_point: bool) -> tuple[str, ...]:
    """Name the dimensions that a variable or stored array had when it was saved.

    The caller uses them to restore any that xarray's ``sel`` has dropped. ``by_point`` says whether
    the array had an axis of points. An unknown name gives ().
    """
    if name in TABLE_DIMS:
        return TABLE_DIMS[name]
    for part in _PARTS:
        if name in part.parameters:
            return part.parameters[name].dims
    known = (part.stored_dims(name, by_point) for part in _PARTS)
    return next((dims for dims in known if dims), ())


def _units_of_format_1(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Give each column's mean, and the larger of its standard deviation and its median error.

    Limits count as values here.
    """
    median_error = np.nanmedian(np.where(table.missing, np.nan, table.error_sd), axis=0)
    return np.nanmean(table.values, axis=0), np.maximum(
        np.nanstd(table.values, axis=0), median_error
    )


def _decode_scaling(stored: Stored, table: Table, once: tuple[int, ...]) -> Standardization:
    """Give the centres and scales that define the fit's standard units.

    If the result does not store them, they are worked out from the table as they were when it was
    fitted, since some variables are stored in those units. ``once`` lists the covariates that are
    measured once for many points.
    """
    center = stored.get("prior_center")
    scale = stored.get("prior_scale")
    if stored.version == 1:
        center, scale = _units_of_format_1(table)
    elif scale is None:
        center, scale = np.transpose([centre_and_spread(table, j) for j in range(len(table.names))])
    return Standardization(center, np.where(scale > 0, scale, 1.0), table.p, once)


def _decode_priors(stored: Stored) -> Priors:
    """Give `Priors` in which each field that the user stated is ``...``, as a placeholder.

    A result stores the names of the stated priors, but not their distributions. Format 4 kept those
    names among the arguments, as the second of a pair.
    """
    names = stored.description.get("stated_priors", ())
    if stored.version == 4:
        _, names = stored.description.get("arguments", {}).get("priors", ("", ()))
    stated: dict[str, Any] = dict.fromkeys(names, ...)
    return Priors(**stated)


def _decode(regression: StoredRegression) -> tuple[Spec, Stored]:
    """Rebuild the `Spec`. Also give the stored arrays and settings that it was read from."""
    stored = Stored(
        constants=regression.constants,
        description=read_description(regression.constants),
        variables=regression.variables,
        sizes={**regression.constants.sizes, **regression.posterior.sizes},
    )
    if stored.version > FORMAT_VERSION:
        raise ValueError(
            f"idata: has format version {stored.version}. Upgrade pymc-lrgs to read it."
        )
    table = with_stored_forms(decode_table(regression.observed, stored), stored)
    effects = Effects.decode(stored)
    spec = Spec(
        table=table,
        population=Population.decode(stored),
        relation=decode_relation(stored, _decode_scaling(stored, table, effects.once)),
        scatter=Scatter.decode(stored),
        effects=effects,
        errors=Errors.decode(stored),
        selection=Selection.decode(stored, table),
        priors=_decode_priors(stored),
        arguments=decode_arguments(stored.description.get("arguments", {}), stored.version),
        dependence=stored.description.get("dependence"),
    )
    return spec, stored


def _has_diverged(idata: Result) -> bool:
    """Say whether any NUTS sampler diverged in more than _MANY_DIVERGENCES of its steps."""
    statistics = result_section(idata, "sample_stats") or {}
    # ZarrTrace puts the step's number before each name.
    names = [name for name in statistics if name.endswith("diverging")]
    return any(statistics[name].mean() > _MANY_DIVERGENCES for name in names)


def read_fit(
    idata: Result, draws: int | None = None, name: str | None = None, model: pm.Model | None = None
) -> Fit:
    """Read one regression from a result, with each chain thinned evenly to at most ``draws``.

    ``name`` chooses among several regressions in one result. ``model`` is the PyMC model, if the
    caller has it. This warns if a curve's quadrature was too coarse.
    """
    regression = locate(idata, name, dims_of)
    spec, stored = _decode(regression)
    posterior = regression.posterior
    length = posterior.sizes["draw"]
    if draws is not None and whole_number(draws, "draws", 1) < length:
        posterior = posterior.isel(draw=evenly(length, draws))
    # What pm.observe fixed counts as a constant, like what pm.do fixed.
    constants = regression.constants.assign(regression.observed.drop_vars("measured"))
    quadrature_errors = np.asarray(posterior.get("quadrature_error", 0.0))
    warn_if_coarse(quadrature_errors)
    return Fit(
        **vars(regression) | {"posterior": posterior, "constants": constants},
        spec=spec,
        parameters=stored.parameters,
        diverged=_has_diverged(idata),
        coarse=is_coarse(quadrature_errors),
        model=model,
    )
