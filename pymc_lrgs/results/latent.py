"""True values of the fitted points, and predictions for new ones."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_lrgs._compat import RandomSeed, Result
from pymc_lrgs.capacity import check_trace
from pymc_lrgs.fitted.fit import Fit, WithDims, batches
from pymc_lrgs.fitted.population import population_in_groups, remedy_for_given, whole_population
from pymc_lrgs.fitted.relation import fitted_relation
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parameters import BETWEEN_POINTS, OF_ERRORS, Values
from pymc_lrgs.parts.effects.new_groups import departures, draw_departures
from pymc_lrgs.parts.errors.description import Errors
from pymc_lrgs.parts.errors.rows import error_mixture_of
from pymc_lrgs.results.new_points import read_new_groups, read_new_points
from pymc_lrgs.spec import Spec
from pymc_lrgs.storage import read_fit
from pymc_lrgs.waiting import reporting

_X, _Y = ("point", "covariate"), ("point", "response")
# Grids that are shifted against each other, so that true values do not keep to a few nodes.
_PHASES = 16
# With an error below this share of a covariate's spread, it hardly matters what it shrinks towards.
_SLIGHT_ERROR = 0.1


def _draw_truth(
    rng: np.random.Generator, spec: Spec, relation: Relation, values: Values, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw true values (draw, n, d), components (draw, n), and which points are outliers.

    Once the measurements are known, how they were selected says nothing more.
    """
    truth, mixture = np.empty((count, *spec.table.values.shape)), error_mixture_of(spec)
    component, outlier = np.empty(truth.shape[:2], np.int32), np.empty(truth.shape[:2], bool)
    for phase in range(min(_PHASES, count)):
        marginal = relation.marginal(mixture, spec, phase=phase / _PHASES)
        part = {n: a[phase::_PHASES] for n, a in (values | {"number": np.arange(count)}).items()}
        for batch in batches(part, marginal):
            at, drawn = batch["number"], marginal.draw_truth(rng, batch)
            truth[at], component[at], outlier[at] = drawn.values, drawn.component, drawn.outlier
    return truth, component, outlier


def _in_table_units(spec: Spec, truth: np.ndarray) -> np.ndarray:
    """Undo any logarithms. An exact value is copied, so that it comes back to the last digit."""
    return np.where(spec.exact, spec.table.stated_values, spec.table.in_table_units(truth))


def _labels(spec: Spec, points: np.ndarray) -> dict[str, object]:
    objects = spec.table.metadata.objects
    labels = {"point": points, "object": ("point", points if objects is None else objects)}
    if groups := spec.effects.groups:
        labels["group"] = ("point", np.array(groups.labels)[groups.codes])
    return labels


def _truth_of(fit: Fit, rng: np.random.Generator) -> tuple[np.ndarray, Values]:
    """Draw the true values in the units of the fit, and each point's discrete labels."""
    if fit.bare_function:
        y = fit.draws_of("y_true").reshape(fit.n_draws, fit.spec.table.n, fit.spec.table.m)
        return np.dstack([fit.draws_of("x_true"), y]), {}
    fitted, members = fitted_relation(fit), fit.draws_by_prefix("cluster")
    values = fit.draws_by_prefix("population", "limit_depth", "x_true", *BETWEEN_POINTS, *OF_ERRORS)
    values |= fitted.values
    truth, component, outlier = _draw_truth(rng, fit.spec, fitted.relation, values, fit.n_draws)
    if "outlier_scale" in values:
        members["outlier"] = outlier
    if "population_mean" in values and fit.relation.linear:
        members["component"] = component
    return truth, {name: np.array(array) for name, array in members.items()}


def _new_covariates(rng: np.random.Generator, fit: Fit, new: Spec) -> np.ndarray:
    """Draw the true covariates (draw, k, p) of new points, which may be in fitted groups."""
    x_true, groups = np.tile(new.table.values, (fit.n_draws, 1, 1)), new.effects.groups
    if new.per_point.table.cov.any():
        among, values = population_in_groups(fit, new) if groups else (new, whole_population(fit))
        if fit.spec.table.raw and fit.spec.table.raw.x_scatter.any():
            values["x_scatter"] = fit.draws_of("x_scatter")
        line = LinearRelation(replace(fit.relation.scaling.of_covariates(), once=()))
        x_true = _draw_truth(rng, among, line, values, fit.n_draws)[0]
    if groups and (once := list(groups.once)):
        # The group's one measurement is in the fit already, and must not count twice.
        fitted = fit.effects.true_once(fit.draws_by_prefix("group_"))[:, groups.codes]
        assert fit.spec.effects.groups is not None
        measured = fit.spec.table.values[fit.spec.effects.groups.first_rows[groups.codes]][:, once]
        is_own = np.isclose(new.table.values[:, once], measured, rtol=1e-6, atol=0)
        x_true[..., once] = np.where(
            new.exact[:, once] & ~is_own, new.table.values[:, once], fitted
        )
    return x_true


def _population_of(fit: Fit, new: Spec) -> str:
    """Name the objects towards which new points shrink, and warn if those are only the selected."""
    spec, errors = fit.spec, new.table.error_sd.max(axis=0) / fit.relation.scaling.x_scale
    if errors[spec.per_point_variables[: -spec.table.m]].any() and not fit.population_draws():
        return "uniform"
    if names := [spec.table.covariates[j] for j in spec.given if errors[j] > _SLIGHT_ERROR]:
        exact = [j for j in spec.given if not errors[j]]
        warnings.warn(
            f"x_err: the selection was given {names}, so a noisy value is shrunk towards the "
            "selected objects. That is biased for objects that faced no cut. "
            + remedy_for_given(fit, exact),
            stacklevel=4,
        )
    objects = "selected objects" if errors[spec.given].any() else "all objects"
    return f"{objects} of the group" if new.effects.groups else objects


@reporting("Drawing the true values")
def true_values(
    idata: Result,
    *,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    name: str | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Draw each point's true values, one set for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    draws, random_seed, name
        As for `predict`.
    model : pymc.Model, optional
        The one that was sampled, if its relation is a `Curve`.

    Returns
    -------
    xarray.Dataset
        ``x_true`` (chain, draw, point, covariate) and ``y_true`` (chain, draw, point, response), in
        the table's units. The coordinate ``object`` names each point, and ``group`` any group that
        it is in. Where they apply, also ``outlier`` and, for a line, ``component`` or ``cluster``,
        each (chain, draw, point). ``component`` indexes the same draw's ``population_mean``: the
        numbering changes from draw to draw.
    """
    fit, rng = read_fit(idata, draws, name, model), np.random.default_rng(random_seed)
    fit.require("covariate", "response")
    spec, p = fit.spec, fit.spec.table.p
    check_trace(fit.n_draws * spec.table.n * (p + spec.table.m + 1), "Pass draws=100, or fewer.")
    truth, members = _truth_of(fit, rng)
    truth = _in_table_units(spec, truth)
    arrays: WithDims = {"x_true": (_X, truth[..., :p])} if p else {}
    arrays["y_true"] = (_Y, truth[..., p:])
    arrays |= {key: (("point",), values) for key, values in members.items()}
    return fit.labelled(arrays, **_labels(spec, fit.observed["point"].values))


@reporting("Drawing predictions")
def predict(
    idata: Result,
    x: ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame | None,
    x_err: Errors | None = None,
    *,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    name: str | None = None,
    model: pm.Model | None = None,
    group: ArrayLike | str | None = None,
) -> xr.Dataset:
    """Draw the mean relation, and the responses of new objects, at k values of the covariates.

    The responses are those of all objects at the true x, and never face a cut. A noisy x is shrunk
    towards the population that ``attrs["population"]`` names:

    - "all objects": the fitted population, before any selection. An exact x also has this.
    - "selected objects": a noisy covariate is one that the selection was given, whose distribution
      is known only after the cut. The draws hold for objects that are spread in it as the table's
      are. You are warned if its error is over a tenth of that spread.
    - Either of those with " of the group", if ``group`` is given.
    - "uniform": the fit had ``Uniform()``, so nothing is shrunk.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    x : float, Quantity, array_like of shape (k,) or (k, p), or table
        In the units of the fitted table. A table or mapping needs a column for each covariate, and
        a category is given by its name. None if p = 0.
    x_err : float, array_like, TwoSided, Proportional or column name(s), optional
        Independent 1-sigma errors. A noisy x is shrunk towards the fitted population, with any
        ``x_scatter`` added to its error. Without errors, x is the true covariate.
    draws : int, optional
        Use only this many draws of each chain, evenly spaced.
    random_seed : int or Generator, optional
        Fixes the result.
    name : str, optional
        Which regression, if the result has several.
    model : pymc.Model, optional
        The one that was sampled, if its relation is a function of your own.
    group : label, array_like of shape (k,) or column name, optional
        The fitted group of all the points, or of each. They then follow its own relation and
        scatter, and a noisy x is shrunk towards its mean. A covariate that is measured once
        takes the group's fitted value, unless it is given another with no error. One x with
        several labels gives a point in each. Without ``group``, each point is in a new group of
        its own, which only pooled groups allow.

    Returns
    -------
    xarray.Dataset
        ``x_true`` (chain, draw, point, covariate); ``y_mean`` (chain, draw, point, response), the
        relation at ``x_true``; and ``y_true``, which adds the intrinsic scatter to ``y_mean``. All
        are in the table's units, so under ``log=`` the relation is the median of ``y_true``. For a
        new group, ``y_mean`` is the mean relation, and ``y_true`` also has the group's departure
        from it. Shared errors belong to measurements, and are in neither.
    """
    fit, rng = read_fit(idata, draws, name, model), np.random.default_rng(random_seed)
    relation, spec, p = fitted_relation(fit), fit.spec, fit.spec.table.p
    new = read_new_points(spec, x, x_err)
    if (codes := read_new_groups(spec, x, group, new.table.n)) is not None:
        assert spec.effects.groups is not None
        new = new if new.table.n == len(codes) else new.of_points(0 * codes)
        new = replace(
            new,
            effects=replace(new.effects, groupings=(replace(spec.effects.groups, codes=codes),)),
        )
    check_trace(
        fit.n_draws * new.table.n * (p + 3 * spec.table.m), "Pass draws=100, or fewer points."
    )
    own = draw_departures(rng, fit, new.table.n) if codes is None else departures(fit).of(codes)
    x_true = _new_covariates(rng, fit, new)
    mean, y_true = relation.means(x_true), relation.draw(rng, x_true, own)
    if codes is not None:
        mean = mean + own.offset_at(x_true - fit.relation.scaling.x_center)
    mean, y_true = (spec.table.in_table_units(y, np.s_[p:]) for y in (mean, y_true))
    # A group's own measurement gives way to its fitted value, even if it comes without an error.
    replaced = np.isin(range(p), new.effects.once) & (x_true != new.table.values)
    x_true = np.where(replaced, new.table.in_table_units(x_true), _in_table_units(new, x_true))
    arrays: WithDims = {"x_true": (_X, x_true)} if p else {}
    arrays |= {"y_mean": (_Y, mean), "y_true": (_Y, y_true)}
    found = fit.labelled(arrays, **_labels(new, np.arange(new.table.n)))
    return found.assign_attrs(population=_population_of(fit, new))
