"""Put a regression together: its data, relation, population and likelihood, in that order."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.dataset import Dataset
from ..data.standardization import Standardization, choose_standardization
from ..likelihood.algebra import Tensor
from ..likelihood.errors.mixture import report_misfit
from ..likelihood.pilot.robust import find_modes
from ..likelihood.relations.curve import CurveForm
from ..parameters import COMPONENTS, CURVE
from ..priors import Priors
from ..relations import POWER_NAMES, Curve, Curved
from ..stored import PARAMETER_DIM, STORED_DIMS, description, pair_labels, stored_arrays
from .builder import Builder
from .curve_likelihood import AboutCurve
from .distributions.base import distribution_of, parents_of
from .distributions.measurements import OnMeasurements
from .distributions.vectors import Gamma, StandardNormal
from .likelihood import GivenTruth, Marginal
from .populations.base import PopulationBuilder
from .priors.record import record_priors
from .relations.curve import add_curve, choose_form, curve_modes
from .relations.explicit import add_relation, add_x_true
from .relations.line import (
    add_coefficients,
    add_outliers,
    add_scatter,
    check_enough_points,
    fixed_coefficients,
)
from .starting import estimate_start, outlier_floor, start_in_mode, units_of_core

_OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_offset", "outlier_floor")
_NUISANCES = ("shared_error", "limit_depth")


def _with_data(
    model: pm.Model,
    dataset: Dataset,
    scaling: Standardization,
    part: PopulationBuilder,
    form: CurveForm | None = None,
) -> Builder:
    build = Builder(model, scaling, part.gibbs_only)
    build.dimension("point", range(dataset.n))
    named = {
        "variable": dataset.names,
        "covariate": dataset.covariates,
        "response": dataset.responses,
    }
    for dim, names in named.items():
        for each in (dim, f"{dim}_bis") * bool(names):
            build.dimension(each, names)
    if dataset.m > 1:
        build.dimension("pair", pair_labels(dataset.responses))
    if dataset.shared:
        build.dimension("mode", dataset.shared.labels)
    if dataset.metadata.objects is not None:
        build.dimension("object", dataset.metadata.objects.tolist())
    build.dimension("description", [description(dataset, form.described() if form else None)])
    for name, value in (stored_arrays(dataset) | {"described": np.ones(1, np.int8)}).items():
        (build.data if name == "error_cov" else build.record)(name, value, STORED_DIMS.get(name))
    return build


def _add_nuisances(build: Builder, dataset: Dataset, further_limits: np.ndarray) -> None:
    if dataset.shared:
        build.parameter(StandardNormal, "shared_error", np.zeros(len(dataset.shared.labels)))
    if count := int(further_limits.sum()):
        build.dimension("further_limit", range(count))
        build.parameter(Gamma, "limit_depth", np.full(count, 0.5), shape=1.0, rate=1.0)


def _add_likelihood(
    build: Builder,
    kind: type[OnMeasurements],
    dataset: Dataset,
    parents: tuple[str, ...],
    others: tuple[str, ...],
    **settings: Any,
) -> Tensor:
    """``others`` are the further variables that the true values depend on."""
    check_enough_points(build, dataset)
    listed = [name for name in (*others, *parents) if not name.startswith("curve_input")]
    build.dimension(PARAMETER_DIM, listed)
    build.record("in_model", np.ones(len(listed), np.int8), (PARAMETER_DIM,))
    dist = kind(
        name="measured",
        dims=("point", "variable"),
        start=dataset.table,
        dataset=dataset,
        scaling=build.scaling,
        parents=(*parents, "error_cov"),
        records=dict(build.records),
        **settings,
    )
    measured = build.term(dist, dataset.table)
    measured.owner.op.check(measured, measured.owner.inputs[2:])
    report_misfit(dist.options)
    return measured


def _population_settings(build: Builder, part: PopulationBuilder) -> dict[str, Any]:
    return {"sampler": part.sampler, "n_components": len(build.labels.get("component", [0]))}


def build_line(
    model: pm.Model,
    dataset: Dataset,
    part: PopulationBuilder,
    priors: Priors,
    outliers: bool,
    intercept: bool,
) -> None:
    fixed = fixed_coefficients(dataset, priors, intercept)
    modes = find_modes(dataset, intercept) if outliers else []
    core, scaling = units_of_core(dataset, priors, modes)
    start, step = estimate_start(dataset, scaling, fixed), np.ones(dataset.m)
    floor = outlier_floor(core, scaling, start, modes) if outliers else np.zeros(dataset.m)
    if starts := [start_in_mode(start, mode, scaling, floor) for mode in modes]:
        start, step = starts[0], floor / scaling.y_scale / 3
    build = _with_data(model, dataset, scaling, part)
    add_coefficients(build, core, start, priors, intercept, step)
    scatter = add_scatter(build, start, priors)
    record_priors(build)
    part.add(build, start, priors)
    if outliers:
        add_outliers(build, start, floor)
    _add_nuisances(build, dataset, dataset.further_limits)
    parents = build.present(*COMPONENTS, "x_true", *_NUISANCES, "intercept", "slope", *_OUTLIERS)
    settings = _population_settings(build, part) | {"modes": tuple(s.line(scaling) for s in starts)}
    measured = _add_likelihood(
        build, Marginal, dataset, parents + scatter, build.present("cluster"), **settings
    )

    def shares() -> Tensor:
        return distribution_of(measured).group_shares(
            pt.constant(dataset.values), parents_of(measured)
        )

    if outliers:
        build.derived("outlier_probability", shares()[:, 1].sum(axis=0), ("point",))
    part.add_derived(lambda: shares().sum(axis=1))


def build_curve(
    model: pm.Model,
    dataset: Dataset,
    part: PopulationBuilder,
    priors: Priors,
    outliers: bool,
    relation: Curved,
) -> None:
    modes = curve_modes(dataset, relation) if outliers else []
    core, scaling = units_of_core(dataset, priors, modes)
    start = estimate_start(dataset, scaling, np.full((dataset.m, 1 + dataset.p), np.nan))
    form = choose_form(dataset, core, scaling, relation)
    build = _with_data(model, dataset, scaling, part, form)
    part.add(build, start, priors)
    if form.resolution is None:
        add_x_true(build, dataset, start, part.sampler)
    # What trades off against a variable that NUTS must take is better off there too.
    build.conjugate = not (isinstance(relation, Curve) or dataset.shared or form.resolution is None)
    form, start = add_curve(build, form, relation, core, start, priors)
    scatter = add_scatter(build, start, priors)
    record_priors(build)
    if outliers:
        add_outliers(build, start, outlier_floor(core, scaling, start, modes))
    _add_nuisances(build, dataset, dataset.responses_alone().further_limits)
    population, inputs = build.present(*COMPONENTS), getattr(form.function, "inputs", ())
    own = build.present(*CURVE, *inputs, *_NUISANCES, *_OUTLIERS) + scatter
    parents, others = (own + population, ()) if form.resolution else ((*own, "x_true"), population)
    followers = build.present("intercept", *POWER_NAMES, "slope_above")
    settings = _population_settings(build, part) | {"form": form, "followers": followers}
    measured = _add_likelihood(build, AboutCurve, dataset, parents, others, **settings)
    for name, value in distribution_of(measured).reports(parents_of(measured)).items():
        build.derived(name, value, ("point",) * value.ndim)


def build_own_relation(
    model: pm.Model,
    dataset: Dataset,
    part: PopulationBuilder,
    priors: Priors,
    relation: Callable[[Any], Any],
) -> None:
    scaling = choose_standardization(dataset, priors)
    start = estimate_start(dataset, scaling, np.full((dataset.m, 1 + dataset.p), np.nan))
    build = _with_data(model, dataset, scaling, part)
    part.add(build, start, priors)
    _add_nuisances(build, dataset, dataset.further_limits)
    add_relation(build, relation, dataset, start, part.sampler)
    parents = build.present("x_true", "y_true", *_NUISANCES)
    _add_likelihood(build, GivenTruth, dataset, parents, build.present(*COMPONENTS), rigid=True)
