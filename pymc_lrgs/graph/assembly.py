"""Put a regression together: its data, relation, population and likelihood, in that order."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.curves import CurveForm
from ..data.options import report_misfit
from ..data.sample import Sample
from ..data.stored import PARAMETER_DIM, STORED_DIMS, description, pair_labels, stored_arrays
from ..data.units import Units, choose_units
from ..parameters import COMPONENTS, CURVE
from ..priors import Priors
from ..relations import POWER_NAMES, Curve, Curved
from .algebra import Tensor
from .curve_likelihood import AboutCurve
from .curved import add_curve, choose_form, curve_modes
from .likelihood import GivenTruth, Marginal
from .linear import (
    add_coefficients,
    add_outliers,
    add_scatter,
    check_enough_points,
    fixed_coefficients,
)
from .measurements import OnMeasurements
from .populations.base import PopulationPart
from .prior_record import record_priors
from .relation import add_relation, add_x_true
from .robust import find_modes
from .starting import estimate_start, outlier_floor, start_in_mode, units_of_core
from .term import law_of, parents_of
from .variables import Builder
from .vector_laws import Gamma, StandardNormal

_OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_offset", "outlier_floor")
_NUISANCES = ("shared_error", "limit_depth")


def _with_data(
    model: pm.Model,
    sample: Sample,
    units: Units,
    part: PopulationPart,
    form: CurveForm | None = None,
) -> Builder:
    build = Builder(model, units, part.gibbs_only)
    build.dimension("point", range(sample.n))
    named = {"variable": sample.names, "covariate": sample.covariates, "response": sample.responses}
    for dim, names in named.items():
        for each in (dim, f"{dim}_bis") * bool(names):
            build.dimension(each, names)
    if sample.m > 1:
        build.dimension("pair", pair_labels(sample.responses))
    if sample.modes:
        build.dimension("mode", sample.modes.labels)
    if sample.about.objects is not None:
        build.dimension("object", sample.about.objects.tolist())
    build.dimension("description", [description(sample, form.described() if form else None)])
    for name, value in (stored_arrays(sample) | {"described": np.ones(1, np.int8)}).items():
        (build.data if name == "error_cov" else build.record)(name, value, STORED_DIMS.get(name))
    return build


def _add_nuisances(build: Builder, sample: Sample, further_limits: np.ndarray) -> None:
    if sample.modes:
        build.parameter(StandardNormal, "shared_error", np.zeros(len(sample.modes.labels)))
    if count := int(further_limits.sum()):
        build.dimension("further_limit", range(count))
        build.parameter(Gamma, "limit_depth", np.full(count, 0.5), shape=1.0, rate=1.0)


def _add_likelihood(
    build: Builder,
    kind: type[OnMeasurements],
    sample: Sample,
    parents: tuple[str, ...],
    others: tuple[str, ...],
    **settings: Any,
) -> Tensor:
    """``others`` are the further variables that the true values depend on."""
    check_enough_points(build, sample)
    listed = [name for name in (*others, *parents) if not name.startswith("curve_input")]
    build.dimension(PARAMETER_DIM, listed)
    build.record("in_model", np.ones(len(listed), np.int8), (PARAMETER_DIM,))
    law = kind(
        name="measured",
        dims=("point", "variable"),
        start=sample.table,
        sample=sample,
        units=build.units,
        parents=(*parents, "error_cov"),
        records=dict(build.records),
        **settings,
    )
    measured = build.term(law, sample.table)
    measured.owner.op.check(measured, measured.owner.inputs[2:])
    report_misfit(law.options)
    return measured


def _population_settings(build: Builder, part: PopulationPart) -> dict[str, Any]:
    return {"sampler": part.sampler, "n_components": len(build.labels.get("component", [0]))}


def build_line(
    model: pm.Model,
    sample: Sample,
    part: PopulationPart,
    priors: Priors,
    outliers: bool,
    intercept: bool,
) -> None:
    fixed = fixed_coefficients(sample, priors, intercept)
    modes = find_modes(sample, intercept) if outliers else []
    core, units = units_of_core(sample, priors, modes)
    start, step = estimate_start(sample, units, fixed), np.ones(sample.m)
    floor = outlier_floor(core, units, start, modes) if outliers else np.zeros(sample.m)
    if starts := [start_in_mode(start, mode, units, floor) for mode in modes]:
        start, step = starts[0], floor / units.y_scale / 3
    build = _with_data(model, sample, units, part)
    add_coefficients(build, core, start, priors, intercept, step)
    scatter = add_scatter(build, start, priors)
    record_priors(build)
    part.add(build, start, priors)
    if outliers:
        add_outliers(build, start, floor)
    _add_nuisances(build, sample, sample.further_limits)
    parents = build.present(*COMPONENTS, "x_true", *_NUISANCES, "intercept", "slope", *_OUTLIERS)
    settings = _population_settings(build, part) | {"modes": tuple(s.line(units) for s in starts)}
    measured = _add_likelihood(
        build, Marginal, sample, parents + scatter, build.present("cluster"), **settings
    )

    def shares() -> Tensor:
        return law_of(measured).group_shares(pt.constant(sample.values), parents_of(measured))

    if outliers:
        build.derived("outlier_probability", shares()[:, 1].sum(axis=0), ("point",))
    part.add_derived(lambda: shares().sum(axis=1))


def build_curve(
    model: pm.Model,
    sample: Sample,
    part: PopulationPart,
    priors: Priors,
    outliers: bool,
    relation: Curved,
) -> None:
    modes = curve_modes(sample, relation) if outliers else []
    core, units = units_of_core(sample, priors, modes)
    start = estimate_start(sample, units, np.full((sample.m, 1 + sample.p), np.nan))
    form = choose_form(sample, core, units, relation)
    build = _with_data(model, sample, units, part, form)
    part.add(build, start, priors)
    if form.resolution is None:
        add_x_true(build, sample, start, part.sampler)
    # What trades off against a variable that NUTS must take is better off there too.
    build.conjugate = not (isinstance(relation, Curve) or sample.modes or form.resolution is None)
    form, start = add_curve(build, form, relation, core, start, priors)
    scatter = add_scatter(build, start, priors)
    record_priors(build)
    if outliers:
        add_outliers(build, start, outlier_floor(core, units, start, modes))
    _add_nuisances(build, sample, sample.responses_alone().further_limits)
    population, inputs = build.present(*COMPONENTS), getattr(form.function, "inputs", ())
    own = build.present(*CURVE, *inputs, *_NUISANCES, *_OUTLIERS) + scatter
    parents, others = (own + population, ()) if form.resolution else ((*own, "x_true"), population)
    followers = build.present("intercept", *POWER_NAMES, "slope_above")
    settings = _population_settings(build, part) | {"form": form, "followers": followers}
    measured = _add_likelihood(build, AboutCurve, sample, parents, others, **settings)
    for name, value in law_of(measured).reports(parents_of(measured)).items():
        build.derived(name, value, ("point",) * value.ndim)


def build_own_relation(
    model: pm.Model,
    sample: Sample,
    part: PopulationPart,
    priors: Priors,
    relation: Callable[[Any], Any],
) -> None:
    units = choose_units(sample, priors)
    start = estimate_start(sample, units, np.full((sample.m, 1 + sample.p), np.nan))
    build = _with_data(model, sample, units, part)
    part.add(build, start, priors)
    _add_nuisances(build, sample, sample.further_limits)
    add_relation(build, relation, sample, start, part.sampler)
    parents = build.present("x_true", "y_true", *_NUISANCES)
    _add_likelihood(build, GivenTruth, sample, parents, build.present(*COMPONENTS), rigid=True)
