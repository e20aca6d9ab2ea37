"""True values of the fitted points, and predictions for new ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Result
from ..capacity import check_trace
from ..data.assemble import read_variables
from ..data.columns import Reader, column_names, refuse_rows
from ..data.errors import read_sides
from ..data.sample import Sample
from ..data.stated import with_errors_as_stated
from ..data.units import Units, choose_units
from ..graph.predictive import scatter_by_width
from ..graph.vector_laws import draw_normal_rows
from ..kernels.chain import TruthSampler
from ..kernels.populations.base import Flat, Population
from ..kernels.populations.process import Process
from ..kernels.problem import Problem
from ..parameters import Values
from ..priors import Priors
from .fit import Fit, each_draw, read_fit

_X, _Y = ("point", "covariate"), ("point", "response")


def _units(sample: Sample, line: Values) -> Units:
    # Any units of the right size serve, and a constant response has none of its own.
    scatter = np.sqrt(np.diagonal(line["scatter_cov"][0]))
    if not scatter.all():
        return choose_units(sample, Priors())
    return choose_units(sample, Priors(y_scale=scatter))


def _draw_truth(
    rng: np.random.Generator, sample: Sample, units: Units, values: Values, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """True values (draw, n, d) and groups (draw, n), from a sweep with every parameter fixed."""
    components = values["population_mean"].shape[1] if "population_mean" in values else 1
    # Once the measurements are known, how they were selected says nothing more.
    uncut = replace(sample, cut=None)
    kind = Process if "x_true" in values else Population if "population_mean" in values else Flat
    sampler = TruthSampler(Problem(uncut, units, kind, components, "outlier_scale" in values), rng)
    truth, groups = np.empty((count, *sample.values.shape)), np.empty((count, sample.n), np.int32)
    for i, draw in enumerate(each_draw(values) if values else [{}] * count):
        sampler.load(draw)
        truth[i], groups[i] = sampler.draw()
    return truth, groups


def _in_table_units(sample: Sample, truth: np.ndarray) -> np.ndarray:
    """An exact value comes back to the last digit."""
    return np.where(sample.exact, sample.table, sample.in_table_units(truth))


def true_values(
    idata: Result, *, draws: int | None = None, random_seed: Any = None, name: str | None = None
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

    Returns
    -------
    xarray.Dataset
        ``x_true`` (chain, draw, point, covariate) and ``y_true`` (chain, draw, point, response).
        Where they apply, also ``component`` or ``cluster``, and ``outlier``, each (chain, draw,
        point). ``component`` indexes the same draw's ``population_mean``: the numbering changes
        from draw to draw. With ``relation=`` there is no membership.
    """
    fit = read_fit(idata, draws, name=name)
    fit.require_every_variable()
    n, p, m = fit.sample.n, fit.sample.p, fit.sample.m
    if not fit.linear:
        x, y = fit.draws_of("x_true"), fit.draws_of("y_true").reshape(-1, n, m)
        x, y = np.split(fit.sample.in_table_units(np.concatenate([x, y], axis=-1)), [p], axis=-1)
        return fit.dataset({"x_true": (_X, x), "y_true": (_Y, y)}, fit.points)
    count, rng = fit.count, np.random.default_rng(random_seed)
    check_trace(count * n * (p + m + 1), "Pass draws=100, or fewer.")
    values = fit.line() | fit.others(
        "population", "outlier", "shared", "limit_depth", "cluster", "x_true"
    )
    if (
        "limit_depth" in values
        and values["limit_depth"].shape[1] != fit.sample.further_limits.sum()
    ):
        raise ValueError("idata: rows with several limits need every point. Pass the whole result.")
    truth, groups = _draw_truth(rng, fit.sample, _units(fit.sample, values), values, count)
    truth = _in_table_units(fit.sample, truth)
    arrays: dict[str, Any] = {"x_true": (_X, truth[..., :p])} if p else {}
    arrays["y_true"] = (_Y, truth[..., p:])
    if "outlier_scale" in values:
        groups, wide = np.divmod(groups, 2)
        arrays["outlier"] = (("point",), wide == 1)
    if "cluster" in values:
        arrays["cluster"] = (("point",), np.array(values["cluster"]))
    elif "population_mean" in values:
        arrays["component"] = (("point",), groups)
    return fit.dataset(arrays, fit.points)


def _new_points(fit: Fit, x: Any, x_err: Any) -> Sample:
    names, p = fit.sample.covariates, fit.sample.p
    if not p:
        if x is not None or x_err is not None:
            raise ValueError("x: the fit has no covariates. Pass None.")
        return Sample(np.zeros((1, 0)), np.zeros((1, 0, 0)), np.zeros((1, 0), np.int8), (), ())
    # A table is read by name, so that the order of its columns cannot mislead.
    is_table = column_names(x) is not None
    reader = Reader(x if is_table else None)
    x = list(names) if is_table else [x] if np.ndim(x) == 0 and not np.iterable(x) else x
    numbers = read_variables(reader, x, "x")
    if numbers.array.shape[1] != p:
        raise ValueError(
            f"x: has {numbers.array.shape[1]} columns, and the fit has the covariates {names}. "
            f"Pass shape (k, {p}), or a table with those columns."
        )
    refuse_rows(np.isnan(numbers.array), "x", "missing value", "Give it, with a large x_err.")
    minus, plus, median = read_sides(
        reader, x_err, "x_err", numbers.units, np.ones(numbers.array.shape)
    )
    cov = ((minus + plus) / 2)[:, :, None] ** 2 * np.eye(p)
    table = Sample(numbers.array, cov, np.zeros(plus.shape, np.int8), names, ())
    return with_errors_as_stated(table, minus, plus, median, fit.sample.log[:p])


def predict(
    idata: Result,
    x: Any,
    x_err: Any = None,
    *,
    draws: int | None = None,
    random_seed: Any = None,
    name: str | None = None,
) -> xr.Dataset:
    """Draw the mean relation, and the responses of new objects, at k values of the covariates.

    New objects come from the whole population, before any selection. The population of a covariate
    that the selection was given is that of the selected objects.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    x : float, array_like of shape (k,) or (k, p), or table
        In the units of the fit. A table needs a column for each covariate. None if p = 0.
    x_err : float, array_like or column name(s), optional
        Independent 1-sigma errors. A noisy x is shrunk towards the fitted population.
    draws : int, optional
        Use only this many draws of each chain, evenly spaced.
    random_seed : int or Generator, optional
        Fixes the result.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    xarray.Dataset
        ``x_true`` (chain, draw, point, covariate); ``y_mean`` (chain, draw, point, response), the
        relation at ``x_true``; and ``y_true``, which adds the intrinsic scatter to ``y_mean``.
    """
    fit, rng = read_fit(idata, draws, name=name), np.random.default_rng(random_seed)
    line, new = fit.line(), _new_points(fit, x, x_err)
    count, p, m = fit.count, new.p, fit.sample.m
    check_trace(count * new.n * (p + 3 * m), "Pass draws=100, or fewer points.")
    x_true = np.tile(new.values, (count, 1, 1))
    if new.cov.any():
        units = _units(fit.sample, line)
        units = Units(units.x_center, units.x_scale, p)
        x_true = _draw_truth(rng, new, units, fit.populations(), count)[0]
    mean = line["intercept"][:, None] + x_true @ line["slope"].swapaxes(1, 2)
    noise = np.empty_like(mean)
    for i, draw in enumerate(each_draw(line | fit.others("outlier"))):
        shares, offsets, covs = scatter_by_width(draw, m)
        wide = 0 if len(covs) == 1 else 1 * (rng.random(new.n) < shares[1])
        noise[i] = offsets[wide] + draw_normal_rows(rng, covs[wide], new.n)
    arrays: dict[str, Any] = {"x_true": (_X, _in_table_units(new, x_true))} if p else {}
    mean, y_true = (fit.sample.in_table_units(y, np.s_[p:]) for y in (mean, mean + noise))
    return fit.dataset({**arrays, "y_mean": (_Y, mean), "y_true": (_Y, y_true)}, np.arange(new.n))
