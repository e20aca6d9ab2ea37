"""``model``: from the user's arguments to a PyMC model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.assemble import assemble
from ..data.checks import check_exact_repeats, check_sample
from ..data.options import report_misfit
from ..data.sample import Sample
from ..data.stored import PARAMETER_DIM, STORED_DIMS, pair_labels, stored_arrays
from ..populations import GaussianMixture, Population
from ..priors import Priors
from ..selection import Threshold
from .algebra import Tensor
from .likelihood import GivenTruth, Marginal
from .linear import (
    add_coefficients,
    add_outliers,
    add_scatter,
    check_enough_points,
    fixed_coefficients,
)
from .populations import POPULATIONS
from .populations.base import refuse_combination
from .prior_record import record_priors
from .relation import add_relation
from .reusable import ReusableModel
from .robust import find_modes
from .starting import estimate_start, outlier_floor, start_in_mode, units_of_core
from .term import law_of, parents_of
from .variables import Builder
from .vector_laws import Gamma, StandardNormal

_LINEAR_PRIORS = ("intercept", "slope", "coefficients", "scatter", "scatter_corr")
_POPULATION = ("population_weight", "population_mean", "population_cov", "x_true")
_OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_offset", "outlier_floor")


def _check_types(**arguments: tuple[Any, Any, str]) -> None:
    for name, (value, kind, example) in arguments.items():
        if not isinstance(value, kind):
            raise TypeError(f"{name}: must be {example}, not {value!r}.")


def _refuse_with_relation(sample: Sample, priors: Priors, outliers: bool, intercept: bool) -> None:
    inside = "Put that in the relation itself."
    for conflict, other, remedy in (
        (sample.cut, "selection", "Its chance has no closed form there."),
        (not sample.p, "x=None", "Use a plain PyMC model."),
        (outliers, "outliers=True", "Give the relation Student-t scatter."),
        (not intercept, "intercept=False", inside),
        *((getattr(priors, n) is not None, f"Priors({n}=...)", inside) for n in _LINEAR_PRIORS),
    ):
        refuse_combination(conflict, "relation", other, remedy)


def _add_data(build: Builder, sample: Sample) -> None:
    build.dimension("point", range(sample.n))
    named = {"variable": sample.names, "covariate": sample.covariates, "response": sample.responses}
    for dim, names in named.items():
        for each in (dim, f"{dim}_bis") * bool(names):
            build.dimension(each, names)
    if sample.m > 1:
        build.dimension("pair", pair_labels(sample.responses))
    if sample.modes:
        build.dimension("mode", sample.modes.labels)
    for name, value in stored_arrays(sample).items():
        (build.data if name == "error_cov" else build.record)(name, value, STORED_DIMS.get(name))


def _new_model(name: str | None) -> pm.Model:
    if name is None:
        return ReusableModel(model=None)
    if not isinstance(name, str) or not name or "/" in name or name.endswith(":"):
        raise ValueError(f"name: must be text with no '/' in it, such as 'spirals', not {name!r}.")
    result = pm.Model(name)
    if result.name_for("format_version") in result.root.named_vars:
        raise ValueError(
            f"name: the model already has a regression called {name!r}. Choose another."
        )
    return result


def _add_nuisances(build: Builder, sample: Sample) -> None:
    if sample.modes:
        build.parameter(StandardNormal, "shared_error", np.zeros(len(sample.modes.labels)))
    if count := int(sample.further_limits.sum()):
        build.dimension("further_limit", range(count))
        build.parameter(Gamma, "limit_depth", np.full(count, 0.5), shape=1.0, rate=1.0)


def _add_likelihood(
    build: Builder, sample: Sample, scatter: tuple[str, ...], **settings: Any
) -> Tensor:
    """``scatter`` names the linear relation's scatter, and is empty under ``relation=``."""
    parameters = build.present(*_POPULATION, "shared_error", "limit_depth")
    kind: type[Marginal | GivenTruth]
    if scatter:
        parameters += (*build.present("intercept", "slope", *_OUTLIERS), *scatter)
        count = len(build.labels.get("component", [0]))
        kind, settings = Marginal, {**settings, "n_components": count}
        parents = (*parameters, "error_cov")
        parameters += build.present("cluster")
    else:
        kind, settings = GivenTruth, {"rigid": True}
        parents = build.present("x_true", "y_true", "shared_error", "limit_depth", "error_cov")
        parameters += ("y_true",)
    build.dimension(PARAMETER_DIM, parameters)
    build.record("in_model", np.ones(len(parameters), np.int8), (PARAMETER_DIM,))
    law = kind(
        name="measured",
        dims=("point", "variable"),
        start=sample.table,
        sample=sample,
        units=build.units,
        parents=parents,
        records=dict(build.records),
        **settings,
    )
    measured = build.term(law, sample.table)
    report_misfit(law.options)
    measured.owner.op.check(measured, measured.owner.inputs[2:])
    return measured


def _group_shares(measured: Tensor) -> Tensor:
    """Each point's chance of being in each group, as (component, width, point)."""
    law = law_of(measured)
    return law.group_shares(pt.constant(law.sample.values), parents_of(measured))


def model(
    x: Any,
    y: Any,
    *,
    data: Any = None,
    x_err: Any = None,
    y_err: Any = None,
    corr: Any = None,
    xy_cov: Any = None,
    cov: Any = None,
    precision: Any = None,
    upper_limit: Any = None,
    lower_limit: Any = None,
    selection: Threshold | None = None,
    outliers: bool = False,
    population: Population = GaussianMixture(3),
    intercept: bool = True,
    priors: Priors = Priors(),
    relation: Callable[[Any], Any] | None = None,
    log: Any = None,
    x_upper_limit: Any = None,
    x_lower_limit: Any = None,
    shared: Any = None,
    name: str | None = None,
) -> pm.Model:
    """Build a regression with measurement errors on every variable and intrinsic scatter.

    There are n points, p covariates and m responses, and d = p + m.

    Parameters
    ----------
    x : array_like of shape (n,) or (n, p), column name(s), or None
        Measured covariates. None fits a mean and scatter alone. NaN or masked is missing.
    y : array_like of shape (n,) or (n, m), or column name(s)
        Measured responses. NaN or masked is missing.
    data : table, optional
        A pandas, Astropy or Polars table, a dict or a structured array. Any per-point argument
        may then be a column name, or a list with a name or a number for each column.
    x_err, y_err : float, array_like or TwoSided, optional
        1-sigma errors, of shape (n,) by point, (p,) or (m,) by column, or shaped like the
        values. None or 0 is exact. A list may have a `TwoSided` for some columns.
    corr : float, array_like or mapping, optional
        Correlations of those errors: a number or shape (n,) when d = 2; shape (d, d) or
        (n, d, d); or a mapping from a pair of names to a number, an array or a column.
    xy_cov : float or array_like of shape (n,), optional
        Instead of ``corr`` when d = 2: the covariance of the x and y errors.
    cov, precision : array_like of shape (d, d) or (n, d, d), optional
        Instead of the four above: the errors' covariance or its inverse, covariates first.
    upper_limit, lower_limit : array_like of bool, shaped like ``y``, optional
        True where the value in ``y`` is a limit on the measurement.
    selection : Threshold, optional
        The cut that the sample had to pass.
    outliers : bool
        Make the scatter a mixture of a core and a wider component.
    population : GaussianMixture, DirichletProcess or Uniform
        The distribution of the true covariates.
    intercept : bool
        False puts the line through the origin.
    priors : Priors
        The default is proper, weak and scaled to the data.
    relation : callable, optional
        Replaces the linear, Gaussian relation. It is called inside the model with ``x_true``, of
        shape (n, p), and returns the unnamed distribution of ``y_true``, of shape (n, m) or (n,).
    log : True, or name(s), optional
        Fit the base-10 logarithm of all variables, or of these. Their values, errors and limits
        stay in the table's units, and may be zero or negative. Coefficients are then in dex.
    x_upper_limit, x_lower_limit : array_like of bool, shaped like ``x``, optional
        True where the value in ``x`` is a limit on the measurement.
    shared : list of SharedError, optional
        Errors that points have in common.
    name : str, optional
        Join the enclosing ``pm.Model``, with variables and dimensions such as ``name::slope``.
        Without a name the model stands alone.

    Returns
    -------
    pymc.Model
        Sample it with ``pm.sample(step=LRGSGibbs())``, ``pymc_lrgs.sample()`` or ``pm.sample()``.
    """
    _check_types(
        population=(
            population,
            tuple(POPULATIONS),
            "GaussianMixture(K), DirichletProcess() or Uniform()",
        ),
        priors=(priors, Priors, "Priors(), Priors.lrgs() or Priors.linmix()"),
        outliers=(outliers, bool | np.bool_, "True or False"),
        intercept=(intercept, bool | np.bool_, "True or False"),
        relation=(relation, Callable | None, "a function of x_true"),
    )
    sample = assemble(
        x,
        y,
        data=data,
        x_err=x_err,
        y_err=y_err,
        corr=corr,
        xy_cov=xy_cov,
        cov=cov,
        precision=precision,
        upper_limit=upper_limit,
        lower_limit=lower_limit,
        selection=selection,
        log=log,
        x_upper_limit=x_upper_limit,
        x_lower_limit=x_lower_limit,
        shared=shared,
    )
    check_sample(sample)
    part = next(part for kind, part in POPULATIONS.items() if isinstance(population, kind))(
        population, sample
    )
    part.check(own_relation=relation is not None)
    if relation is None:
        check_exact_repeats(sample, default_prior=priors.scatter is None)
    else:
        _refuse_with_relation(sample, priors, outliers, intercept)
    fixed = fixed_coefficients(sample, priors, bool(intercept))
    modes = find_modes(sample, bool(intercept)) if outliers else []
    core, units = units_of_core(sample, priors, modes)
    start, step = estimate_start(sample, units, fixed), np.ones(sample.m)
    floor = outlier_floor(core, units, start, modes) if outliers else np.zeros(sample.m)
    if starts := [start_in_mode(start, mode, units, floor) for mode in modes]:
        start, step = starts[0], floor / units.y_scale / 3
    with _new_model(name) as result:
        build = Builder(result, units, part.gibbs_only)
        _add_data(build, sample)
        scatter: tuple[str, ...] = ()
        if relation is None:
            add_coefficients(build, core, start, priors, bool(intercept), step)
            scatter = add_scatter(build, start, priors)
            record_priors(build)
        part.add(build, start, priors._preset == "default")
        if outliers:
            add_outliers(build, start, floor)
        _add_nuisances(build, sample)
        check_enough_points(build, sample)
        if relation is not None:
            add_relation(build, relation, sample, start, part.sampler)
        lines = tuple(each.line(units) for each in starts)
        measured = _add_likelihood(build, sample, scatter, sampler=part.sampler, modes=lines)
        if outliers:
            build.derived("outlier_probability", _group_shares(measured)[:, 1].sum(0), ("point",))
        part.add_derived(lambda: _group_shares(measured).sum(axis=1))
    if relation is None and name is None:
        result.own_names = frozenset(result.named_vars)
    return result
