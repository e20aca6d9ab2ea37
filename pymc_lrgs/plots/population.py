"""The fitted population over the measured covariates."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from scipy.ndimage import gaussian_filter1d

from pymc_lrgs._compat import Result
from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.figures.lettering import legend_entry, lettered
from pymc_lrgs.fitted.figures.panels import (
    LIMIT,
    MODEL,
    Panels,
    add_legends,
    axes_to_return,
    grid,
    make_logarithmic,
)
from pymc_lrgs.fitted.fit import Fit, batches, read_fit, thinned
from pymc_lrgs.fitted.names import axis_title
from pymc_lrgs.fitted.relation import fitted_relation
from pymc_lrgs.inputs.table import Dataset, evenly
from pymc_lrgs.likelihood.simulate import draw_measurements
from pymc_lrgs.parameters import BETWEEN_POINTS
from pymc_lrgs.parts.relations.forms import LinearRelation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_ROWS, _REPLICAS = 2000, 150


def _replicas(fit: Fit, dataset: Dataset, new_groups: bool) -> np.ndarray:
    """Simulate some points' measured covariates (replica, row, covariate), in the fit's units."""
    values = thinned(fit.population_draws() | fit.draws_by_prefix(*BETWEEN_POINTS), _REPLICAS)
    rng = np.random.default_rng(0)
    if new_groups:
        values["group_effect"] = rng.normal(size=values["group_effect"].shape)
    if "selection_response" in fit.constants:
        fit.require("response")
        fitted = fitted_relation(fit)
        values, relation = values | thinned(fitted.values, _REPLICAS), fitted.relation
    else:
        dataset = dataset.without_responses()
        relation = LinearRelation(fit.relation.scaling.of_covariates())
    dataset = dataset.rows(evenly(dataset.n, _MOST_ROWS))
    unselected, given, replicas = replace(dataset, selection=None), dataset.given, []
    for draw in batches(values):
        drawn = draw_measurements(rng, dataset, relation, draw)
        # The population of a given covariate is that of the selected objects already.
        if given:
            drawn[:, given] = draw_measurements(rng, unselected, relation, draw)[:, given]
        replicas.append(np.where(dataset.missing, np.nan, dataset.in_fit_units(drawn)))
    return np.array(replicas)[..., : dataset.p]


def _draw_panel(
    ax: "Axes", dataset: Dataset, replicas: np.ndarray, j: int, color: "ColorType"
) -> None:
    """Draw covariate j's histogram, with the density and the band of its simulated copies."""
    present, table = ~dataset.missing[:, j], dataset.table[:, j]
    values = dataset.in_fit_units(table, j)
    shown = present & ((table > 0) | ~dataset.log[j])
    count = int(np.clip(2 * shown.sum() ** 0.4, 5, 120))
    low, step = values[shown].min(), np.ptp(values[shown]) / count * (1 + 1e-9)
    edges = low + step * np.arange(-2, count + 3)
    at = dataset.in_table_units(edges, j)
    measured = "measured" + ", one for each group" * (j in dataset.once)
    for rows, style in (
        (dataset.detected[:, j], {"fill": True, "color": "0.8", "label": measured}),
        (dataset.limits[:, j] != 0, {"color": LIMIT, "label": "limits"}),
    ):
        if rows.any():
            ax.stairs(np.histogram(values[rows], edges)[0] / present.sum() / step, at, **style)
    replicas = replicas[:, ~np.isnan(replicas[0])]
    bars = [np.histogram(each, edges)[0] / len(each) / step for each in replicas]
    lower, upper = np.quantile(bars, ONE_SIGMA, axis=0)
    fine = np.linspace(edges[0], edges[-1], 8 * len(edges))
    curve = np.histogram(replicas, fine)[0] / replicas.size / (fine[1] - fine[0])
    folded = "errors and selection" if j in dataset.unconditioned else "errors"
    middles = dataset.in_table_units((fine[1:] + fine[:-1]) / 2, j)
    ax.plot(middles, gaussian_filter1d(curve, 3), color=color, label=f"fitted, with {folded}")
    band: dict[str, Any] = {"color": color, "alpha": 0.2, "linewidth": 0, "fill": True}
    ax.stairs(upper, at, baseline=lower, label=legend_entry("68% of simulated samples"), **band)
    ax.set_xlabel(lettered(axis_title(dataset, j)))
    ax.set_ylabel("density" + " per dex" * int(dataset.log[j]))
    ax.set_ylim(0, None)
    if dataset.log[j]:
        make_logarithmic(ax, "x")


def plot_population(
    idata: Result,
    ax: "Panels | None" = None,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
    color: "ColorType" = MODEL,
) -> Panels:
    """Plot the fitted population, with the errors folded in, over the measured covariates.

    Any selection, shared errors and groups' fitted means are folded in too. Where the curve misses
    the histogram, the population is too simple, which can bias the slope: use more components, or
    `DirichletProcess`. A covariate that is measured once counts once for each group, and is set
    against the fitted distribution of the groups.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit.
    ax : Axes or array of Axes of shape (p,), optional
        One for each covariate that is not a category.
    name : str, optional
        Which regression, if the result has several.
    model : pymc.Model, optional
        The one that was sampled, if it has a `Curve` and a selection.
    color : Matplotlib colour
        Of the fitted population.

    Returns
    -------
    Axes, or an array of them of shape (p,)
    """
    fit = read_fit(idata, 100, name, model)
    dataset = fit.dataset
    if not (columns := dataset.numeric if fit.population_draws() else list(dataset.once)):
        raise ValueError(
            "idata: with Uniform(), or no numeric covariate, there is no population to plot."
        )
    axes, tables = grid(ax, 1, len(columns))[0], {False: dataset}
    if dataset.groups and dataset.once:
        tables[True] = dataset.rows(np.unique(dataset.groups.codes, return_index=True)[1])
    replicas = {once: _replicas(fit, table, once) for once, table in tables.items()}
    for j, panel in zip(columns, axes, strict=True):
        once = j in dataset.once
        _draw_panel(panel, tables[once], replicas[once][..., j], j, color)
    add_legends(axes)
    return axes_to_return(ax, axes)
