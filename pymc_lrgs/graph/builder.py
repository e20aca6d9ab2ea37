"""``model``: from the user's arguments to a PyMC model."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.assemble import assemble
from ..data.checks import check_exact_repeats, check_for_process, check_sample
from ..data.columns import refuse_rows
from ..data.sample import Sample
from ..data.stored import PARAMETERS, stored_arrays
from ..data.units import Units, typical_errors
from ..populations import DirichletProcess, GaussianMixture, Population, Uniform
from ..priors import Priors
from ..selection import Threshold
from .likelihood import GivenTruth, Marginal
from .linear import add_coefficients, add_outliers, add_scatter, check_enough_points
from .population import add_mixture, add_process
from .prior_record import record_priors
from .relation import add_relation
from .robust import find_modes
from .starting import estimate_start, start_in_mode, units_of_core
from .term import Builder, law_of, parents_of
from .transforms import Above
from .vector_laws import Gamma, Parents

_LINEAR_PRIORS = ("intercept", "slope", "coefficients", "scatter", "scatter_corr")
_POPULATION = ("population_weight", "population_mean", "population_cov", "x_true")
_OUTLIERS = ("outlier_fraction", "outlier_scale", "outlier_floor")


def _check_types(**arguments: tuple[Any, Any, str]) -> None:
    for name, (value, kind, example) in arguments.items():
        if not isinstance(value, kind):
            raise TypeError(f"{name}: must be {example}, not {value!r}.")


def _refuse_combinations(
    sample: Sample,
    population: Population,
    priors: Priors,
    outliers: bool,
    intercept: bool,
    own: bool,
) -> None:
    """Whatever has no exact form is refused by name."""
    process = isinstance(population, DirichletProcess)
    exact = isinstance(population, DirichletProcess) and population.truncation is None
    flat, selection = isinstance(population, Uniform) and sample.p > 0, sample.cut is not None
    inside = "Put that in the relation itself."
    for conflict, first, second, remedy in (
        (process and not sample.p, "DirichletProcess", "x=None", "Leave population out."),
        (selection and exact, "selection", "the exact DirichletProcess", "Give it a truncation."),
        (selection and flat, "selection", "Uniform", "Use GaussianMixture."),
        (own and process, "relation", "DirichletProcess", "Use GaussianMixture."),
        (own and selection, "relation", "selection", "Its chance has no closed form there."),
        (own and not sample.p, "relation", "x=None", "Use a plain PyMC model."),
        (own and outliers, "relation", "outliers=True", "Give the relation Student-t scatter."),
        (own and not intercept, "relation", "intercept=False", inside),
        *(
            (own and getattr(priors, name) is not None, "relation", f"Priors({name}=...)", inside)
            for name in _LINEAR_PRIORS
        ),
    ):
        if conflict:
            raise ValueError(f"{first} cannot be combined with {second}. {remedy}")
    if flat:
        refuse_rows(
            sample.missing[:, : sample.p],
            "x",
            "Uniform cannot be combined with a missing covariate, as",
            "Use GaussianMixture.",
        )
    if process:
        check_for_process(sample)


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
        dims, start, transform = ("further_limit",), np.full(count, 0.5), Above((count,))
        build.term(
            Gamma(
                name="limit_depth", dims=dims, start=start, transform=transform, shape=1.0, rate=1.0
            )
        )


def _add_likelihood(
    build: Builder,
    sample: Sample,
    units: Units,
    scatter: tuple[str, ...],
    modes: tuple[Parents, ...],
) -> Any:
    """``scatter`` names the linear relation's scatter, and is empty under ``relation=``."""
    common: dict[str, Any] = {"name": "measured", "dims": ("point", "variable")}
    common.update(start=sample.values, sample=sample, units=units)
    parameters = build.present(*_POPULATION, "limit_depth")
    law: Marginal | GivenTruth
    if scatter:
        parameters += (*build.present("intercept", "slope", *_OUTLIERS), *scatter)
        count = len(build.model.coords.get("component", [0]))
        law = Marginal(
            **common, parents=(*parameters, "error_cov"), n_components=count, modes=modes
        )
        parameters += build.present("cluster")
    else:
        parents = build.present("x_true", "y_true", "limit_depth", "error_cov")
        law = GivenTruth(**common, parents=parents)
        parameters += ("y_true",)
    build.model.add_coord(PARAMETERS, parameters)
    build.data("in_model", np.ones(len(parameters), np.int8), (PARAMETERS,))
    return build.term(law, sample.values)


def _add_memberships(measured: Any, outliers: bool, truncated: bool) -> None:
    law = law_of(measured)
    joint = law.joint_with_groups(pt.constant(law.sample.values), parents_of(measured))
    share = pt.special.softmax(joint, axis=0)
    if outliers:
        pm.Deterministic("outlier_probability", share[1::2].sum(axis=0), dims="point")
        share = share[0::2] + share[1::2]
    if truncated:
        # Labels are integrated out, so this is the expected number of occupied clusters.
        pm.Deterministic("n_clusters", (1 - (1 - share).prod(axis=1)).sum())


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
        population=(population, Population, "GaussianMixture(K), DirichletProcess() or Uniform()"),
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
    _refuse_combinations(sample, population, priors, outliers, intercept, relation is not None)
    if relation is None:
        check_exact_repeats(sample, default_prior=priors.scatter is None)
    modes = find_modes(sample, bool(intercept)) if outliers else []
    core, units = units_of_core(sample, priors, modes)
    floor, start = typical_errors(core, units), estimate_start(sample, units, intercept)
    starts, step = [start_in_mode(start, mode, units, floor) for mode in modes], np.ones(sample.m)
    if modes:
        start, step = starts[0], np.hypot(modes[0].scatter, floor) / units.y_scale / 3
    process = isinstance(population, DirichletProcess)
    truncated = getattr(population, "truncation", None) is not None

    with pm.Model(coords=_coordinates(sample), model=None) as result:
        build = Builder(result, gibbs_only=process and not truncated)
        for name, (dims, value) in stored_arrays(sample).items():
            build.data(name, value, dims)
        scatter: tuple[str, ...] = ()
        if relation is None:
            add_coefficients(build, core, units, start, priors, bool(intercept), step)
            scatter = add_scatter(build, units, start, priors)
            record_priors(build, units)
        if isinstance(population, DirichletProcess):
            add_process(build, population, units, start, priors._preset == "default")
        elif isinstance(population, GaussianMixture) and sample.p:
            add_mixture(build, population, units, start, priors._preset == "default")
        if outliers:
            add_outliers(build, start, floor)
        _add_limit_depths(build, sample)
        check_enough_points(result, sample)

        if relation is not None:
            add_relation(build, relation, sample, units, start)
        measured = _add_likelihood(
            build, sample, units, scatter, tuple(s.line(units) for s in starts)
        )
        if outliers or truncated:
            _add_memberships(measured, outliers, truncated)
    return result
