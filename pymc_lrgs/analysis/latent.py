"""True values of the fitted points, and predictions for new ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Result
from ..capacity import check_trace
from ..data.dataset import Dataset
from ..data.standardization import Standardization, choose_standardization
from ..kernels.chain import TruthSampler
from ..kernels.problem import Problem
from ..likelihood.errors.mixture import error_mixture_of
from ..parameters import Values
from ..priors import Priors
from .at_nodes import AtNodes
from .fit import Fit, each_draw, read_fit
from .new_points import read_new_points
from .relation import relation_of

_X, _Y = ("point", "covariate"), ("point", "response")
# Grids that are shifted against each other, so that true values do not keep to a few nodes.
_PHASES = 16


def _draw_truth(
    rng: np.random.Generator, dataset: Dataset, scaling: Standardization, values: Values, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """True values (draw, n, d) and groups (draw, n), from a sweep with every parameter fixed."""
    components = values["population_mean"].shape[1] if "population_mean" in values else 1
    # Once the measurements are known, how they were selected says nothing more.
    uncut = replace(dataset, cut=None)
    kind = "process" if "x_true" in values else "given" if "population_mean" in values else "flat"
    sampler = TruthSampler(
        Problem(uncut, scaling, kind, components, "outlier_scale" in values), rng
    )
    truth, groups = np.empty((count, *dataset.values.shape)), np.empty((count, dataset.n), np.int32)
    for i, draw in enumerate(each_draw(values) if values else [{}] * count):
        sampler.load(draw)
        truth[i], groups[i] = sampler.draw()
    return truth, groups


def _in_table_units(dataset: Dataset, truth: np.ndarray) -> np.ndarray:
    """An exact value comes back to the last digit."""
    return np.where(dataset.exact, dataset.table, dataset.in_table_units(truth))


def _labels(dataset: Dataset, points: np.ndarray) -> dict[str, Any]:
    objects = dataset.metadata.objects
    return {"point": points, "object": ("point", points if objects is None else objects)}


def _about_line(fit: Fit, rng: np.random.Generator) -> tuple[np.ndarray, Values]:
    values = fit.line() | fit.others(
        "population", "outlier", "shared", "limit_depth", "cluster", "x_true"
    )
    # Any units of the right size serve, and a constant response has none of its own. But depths
    # beyond limits are in those of the fit.
    scatter = np.sqrt(np.diagonal(values["scatter_cov"][0]))
    scaling = choose_standardization(
        fit.dataset, Priors(y_scale=scatter if scatter.all() else None)
    )
    if "prior_scale" in fit.constants:
        scaling = replace(scaling, scale=fit.constants["prior_scale"].values)
    (truth, groups), members = _draw_truth(rng, fit.dataset, scaling, values, fit.count), {}
    if "outlier_scale" in values:
        groups, wide = np.divmod(groups, 2)
        members["outlier"] = wide == 1
    if "cluster" in values:
        members["cluster"] = np.array(values["cluster"])
    elif "population_mean" in values:
        members["component"] = groups
    return truth, members


def _about_curve(fit: Fit, rng: np.random.Generator) -> tuple[np.ndarray, Values]:
    relation, options = relation_of(fit), error_mixture_of(fit.dataset)
    assert relation.form is not None
    draws = each_draw(relation.values | fit.others("population", "shared", "limit_depth", "x_true"))
    truth = np.empty((fit.count, *fit.dataset.values.shape))
    wide = np.empty((fit.count, fit.dataset.n), bool)
    for phase in range(min(_PHASES, fit.count)):
        nodes = AtNodes(relation.form, fit.dataset, options, phase / _PHASES)
        for i in range(phase, fit.count, _PHASES):
            truth[i], wide[i] = nodes.draw_truth(rng, draws[i])
    return truth, {"outlier": wide} if "outlier_scale" in fit.parameters else {}


def true_values(
    idata: Result,
    *,
    draws: int | None = None,
    random_seed: Any = None,
    name: str | None = None,
    model: Any = None,
) -> xr.Dataset:
    """Draw each point's true values, one set for each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    draws : int, optional
        Use only this many draws of each chain, evenly spaced.
    random_seed : int or Generator, optional
        Fixes the result.
    name : str, optional
        Which regression, if the result has several.
    model : pymc.Model, optional
        The one that was sampled, if its relation is a `Curve`.

    Returns
    -------
    xarray.Dataset
        ``x_true`` (chain, draw, point, covariate) and ``y_true`` (chain, draw, point, response), in
        the table's units. The coordinate ``object`` names each point. Where they apply, also
        ``outlier`` and, for a line, ``component`` or ``cluster``, each (chain, draw, point).
        ``component`` indexes the same draw's ``population_mean``: the numbering changes from draw
        to draw.
    """
    fit, rng = read_fit(idata, draws, name, model), np.random.default_rng(random_seed)
    fit.require("covariate", "response")
    dataset, p = fit.dataset, fit.dataset.p
    check_trace(fit.count * dataset.n * (p + dataset.m + 1), "Pass draws=100, or fewer.")
    if fit.explicit:
        y = fit.draws_of("y_true").reshape(-1, dataset.n, dataset.m)
        truth, members = np.concatenate([fit.draws_of("x_true"), y], axis=-1), Values()
    else:
        truth, members = (_about_curve if fit.curve else _about_line)(fit, rng)
    truth = _in_table_units(dataset, truth)
    arrays: dict[str, Any] = {"x_true": (_X, truth[..., :p])} if p else {}
    arrays["y_true"] = (_Y, truth[..., p:])
    arrays |= {key: (("point",), values) for key, values in members.items()}
    return fit.labelled(arrays, **_labels(dataset, fit.points))


def predict(
    idata: Result,
    x: Any,
    x_err: Any = None,
    *,
    draws: int | None = None,
    random_seed: Any = None,
    name: str | None = None,
    model: Any = None,
) -> xr.Dataset:
    """Draw the mean relation, and the responses of new objects, at k values of the covariates.

    New objects come from the whole population, before any selection. The population of a covariate
    that the selection was given is that of the selected objects.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    x : float, Quantity, array_like of shape (k,) or (k, p), or table
        In the units of the fitted table. A table or mapping needs a column for each covariate, and
        a category is given by its name. None if p = 0.
    x_err : float, array_like, TwoSided or column name(s), optional
        Independent 1-sigma errors. A noisy x is shrunk towards the fitted population.
    draws : int, optional
        Use only this many draws of each chain, evenly spaced.
    random_seed : int or Generator, optional
        Fixes the result.
    name : str, optional
        Which regression, if the result has several.
    model : pymc.Model, optional
        The one that was sampled, if its relation is a function of your own.

    Returns
    -------
    xarray.Dataset
        ``x_true`` (chain, draw, point, covariate); ``y_mean`` (chain, draw, point, response), the
        relation at ``x_true``; and ``y_true``, which adds the intrinsic scatter to ``y_mean``. All
        are in the table's units, so under ``log=`` the relation is the median of ``y_true``.
    """
    fit, rng = read_fit(idata, draws, name, model), np.random.default_rng(random_seed)
    relation, dataset, p = relation_of(fit), fit.dataset, fit.dataset.p
    new = read_new_points(dataset, x, x_err)
    check_trace(fit.count * new.n * (p + 3 * dataset.m), "Pass draws=100, or fewer points.")
    x_true = np.tile(new.values, (fit.count, 1, 1))
    if new.cov.any():
        scaling = choose_standardization(dataset.without_responses(), Priors())
        x_true = _draw_truth(rng, new, scaling, fit.populations(), fit.count)[0]
    mean, y_true = (dataset.in_table_units(y, np.s_[p:]) for y in relation.draw(rng, x_true))
    arrays: dict[str, Any] = {"x_true": (_X, _in_table_units(new, x_true))} if p else {}
    arrays |= {"y_mean": (_Y, mean), "y_true": (_Y, y_true)}
    return fit.labelled(arrays, **_labels(new, np.arange(new.n)))
