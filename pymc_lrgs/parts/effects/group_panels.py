"""The panels of `plot_groups`: a row for each group, in a panel for each quantity that varies.

The quantities are a group's *offset* (its relation less the mean relation, at the covariates'
centre), its slopes and its scatter. The *spread* is the fitted standard deviation between pooled
groups: of the offset, of a slope, or of the natural logarithm of the scatter. In a `Grouping`,
``slopes`` and ``scatters`` list those that vary.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.figures.lettering import legend_entry, lettered
from pymc_lrgs.fitted.figures.panels import Panels, grid
from pymc_lrgs.fitted.figures.styles import DATA, MODEL
from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import label_unit, title, with_unit
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.effects.new_groups import fitted_effects, group_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

# All of these were chosen by eye. Heights are in inches.
_MOST_NAMED = 60  # more names would not fit on a page
_MOST_SHOWN = 300  # more rows would merge
_ROW_HEIGHT = 0.15
_LEAST_ROW_HEIGHT = 0.11  # if the user's axes leave less for each row, the names are left out
_MARGINS_HEIGHT = 1.2
_LEAST_PANEL_HEIGHT = 2.6


class _Quantity(NamedTuple):
    """One quantity that differs between the groups."""

    title: str
    draws: np.ndarray  # (draw, group)
    mean: float  # the value for the mean relation, which is drawn as a vertical line
    band: np.ndarray | None  # the ends of the central 68% of pooled groups


def _normal_band(mean: float, spread: float | None) -> np.ndarray | None:
    return None if spread is None else mean + np.array([-spread, spread])


def _log_normal_band(mean: float, spread: float | None) -> np.ndarray | None:
    """Give the central 68% of a log-normal of this mean, whose log has the sd ``spread``.

    Its median is mean exp(-spread^2 / 2), so the ends are mean exp(+-spread - spread^2 / 2).
    """
    return None if spread is None else mean * np.exp(np.array([-spread, spread]) - spread**2 / 2)


def _median_spread(draws: Values, name: str, index: int | tuple[int, int]) -> float | None:
    """Give the median of one entry of a spread. Free groups have none."""
    return np.median(draws[name], axis=0)[index] if name in draws else None


def _quantities(fit: Fit, groups: Grouping, r: int, most_draws: int) -> list[_Quantity]:
    """List response r's offset, slopes and scatter, where they vary."""
    table = fit.table
    effects = fitted_effects(fit)
    parameters = group_draws(fit, most_draws)
    draws = effects.reported(parameters, fit.relation.scaling.x_center) | parameters
    y = table.responses[r]
    y_title = title(table, y)

    def titled(text: str, label: str) -> str:
        return with_unit(text, label_unit(fit, label, tex=True))

    quantities = []
    if groups.intercept_varies:
        where = " at the data's centre" if groups.slopes else ""
        text = titled(f"offset in {y_title}{where}", f"intercept[{y}]")
        # An error in the mean relation moves all offsets together, which would widen every
        # interval. So each draw's average over the groups is replaced by that average's median.
        heights = effects.on_relation(parameters).height[..., r]  # (draw, group)
        common = heights.mean(axis=1, keepdims=True)
        band = _normal_band(0.0, _median_spread(draws, "intercept_spread", r))
        quantities.append(_Quantity(text, heights - common + np.median(common), 0.0, band))
    for j in groups.slopes:
        x = table.covariates[j]
        text = f"slope of {y_title} on {title(table, x)}"
        if "slope" in parameters:
            mean = float(np.median(parameters["slope"][:, r, j]))
        else:
            # A curve has no single slope. ``group_slope`` is then what a group adds to the curve's.
            mean = 0.0
            text = f"added {text}"
        text = titled(text, f"slope[{y}, {x}]")
        band = _normal_band(mean, _median_spread(draws, "slope_spread", (r, j)))
        quantities.append(_Quantity(text, draws["group_slope"][..., r, j], mean, band))
    if groups.scatters:
        text = titled(f"scatter of {y_title}", f"scatter[{y}]")
        mean = float(np.median(parameters["scatter_cov"][:, r, r]) ** 0.5)
        band = _log_normal_band(mean, _median_spread(draws, "scatter_spread", r))
        quantities.append(_Quantity(text, draws["group_scatter"][..., r], mean, band))
    return quantities


def _draw_panel(
    ax: "Axes", quantity: _Quantity, order: np.ndarray, color: "ColorType | None"
) -> None:
    """Draw the groups in this order, from the bottom up."""
    count = len(order)
    rows = np.linspace(0, count - 1, min(count, _MOST_SHOWN)).round().astype(int)
    quantiles = [ONE_SIGMA[0], 0.5, ONE_SIGMA[1]]
    lower, median, upper = np.quantile(quantity.draws[:, order[rows]], quantiles, axis=0)
    size = float(np.interp(len(rows), [20, _MOST_SHOWN], [4, 1.5]))
    thinning = f" ({len(rows)} of {count:,})" if len(rows) < count else ""
    label = legend_entry(f"median, 68%{thinning}")
    ax.hlines(rows, lower, upper, color=color or DATA, linewidth=size / 4, alpha=0.7, zorder=2)
    ax.plot(median, rows, "o", color=color or DATA, markersize=size, label=label, zorder=3)

    ax.axvline(quantity.mean, color=color or MODEL, linewidth=1.2, label="mean", zorder=1.5)
    if quantity.band is not None:
        left, right = quantity.band
        ax.axvspan(left, right, color=color or MODEL, alpha=0.13, linewidth=0, label="spread")
    margin = max(0.7, count / 60)  # in rows
    ax.set(xlabel=lettered(quantity.title), ylim=(-margin, count - 1 + margin))


def _name_rows(ax: "Axes", groups: Grouping, order: np.ndarray, is_left: bool) -> None:
    """Name the groups along the vertical axis, if their names fit."""
    assert groups.name is not None
    height = ax.get_position().height * ax.figure.get_figheight()  # type: ignore[union-attr]
    names_fit = groups.count <= _MOST_NAMED and height >= _LEAST_ROW_HEIGHT * groups.count
    names = [lettered(protected(groups.labels[g])) for g in order] if names_fit else []
    ax.set_yticks(np.arange(len(names)), names, fontsize="small")
    ax.tick_params("y", labelleft=is_left)
    if is_left:
        note = "" if names_fit else f" ({groups.count:,}, sorted)"
        ax.set_ylabel(lettered(protected(groups.name) + note))


def draw_group_panels(
    fit: Fit, groups: Grouping, ax: "Panels | None", color: "ColorType | None", most_draws: int
) -> np.ndarray:
    """Draw all the panels, with the groups in the order of the first, and give their axes."""
    quantities = [_quantities(fit, groups, r, most_draws) for r in range(fit.table.m)]
    order = np.argsort(np.median(quantities[0][0].draws, axis=0))
    axes = grid(ax, len(quantities), len(quantities[0]))
    if ax is None and groups.count <= _MOST_NAMED:
        panel_height = max(_MARGINS_HEIGHT + _ROW_HEIGHT * groups.count, _LEAST_PANEL_HEIGHT)
        axes[0, 0].figure.set_figheight(len(axes) * panel_height)
    for (r, column), panel in np.ndenumerate(axes):
        _draw_panel(panel, quantities[r][column], order, color)
        _name_rows(panel, groups, order, is_left=column == 0)
    return axes
