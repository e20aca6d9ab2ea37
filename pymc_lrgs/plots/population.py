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
from pymc_lrgs.fitted.fit import Fit, batches, thinned
from pymc_lrgs.fitted.names import axis_title
from pymc_lrgs.fitted.relation import fitted_relation
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.likelihood.line import LinearRelation
from pymc_lrgs.likelihood.simulate import draw_measurements
from pymc_lrgs.parameters import BETWEEN_POINTS
from pymc_lrgs.spec import Spec
from pymc_lrgs.storage import read_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_ROWS, _REPLICAS = 2000, 150


def _replicas(fit: Fit, spec: Spec, new_groups: bool) -> np.ndarray:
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
        spec = spec.without_responses()
        relation = LinearRelation(fit.relation.scaling.of_covariates())
    spec = spec.of_points(evenly(spec.table.n, _MOST_ROWS))
    unselected, given, replicas = replace(spec, selection=None), spec.given, []
    for draw in batches(values):
        drawn = draw_measurements(rng, spec, relation, draw)
        # The population of a given covariate is that of the selected objects already.
        if given:
            drawn[:, given] = draw_measurements(rng, unselected, relation, draw)[:, given]
        replicas.append(np.where(spec.table.missing, np.nan, spec.table.in_fit_units(drawn)))
    return np.array(replicas)[..., : spec.table.p]


def _draw_panel(ax: "Axes", spec: Spec, replicas: np.ndarray, j: int, color: "ColorType") -> None:
    """Draw covariate j's histogram, with the density and the band of its simulated copies."""
    present, table = ~spec.table.missing[:, j], spec.table.stated_values[:, j]
    values = spec.table.in_fit_units(table, j)
    shown = present & ((table > 0) | ~spec.table.log[j])
    count = int(np.clip(2 * shown.sum() ** 0.4, 5, 120))
    low, step = values[shown].min(), np.ptp(values[shown]) / count * (1 + 1e-9)
    edges = low + step * np.arange(-2, count + 3)
    at = spec.table.in_table_units(edges, j)
    measured = "measured" + ", one for each group" * (j in spec.effects.once)
    for rows, style in (
        (spec.table.detected[:, j], {"fill": True, "color": "0.8", "label": measured}),
        (spec.table.limits[:, j] != 0, {"color": LIMIT, "label": "limits"}),
    ):
        if rows.any():
            ax.stairs(np.histogram(values[rows], edges)[0] / present.sum() / step, at, **style)
    replicas = replicas[:, ~np.isnan(replicas[0])]
    bars = [np.histogram(each, edges)[0] / len(each) / step for each in replicas]
    lower, upper = np.quantile(bars, ONE_SIGMA, axis=0)
    fine = np.linspace(edges[0], edges[-1], 8 * len(edges))
    curve = np.histogram(replicas, fine)[0] / replicas.size / (fine[1] - fine[0])
    folded = "errors and selection" if j in spec.unconditioned else "errors"
    middles = spec.table.in_table_units((fine[1:] + fine[:-1]) / 2, j)
    ax.plot(middles, gaussian_filter1d(curve, 3), color=color, label=f"fitted, with {folded}")
    band: dict[str, Any] = {"color": color, "alpha": 0.2, "linewidth": 0, "fill": True}
    ax.stairs(upper, at, baseline=lower, label=legend_entry("68% of simulated samples"), **band)
    ax.set_xlabel(lettered(axis_title(spec.table, j)))
    ax.set_ylabel("density" + " per dex" * int(spec.table.log[j]))
    ax.set_ylim(0, None)
    if spec.table.log[j]:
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
    spec = fit.spec
    if not (columns := spec.table.numeric if fit.population_draws() else list(spec.effects.once)):
        raise ValueError(
            "idata: with Uniform(), or no numeric covariate, there is no population to plot."
        )
    axes, tables = grid(ax, 1, len(columns))[0], {False: spec}
    if spec.effects.groups and spec.effects.once:
        tables[True] = spec.of_points(np.unique(spec.effects.groups.codes, return_index=True)[1])
    replicas = {once: _replicas(fit, table, once) for once, table in tables.items()}
    for j, panel in zip(columns, axes, strict=True):
        once = j in spec.effects.once
        _draw_panel(panel, tables[once], replicas[once][..., j], j, color)
    add_legends(axes)
    return axes_to_return(ax, axes)
