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

_PARTS = (LinePart, Population, Scatter, Effects, Errors, Selection)
_MANY_DIVERGENCES = 0.01  # as a share of the NUTS steps. A few among thousands seldom matter


def dims_of(name: str, by_point: bool) -> tuple[str, ...]:
    """Name the dimensions of a variable or stored array, which ``sel`` may have dropped."""
    if name in TABLE_DIMS:
        return TABLE_DIMS[name]
    for part in _PARTS:
        if name in part.parameters:
            return part.parameters[name].dims
    known = (part.stored_dims(name, by_point) for part in _PARTS)
    return next((dims for dims in known if dims), ())


def _decode_scaling(stored: Stored, table: Table, once: tuple[int, ...]) -> Standardization:
    """Give the standard units of the fit. If the result lacks them, any of the right size serve."""
    center = stored.get("prior_center")
    scale = stored.get("prior_scale")
    if scale is None:
        center, scale = np.transpose([centre_and_spread(table, j) for j in range(len(table.names))])
    return Standardization(center, np.where(scale > 0, scale, 1.0), table.p, once)


def _decode_priors(stored: Stored) -> Priors:
    """Give priors with an ellipsis for each that was stated, since a result does not hold it."""
    names = stored.description.get("stated_priors", ())
    if stored.version == 4:
        _, names = stored.description.get("arguments", {}).get("priors", ("", ()))
    stated: dict[str, Any] = dict.fromkeys(names, ...)
    return Priors(**stated)


def _decode(regression: StoredRegression) -> tuple[Spec, Stored]:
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
    statistics = result_section(idata, "sample_stats") or {}
    # ZarrTrace puts the step's number before each name.
    names = [name for name in statistics if name.endswith("diverging")]
    return any(statistics[name].mean() > _MANY_DIVERGENCES for name in names)


def read_fit(
    idata: Result, draws: int | None = None, name: str | None = None, model: pm.Model | None = None
) -> Fit:
    """Read one regression from a result, with each chain thinned evenly to at most ``draws``."""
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
