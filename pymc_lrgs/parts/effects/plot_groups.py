"""Each group's own values, beside the spread that they are drawn from."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_lrgs._compat import Result
from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.figures.lettering import legend_entry, lettered
from pymc_lrgs.fitted.figures.panels import DATA, MODEL, Panels, add_legends, axes_to_return, grid
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import parameter_unit, title, with_unit
from pymc_lrgs.parts.effects.new_groups import group_draws
from pymc_lrgs.storage import read_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_LABELS, _MOST_SHOWN, _MOST_DRAWS = 60, 300, 1000
_ROW, _LEAST_ROW = 0.15, 0.11  # the heights of a labelled row, in inches


class _Panel(NamedTuple):
    """One quantity that differs between the groups."""

    title: str
    own: np.ndarray  # (draw, group)
    mean: float
    band: np.ndarray | None  # the ends of the central 68% of pooled groups


def _panels(fit: Fit, r: int) -> list[_Panel]:
    """List response r's offset, slopes and scatter, where they vary."""
    spec, groups, values = fit.spec, fit.spec.effects.groups, group_draws(fit, _MOST_DRAWS)
    assert groups is not None
    y, own = spec.table.responses[r], fit.effects.departures(values)
    reported, panels = fit.effects.reported(values, fit.relation.scaling.x_center), []

    def add(text: str, label: str, draws: np.ndarray, mean: float, *index: int) -> None:
        spread, band = (reported | values).get(f"{label.partition('[')[0]}_spread"), None
        if spread is not None:
            width = np.median(spread, axis=0)[index]
            steps = np.array([-width, width])
            in_logs = label.startswith("scatter")
            band = mean * np.exp(steps - width**2 / 2) if in_logs else mean + steps
        panels.append(_Panel(with_unit(text, parameter_unit(spec, label, True)), draws, mean, band))

    name = title(spec.table, y)
    if groups.intercept_varies:
        text = f"offset in {name}" + " at the data's centre" * bool(groups.slopes)
        # The error of the mean relation moves all offsets together, and would hide their own.
        common = own.height[..., r].mean(axis=1, keepdims=True)
        add(text, f"intercept[{y}]", own.height[..., r] - common + np.median(common), 0.0, r)
    for j in groups.slopes:
        # A curve has no one slope, so there the groups' slopes are what they add to it.
        x, slopes = spec.table.covariates[j], reported["group_slope"][..., r, j]
        mean = float(np.median(values["slope"][:, r, j])) if "slope" in values else 0.0
        text = "added " * ("slope" not in values) + f"slope of {name} on {title(spec.table, x)}"
        add(text, f"slope[{y}, {x}]", slopes, mean, r, j)
    if groups.scatters:
        mean = float(np.median(values["scatter_cov"][:, r, r]) ** 0.5)
        add(f"scatter of {name}", f"scatter[{y}]", reported["group_scatter"][..., r], mean, r)
    return panels


def _draw_panel(ax: "Axes", panel: _Panel, order: np.ndarray, color: "ColorType | None") -> None:
    """Draw the groups in this order, from the bottom up."""
    places = np.linspace(0, len(order) - 1, min(len(order), _MOST_SHOWN)).round().astype(int)
    quantiles = [ONE_SIGMA[0], 0.5, ONE_SIGMA[1]]
    lower, median, upper = np.quantile(panel.own[:, order[places]], quantiles, axis=0)
    size = float(np.interp(len(places), [20, _MOST_SHOWN], [4, 1.5]))
    some = f" ({len(places)} of {len(order):,})" * (len(places) < len(order))
    label = legend_entry(f"median, 68%{some}")
    ax.hlines(places, lower, upper, color=color or DATA, linewidth=size / 4, alpha=0.7, zorder=2)
    ax.plot(median, places, "o", color=color or DATA, markersize=size, label=label, zorder=3)
    ax.axvline(panel.mean, color=color or MODEL, linewidth=1.2, label="mean", zorder=1.5)
    if panel.band is not None:
        ax.axvspan(*panel.band, color=color or MODEL, alpha=0.13, linewidth=0, label="spread")
    margin = max(0.7, len(order) / 60)
    ax.set(xlabel=lettered(panel.title), ylim=(-margin, len(order) - 1 + margin))


def plot_groups(
    idata: Result,
    ax: "Panels | None" = None,
    *,
    color: "ColorType | None" = None,
    name: str | None = None,
) -> Panels:
    """Plot each group's offset from the mean relation, and its slopes and scatter if they vary.

    Each has its median and 68% interval. For pooled groups, a band shows one spread on each side
    of the mean. The groups are in the order of the first panel, and are named if the names fit.
    Pooling draws each group towards the mean, so the medians vary less than the spread. The
    offsets' intervals leave out the error that all of them share, so that groups can be compared.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of a fit with ``groups=``.
    ax : Axes or array of Axes of shape (m, k), optional
        A row for each response, and a column for each of the k quantities that vary.
    color : Matplotlib colour, optional
        Of both the groups and the band.
    name : str, optional
        Which regression, if the result has several.

    Returns
    -------
    Axes, or an array of them of shape (m, k)
    """
    fit = read_fit(idata, _MOST_DRAWS, name)
    if (groups := fit.spec.effects.groups) is None or not any(groups.parts[:2]):
        raise ValueError(
            "idata: no offset, slope or scatter varies between groups. Fit with groups=."
        )
    panels = [_panels(fit, r) for r in range(fit.spec.table.m)]
    order, axes = (
        np.argsort(np.median(panels[0][0].own, axis=0)),
        grid(ax, len(panels), len(panels[0])),
    )
    if ax is None and groups.count <= _MOST_LABELS:
        axes[0, 0].figure.set_figheight(len(axes) * max(1.2 + _ROW * groups.count, 2.6))
    for (r, k), panel in np.ndenumerate(axes):
        _draw_panel(panel, panels[r][k], order, color)
        height = panel.get_position().height * panel.figure.get_figheight()
        named = groups.count <= _MOST_LABELS and height >= _LEAST_ROW * groups.count
        rows = np.arange(groups.count * named)
        ticks = [lettered(protected(groups.labels[g])) for g in order[rows]]
        panel.set_yticks(rows, ticks, fontsize="small")
        panel.tick_params("y", labelleft=k == 0)
        if k == 0:
            count = f" ({groups.count:,}, sorted)" * (not named)
            panel.set_ylabel(lettered(protected(groups.name) + count))
    add_legends(axes)
    return axes_to_return(ax, axes)
