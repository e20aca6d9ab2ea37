"""``model``: from the user's arguments to a PyMC model."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.assemble import assemble
from ..data.checks import check_exact_repeats, check_sample
from ..data.sample import Sample
from ..data.stored import PARAMETER_DIM, stored_arrays
from ..data.units import typical_errors
from ..populations import GaussianMixture, Population
from ..priors import Priors
from ..selection import Threshold
from .algebra import Tensor
from .likelihood import GivenTruth, Marginal
from .linear import add_coefficients, add_outliers, add_scatter, check_enough_points
from .populations import POPULATIONS
from .populations.base import refuse_combination
from .prior_record import record_priors
from .relation import add_relation
from .reusable import ReusableModel
from .robust import find_modes
from .starting import estimate_start, start_in_mode, units_of_core
from .term import Builder, law_of, parents_of
from .vector_laws import Gamma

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


def _coordinates(sample: Sample) -> dict[str, Any]:
    coords: dict[str, Any] = {"point": range(sample.n)}
    named = {"variable": sample.names, "covariate": sample.covariates, "response": sample.responses}
    for dim, names in named.items():
        if names:
            coords[dim] = coords[f"{dim}_bis"] = names
    if sample.m > 1:
        coords["pair"] = [f"{a}, {b}" for a, b in combinations(sample.responses, 2)]
    return coords


def _add_limit_depths(build: Builder, sample: Sample) -> None:
    if count := int(sample.further_limits.sum()):
        build.model.add_coord("further_limit", range(count))
        build.parameter(Gamma, "limit_depth", np.full(count, 0.5), shape=1.0, rate=1.0)


def _add_likelihood(
    build: Builder, sample: Sample, scatter: tuple[str, ...], **settings: Any
) -> Tensor:
    """``scatter`` names the linear relation's scatter, and is empty under ``relation=``."""
    common: dict[str, Any] = {"name": "measured", "dims": ("point", "variable")}
    common.update(start=sample.values, sample=sample, units=build.units)
    parameters = build.present(*_POPULATION, "limit_depth")
    law: Marginal | GivenTruth
    if scatter:
        parameters += (*build.present("intercept", "slope", *_OUTLIERS), *scatter)
        count = len(build.model.coords.get("component", [0]))
        law = Marginal(**common, parents=(*parameters, "error_cov"), n_components=count, **settings)
        parameters += build.present("cluster")
    else:
        parents = build.present("x_true", "y_true", "limit_depth", "error_cov")
        law = GivenTruth(**common, parents=parents)
        parameters += ("y_true",)
    build.model.add_coord(PARAMETER_DIM, parameters)
    build.data("in_model", np.ones(len(parameters), np.int8), (PARAMETER_DIM,))
    return build.term(law, sample.values)


def _group_shares(measured: Tensor) -> Tensor:
    """Each point's chance of being in each group, as (component, width, point)."""
    law = law_of(measured)
    joint = law.joint_with_groups(pt.constant(law.sample.values), parents_of(measured))
    return pt.special.softmax(joint, axis=0).reshape((law.n_components, -1, joint.shape[-1]))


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
    x_err, y_err : float or array_like, optional
        1-sigma errors, of shape (n,) by point, (p,) or (m,) by column, or shaped like the
        values. None or 0 is exact.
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
    modes = find_modes(sample, bool(intercept)) if outliers else []
    core, units = units_of_core(sample, priors, modes)
    floor, start = typical_errors(core, units), estimate_start(sample, units, intercept)
    starts, step = [start_in_mode(start, mode, units, floor) for mode in modes], np.ones(sample.m)
    if modes:
        start, step = starts[0], np.hypot(modes[0].scatter, floor) / units.y_scale / 3

    with ReusableModel(coords=_coordinates(sample), model=None) as result:
        build = Builder(result, units, part.gibbs_only)
        for name, (dims, value) in stored_arrays(sample).items():
            build.data(name, value, dims)
        scatter: tuple[str, ...] = ()
        if relation is None:
            add_coefficients(build, core, units, start, priors, bool(intercept), step)
            scatter = add_scatter(build, units, start, priors)
            record_priors(build, units)
        part.add(build, start, priors._preset == "default")
        if outliers:
            width = np.sqrt(np.diag(start.scatter_cov) + floor**2) / units.y_scale
            add_outliers(
                build, start, floor, width if priors.y_scale is None else np.ones(sample.m)
            )
        _add_limit_depths(build, sample)
        check_enough_points(result, sample)

        if relation is not None:
            add_relation(build, relation, sample, start, part.sampler)
        lines = tuple(each.line(units) for each in starts)
        measured = _add_likelihood(build, sample, scatter, sampler=part.sampler, modes=lines)
        if outliers:
            wide = _group_shares(measured)[:, 1].sum(axis=0)
            pm.Deterministic("outlier_probability", wide, dims="point")
        part.add_derived(lambda: _group_shares(measured).sum(axis=1))
    if relation is None:
        result.own_names = frozenset(result.named_vars)
    return result
