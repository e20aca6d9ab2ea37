"""Read one regression back from a result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lrgs._compat import Result, group
from pymc_lrgs.capacity import whole_number
from pymc_lrgs.diagnostics import is_coarse, warn_if_coarse
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.locate import locate
from pymc_lrgs.format import FORMAT_VERSION, PARAMETER_DIM, read_description
from pymc_lrgs.inputs.error_form import ErrorForm, JointSums
from pymc_lrgs.inputs.metadata import Metadata
from pymc_lrgs.inputs.raw import with_error_forms
from pymc_lrgs.inputs.spread import centre_and_spread
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping
from pymc_lrgs.parts.effects.part import Effects
from pymc_lrgs.parts.effects.shared_basis import SharedBasis
from pymc_lrgs.parts.errors.forms import FORMS
from pymc_lrgs.parts.errors.part import Errors
from pymc_lrgs.parts.populations.description import DirichletProcess, GaussianMixture
from pymc_lrgs.parts.populations.part import (
    FlatPopulation,
    MixturePopulation,
    Population,
    ProcessPopulation,
)
from pymc_lrgs.parts.relations.stored import restore_relation
from pymc_lrgs.parts.scatter.part import Scatter
from pymc_lrgs.parts.selection.part import Selection
from pymc_lrgs.spec import Spec


def _restore_groupings(constant: xr.Dataset, described: dict[str, Any]) -> tuple[Grouping, ...]:
    found = []
    for place, own in enumerate(described.get("groupings", [])):
        labels = range(own["labels"]) if own["name"] is None else constant["group"].values
        lists = {name: tuple(own[name]) for name in ("scatters", "means", "once")}
        lists["coefficients"] = tuple(map(tuple, own["coefficients"]))
        codes = constant["group_code"].values[place].astype(np.int64)
        found.append(Grouping(**own | lists | {"codes": codes, "labels": tuple(map(str, labels))}))
    return tuple(found)


def _restore_shared(
    constant: xr.Dataset, described: dict[str, Any], groupings: tuple[Grouping, ...]
) -> SharedBasis:
    labels, own = tuple(map(str, constant["mode"].values)), constant.data_vars
    shifts = np.zeros((0, *constant["error_cov"].shape[:2]))
    shifts = own["shared_mode"].values if "shared_mode" in own else shifts
    shares = own["shared_share"].values if "shared_share" in own else None
    if "shared" not in described:
        return SharedBasis.of_dense(shifts, labels, shares)
    by_group = []
    for k, place in enumerate(described["shared"]["by"]):
        modes = np.full(groupings[place].count, -1)
        modes[groupings[place].codes] = own["shared_by_mode"].values[k]
        by_group.append(ErrorByGroup(place, modes, own["shared_by_shift"].values[k]))
    dense = own["shared_place"].values.astype(int) if len(shifts) else np.zeros(0, int)
    size_of, names = own["shared_size_of"].values.astype(int), tuple(described["shared"]["sizes"])
    runs = tuple(map(tuple, described["shared"].get("runs", ())))
    return SharedBasis(shifts, labels, shares, dense, tuple(by_group), size_of, names, runs)


def restore_spec(
    observed: xr.Dataset, constant: xr.Dataset, fitted: Sequence[str], n_components: int
) -> Spec:
    """Undo `stored_arrays`. The groups may lack some of the ``fitted`` variables."""
    if (version := constant["format_version"].item()) > FORMAT_VERSION:
        raise ValueError(f"idata: has format version {version}. Upgrade pymc-lrgs to read it.")
    values, names = observed["measured"].values, tuple(map(str, observed["variable"].values))
    n_fitted = int(constant["n_covariates"].item())
    p = len(set(names) & set(fitted[:n_fitted]))
    limits = np.zeros(values.shape, np.int8)
    for name, sides in (("x_limit_side", limits[:, :p]), ("limit_side", limits[:, p:])):
        sides[...] = constant[name].values if name in constant else 0
    selection = Selection.restored(constant, fitted, names)
    described, cov = read_description(constant), constant["error_cov"].values
    groupings = _restore_groupings(constant, described)
    basis = _restore_shared(constant, described, groupings) if "mode" in constant.dims else None
    texts = "categories", "units", "labels"
    metadata = Metadata(**{key: described.get(key, {}) for key in texts})
    if "object_row" in constant:
        metadata = replace(metadata, objects=constant["object"].values[observed["point"].values])
    table = _with_forms(Table(values, cov, limits, names[:p], names[p:], None, metadata), constant)
    effects = Effects(groupings, basis)
    parameters = tuple(map(str, constant[PARAMETER_DIM].values))
    scaling = _scaling(table, constant, effects.once)
    population: Population = FlatPopulation()
    if "cluster" in parameters:
        population = ProcessPopulation(DirichletProcess())
    elif "population_cov" in parameters:
        population = MixturePopulation(GaussianMixture(), n_components)
    elif "population_mean" in parameters:
        population = ProcessPopulation(DirichletProcess(truncation=max(n_components, 2)))
    return Spec(
        table=table,
        population=population,
        relation=restore_relation(described.get("curve"), scaling, parameters),
        scatter=Scatter("outlier_scale" in parameters),
        effects=effects,
        errors=Errors(tuple(n for n in ("error_scale", "x_scatter") if n in parameters)),
        selection=selection,
        arguments=described.get("arguments", {}),
    )


def _scaling(table: Table, constants: xr.Dataset, once: tuple[int, ...]) -> Standardization:
    """Give the standard units of the fit. If the result lacks them, any of the right size serve."""
    if "prior_scale" in constants:
        center, scale = constants["prior_center"].values, constants["prior_scale"].values
    else:
        estimates = [centre_and_spread(table, j) for j in range(len(table.names))]
        center, scale = np.transpose(estimates)
    return Standardization(center, np.where(scale > 0, scale, 1.0), table.p, once)


def _with_forms(table: Table, constant: xr.Dataset) -> Table:
    if "in_log" not in constant:
        return table
    names = table.names
    own = {str(n): a.values for n, a in constant.items() if str(n).startswith("error_")}
    forms = [_restore_form({n: a[..., j] for n, a in own.items()}) for j in range(len(names))]
    x_scatter = constant["added_scatter"].values if "added_scatter" in constant else None
    is_parameter, samples = "x_scatter" in constant[PARAMETER_DIM].values, None
    if "samples_weight" in constant:
        samples = JointSums(*(constant[f"samples_{name}"].values for name in JointSums._fields))
    log = constant["in_log"].values == 1
    return with_error_forms(table, forms, log, x_scatter, is_parameter, samples)


def _restore_form(stored: dict[str, np.ndarray]) -> ErrorForm:
    return next(filter(None, (form.restored(stored) for form in FORMS)))


def read_fit(
    idata: Result, draws: int | None = None, name: str | None = None, model: pm.Model | None = None
) -> Fit:
    """Read one regression from a result, with each chain thinned evenly to at most ``draws``."""
    stored = locate(idata, name)
    posterior, length = stored.posterior, stored.posterior.sizes["draw"]
    spec = restore_spec(
        stored.observed,
        stored.constants,
        stored.variables,
        {**stored.constants.sizes, **posterior.sizes}.get("component", 1),
    )
    if draws is not None and whole_number(draws, "draws", 1) < length:
        posterior = posterior.isel(draw=evenly(length, draws))
    constants = stored.constants.assign(stored.observed.drop_vars("measured"))
    parameters = tuple(map(str, constants[PARAMETER_DIM].values))
    errors = np.asarray(posterior.get("quadrature_error", 0.0))
    warn_if_coarse(errors)
    stats = group(idata, "sample_stats") or {}
    # ZarrTrace puts the step's number before each name.
    diverged = any(stats[key].mean() > 0.01 for key in stats if key.endswith("diverging"))
    return Fit(
        **vars(stored) | {"posterior": posterior, "constants": constants},
        spec=spec,
        parameters=parameters,
        diverged=diverged,
        coarse=is_coarse(errors),
        model=model,
    )
