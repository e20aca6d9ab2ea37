"""Measured points with their errors and limits, however many there are."""

from collections.abc import Mapping
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_lrgs.fitted.figures.lettering import legend_entry
from pymc_lrgs.fitted.figures.panels import DATA, LIMIT, Style, make_logarithmic, style_of
from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.inputs.table import Table, evenly

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.quiver import Quiver
    from matplotlib.typing import ColorType

# Beyond this many points a density or a subset replaces them, and only some keep their errors.
_MOST_POINTS, _MOST_ERRORS, _MOST_ELLIPSES = 2500, 300, 80
_VISIBLE_CORRELATION = 0.1
# Under log=, a value below this many of its errors has no place, and its bound is shown.
_FAINT, _BOUND = 0.5, 2.0


class Look(NamedTuple):
    """The arguments of `plot_fit` that say how one set of points is drawn."""

    color: "ColorType | None"
    label: str | None  # as markup
    point_style: Mapping[str, Any]  # by the properties' full names

    @classmethod
    def read(
        cls, color: "ColorType | None", label: str | None, point_style: Mapping[str, Any] | None
    ) -> "Look":
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        properties = normalize_kwargs(dict(point_style or {}), Line2D)
        return cls(color, None if label is None else protected(label), properties)

    def style(self, index: int) -> Style:
        return style_of(index, self.color, self.point_style)

    def styled(self, style: Style, label: str | None) -> "Look":
        """Give the look of one category or group."""
        plain = str(style.marker) == "o" and "marker" not in self.point_style
        marker = {} if plain else {"marker": style.marker}
        return Look(style.color, label, {**self.point_style, **marker})


class Marks(NamedTuple):
    """Points with their errors and limits, in the units of the fit. The last axis is (x, y)."""

    points: np.ndarray  # (n, 2); NaN for one that cannot be placed
    cov: np.ndarray  # (n, 2, 2)
    below: np.ndarray  # (n, 2): the lengths of the bars
    above: np.ndarray
    sides: np.ndarray  # (n, 2): 1 for an upper limit and -1 for a lower one
    faint: np.ndarray  # (n, 2): too faint for a logarithmic axis, so shown as a bound
    log: tuple[bool, bool] = (False, False)  # of the axes

    def rows(self, index: np.ndarray) -> "Marks":
        return self._replace(**{k: v[index] for k, v in self._asdict().items() if k != "log"})

    def shown(self, places: np.ndarray) -> np.ndarray:
        """Convert places to the values on the axes, which undoes any logarithms."""
        return np.where(self.log, 10.0 ** (places * self.log), places)


def _bars(table: Table, j: int) -> tuple[np.ndarray, ...]:
    """Give each value's place, the lengths of its bar, and whether it is too faint for one."""
    value, (minus, plus) = table.stated_values[:, j], table.error_bars(j)
    if not table.log[j]:
        return value, minus, plus, np.zeros(table.n, bool)
    faint = (value < _FAINT * plus) & (table.limits[:, j] == 0)
    value = np.where(faint, value.clip(0) + _BOUND * plus, value)
    below, above = -np.log10((1 - minus / value).clip(1e-10)), np.log10(1 + plus / value)
    return np.log10(value), below, above, faint


def marks_of(
    table: Table, columns: tuple[int, int], shifts: np.ndarray, gradients: np.ndarray
) -> Marks:
    """Mark two variables less ``shifts`` (n, 2), whose ``gradients`` (n, 2, p) add x's errors."""
    places, below, above, faint = np.stack([_bars(table, j) for j in columns], axis=-1)
    weights = np.tile(np.eye(len(table.names))[list(columns)], (table.n, 1, 1))
    weights[..., : table.p] -= gradients
    cov = weights @ table.cov @ weights.swapaxes(1, 2)
    added = np.diagonal(cov, axis1=1, axis2=2) - table.error_sd[:, columns] ** 2
    below, above = (np.sqrt((side**2 + added).clip(0)) for side in (below, above))
    return Marks(places - shifts, cov, below, above, table.limits[:, columns], faint == 1)


def ellipses(centres: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Give outlines (k, 61, 2) at 1 sigma, from centres (k, 2) and covariances (k, 2, 2)."""
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    phase = np.arccos(np.clip(cov[:, 0, 1] / (spread.prod(axis=1) + 1e-300), -1, 1))
    angle = np.linspace(0, 2 * np.pi, 61)
    unit = np.stack(np.broadcast_arrays(np.cos(angle), np.cos(angle + phase[:, None])), axis=-1)
    return centres[:, None] + spread[:, None] * unit


def _draw_errors(ax: "Axes", marks: Marks, color: "ColorType", ellipses_too: bool) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    points, count = marks.points, len(marks.points)
    spread = np.sqrt(np.diagonal(marks.cov, axis1=1, axis2=2).clip(0))
    tilted = abs(marks.cov[:, 0, 1]) > _VISIBLE_CORRELATION * spread.prod(axis=1)
    tilted &= (spread > 0).all(axis=1) & np.isclose(marks.below, marks.above, 0.3, 0).all(axis=1)
    tilted &= ellipses_too and count <= _MOST_ELLIPSES
    # A huge error fades, so that it does not bury the points that say more.
    typical = np.array([np.median(s[s > 0]) if s.any() else 1.0 for s in spread.T])
    excess = (spread / (2 * typical)).max(axis=1).clip(1, 5)
    alpha = np.interp(count, [20, 200], [0.5, 0.25]) / excess
    lines = [(ellipses(points[tilted], marks.cov[tilted]), tilted)]
    for along in np.eye(2):
        rows = ~tilted & (marks.above @ along > 0)
        bars = np.stack([points - marks.below * along, points + marks.above * along], 1)
        lines.append((bars[rows], rows))
    for paths, rows in lines:
        if rows.any():
            segments, colors = list(marks.shown(paths)), to_rgba_array(color, alpha[rows])
            collection = LineCollection(segments, colors=colors, linewidths=0.7, zorder=2)
            ax.add_collection(collection, autolim=False)
    reach = np.minimum(spread, 2 * typical)
    ax.update_datalim(marks.shown(np.vstack([points - reach, points + reach])))


def _draw_arrows(ax: "Axes", marks: Marks, style: dict[str, Any]) -> None:
    """Draw limits and faint values as markers, with arrows towards the values that they allow."""
    sides, places = marks.sides + marks.faint, marks.shown(marks.points)
    size = np.interp(len(sides), [30, 400], [1.0, 0.55])
    ax.plot(*places.T, **style)
    arrow = {"color": style["color"], "width": 0.009 * size, "headwidth": 6, "scale": 6 / size}
    arrow |= {"units": "inches", "scale_units": "inches", "angles": "uv", "zorder": 2.2}
    for direction in np.eye(2):
        if (marked := sides @ direction != 0).any():
            arrows = ax.quiver(*places[marked].T, *-(sides * direction)[marked].T, **arrow)
            _follow_inversion(ax, arrows)


def _follow_inversion(ax: "Axes", arrows: "Quiver") -> None:
    """Turn the arrows whenever an axis is inverted, as for magnitudes. Matplotlib does not."""
    steps = np.array([arrows.U, arrows.V])

    def turn(_: object = None) -> None:
        signs = np.where([[ax.xaxis_inverted()], [ax.yaxis_inverted()]], -1, 1)
        arrows.set_UVC(*(steps * signs))

    turn()
    for event in ("xlim_changed", "ylim_changed"):
        ax.callbacks.connect(event, turn)


def _draw_density(ax: "Axes", marks: Marks, total: float) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    greys = LinearSegmentedColormap.from_list("greys", ["0.92", "0.5"])
    xscale, yscale = ("log" if log else "linear" for log in marks.log)
    style: dict = {"cmap": greys, "linewidths": 0, "zorder": 1, "xscale": xscale, "yscale": yscale}
    ax.hexbin(*marks.shown(marks.points).T, gridsize=70, bins="log", mincnt=1, **style)
    for which in compress("xy", marks.log):
        make_logarithmic(ax, which)  # hexbin has put back Matplotlib's own ticks
    ax.plot([], [], "h", color="0.5", label=f"{total:,.0f} points, with a few errors")
    _draw_errors(ax, marks.rows(evenly(len(marks.points), 25)), DATA, True)


def draw_marks(ax: "Axes", marks: Marks, look: Look, share: float | None = None) -> None:
    """Draw points with their errors and limits. A category gives its ``share`` of the spec."""
    color, label, point_style = look
    marks = marks.rows(~np.isnan(marks.points).any(axis=1))
    total = len(marks.points) / (share or 1)
    for which in compress("xy", marks.log):
        make_logarithmic(ax, which)
    bounded, note = marks.sides.any(axis=1) | marks.faint.any(axis=1), ""
    if total > _MOST_POINTS and not (bounded.any() or color or point_style):
        _draw_density(ax, marks, total)
        return
    if (step := int(np.ceil(total / _MOST_POINTS))) > 1:
        # Limits and detections are thinned alike, or else the relation would look wrong.
        kept = np.concatenate([np.flatnonzero(rows)[::step] for rows in (bounded, ~bounded)])
        marks, bounded, note = marks.rows(kept), bounded[kept], f", 1 in {step}"
    size = np.interp(total, [30, 200, 1500], [4, 3, 2])
    style: dict[str, Any] = {"marker": "o", "markersize": size, "linestyle": "none", "zorder": 3}
    style |= {"color": color or DATA} | dict(point_style)
    if count := len((detected := marks.rows(~bounded)).points):
        some = bool(total > _MOST_ERRORS)
        text = label and label + note + " (errors of some)" * (some and share is None and not note)
        defaults: dict[str, Any] = {"markeredgewidth": 0.7 * bool(point_style)}
        defaults["label"] = legend_entry(text)
        ax.plot(*detected.shown(detected.points).T, **defaults | style)
        rows = evenly(count, max(1, round(80 * (share or 1))) if some else _MOST_ERRORS)
        _draw_errors(ax, detected.rows(rows), style["color"], total <= _MOST_ELLIPSES)
    limited, named = marks.sides.any(axis=1), label is not None and share is None
    style |= {"color": color or LIMIT, "markeredgewidth": 0.6, "markersize": 0.8 * size}
    for rows, text, fill in (
        (limited, "limits", "full"),
        (bounded & ~limited, rf"faint: {_BOUND:g}$\sigma$ bound", "none"),
    ):
        if rows.any():
            # A group that has no detections is named by its limits.
            entry = text + note if named else None if count else label
            style |= {"fillstyle": fill, "label": legend_entry(entry)}
            count += int(rows.sum())
            _draw_arrows(ax, marks.rows(rows), style)
