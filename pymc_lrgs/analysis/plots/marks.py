"""Measured points with their errors and limits, at any sample size."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.dataset import Dataset, evenly
from .panels import DATA, LIMIT, make_logarithmic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many points a density or a sample replaces them, and only some keep their errors.
_MOST_POINTS, _MOST_ERRORS, _MOST_ELLIPSES = 2500, 300, 80
_VISIBLE_CORRELATION = 0.1
# Under log=, a value below this many of its errors has no place, and its bound is shown.
_FAINT, _BOUND = 0.5, 2.0


@dataclass(frozen=True, eq=False)
class Marks:
    """In the units of the fit. The last axis is across, then up."""

    points: np.ndarray  # (n, 2); NaN for one that cannot be placed
    cov: np.ndarray  # (n, 2, 2)
    below: np.ndarray  # (n, 2): the lengths of the bars
    above: np.ndarray
    sides: np.ndarray  # (n, 2): 1 for an upper limit and -1 for a lower one
    faint: np.ndarray  # (n, 2)
    log: tuple[bool, bool] = (False, False)  # of the axes

    def rows(self, index: np.ndarray) -> "Marks":
        return replace(self, **{k: v[index] for k, v in vars(self).items() if k != "log"})

    def shown(self, places: np.ndarray) -> np.ndarray:
        return np.where(self.log, 10.0 ** (places * self.log), places)


def _own_bars(dataset: Dataset, j: int) -> tuple[np.ndarray, ...]:
    """Each value's place, the lengths of its bar, and whether it is too faint for one."""
    value, (minus, plus) = dataset.table[:, j], dataset.error_bars(j)
    if not dataset.log[j]:
        return value, minus, plus, np.zeros(dataset.n, bool)
    faint = (value < _FAINT * plus) & (dataset.limits[:, j] == 0)
    value = np.where(faint, value.clip(0) + _BOUND * plus, value)
    return (
        np.log10(value),
        -np.log10((1 - minus / value).clip(1e-10)),
        np.log10(1 + plus / value),
        faint,
    )


def marks_of(
    dataset: Dataset, columns: tuple[int, int], shifts: np.ndarray, gradients: np.ndarray
) -> Marks:
    """Two variables less ``shifts`` (n, 2), which depend on x through ``gradients`` (n, 2, p)."""
    places, below, above, faint = np.stack([_own_bars(dataset, j) for j in columns], axis=-1)
    weights = np.eye(len(dataset.names))[list(columns)] - np.pad(
        gradients, ((0, 0), (0, 0), (0, dataset.m))
    )
    cov = weights @ dataset.cov @ weights.swapaxes(1, 2)
    added = np.diagonal(cov, axis1=1, axis2=2) - dataset.errors[:, columns] ** 2
    below, above = (np.sqrt((side**2 + added).clip(0)) for side in (below, above))
    return Marks(places - shifts, cov, below, above, dataset.limits[:, columns], faint == 1)


def ellipses(centres: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Outlines (k, 61, 2) at 1 sigma, from centres (k, 2) and covariances (k, 2, 2)."""
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    phase = np.arccos(np.clip(cov[:, 0, 1] / (spread.prod(axis=1) + 1e-300), -1, 1))
    angle = np.linspace(0, 2 * np.pi, 61)
    unit = np.stack(np.broadcast_arrays(np.cos(angle), np.cos(angle + phase[:, None])), axis=-1)
    return centres[:, None] + spread[:, None] * unit


def _draw_errors(ax: "Axes", marks: Marks, color: Any, ellipses_too: bool) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    points, count = marks.points, len(marks.points)
    spread = np.sqrt(np.diagonal(marks.cov, axis1=1, axis2=2).clip(0))
    tilted = abs(marks.cov[:, 0, 1]) > _VISIBLE_CORRELATION * spread.prod(axis=1)
    tilted &= (spread > 0).all(axis=1) & np.isclose(marks.below, marks.above, 0.3, 0).all(axis=1)
    tilted &= ellipses_too and count <= _MOST_ELLIPSES
    # A huge error fades, so that it does not bury the points that say more.
    typical = np.array([np.median(own[own > 0]) if own.any() else 1.0 for own in spread.T])
    excess = (spread / (2 * typical)).max(axis=1).clip(1, 5)
    alpha = np.interp(count, [20, 200], [0.5, 0.25]) / excess
    lines = [(ellipses(points[tilted], marks.cov[tilted]), tilted)]
    for along in np.eye(2):
        own = ~tilted & (marks.above @ along > 0)
        bars = np.stack([points - marks.below * along, points + marks.above * along], 1)
        lines.append((bars[own], own))
    for paths, own in lines:
        if own.any():
            colors = to_rgba_array(color, alpha[own])
            ax.add_collection(
                LineCollection(list(marks.shown(paths)), colors=colors, linewidths=0.7, zorder=2),
                autolim=False,
            )
    reach = np.minimum(spread, 2 * typical)
    ax.update_datalim(marks.shown(np.vstack([points - reach, points + reach])))


def _draw_arrows(ax: "Axes", marks: Marks, sides: np.ndarray, style: dict[str, Any]) -> None:
    crowding = np.interp(len(sides), [30, 400], [1.0, 0.55])
    places = marks.shown(marks.points)
    ax.plot(*places.T, **style)
    inches: dict[str, Any] = {
        "units": "inches",
        "scale_units": "inches",
        "scale": 6 / crowding,
        "angles": "uv",
    }
    for direction in np.eye(2):
        if (marked := sides @ direction != 0).any():
            arrows = ax.quiver(
                *places[marked].T,
                *-(sides * direction)[marked].T,
                color=style["color"],
                width=0.009 * crowding,
                headwidth=6,
                zorder=2.2,
                **inches,
            )
            _follow_inversion(ax, arrows)


def _follow_inversion(ax: "Axes", arrows: Any) -> None:
    """An arrow points on the page, so it must turn when an axis is inverted, as for magnitudes."""
    steps = np.array([arrows.U, arrows.V])

    def turn(_: Any = None) -> None:
        signs = np.where([[ax.xaxis_inverted()], [ax.yaxis_inverted()]], -1, 1)
        arrows.set_UVC(*(steps * signs))

    turn()
    for event in ("xlim_changed", "ylim_changed"):
        ax.callbacks.connect(event, turn)


def _draw_density(ax: "Axes", marks: Marks, whole: float) -> None:
    from matplotlib.colors import LinearSegmentedColormap

    greys = LinearSegmentedColormap.from_list("greys", ["0.92", "0.5"])
    style: dict[str, Any] = {"cmap": greys, "linewidths": 0, "zorder": 1}
    for which, log in zip("xy", marks.log, strict=True):
        style[f"{which}scale"] = "log" if log else "linear"
    ax.hexbin(*marks.shown(marks.points).T, gridsize=70, bins="log", mincnt=1, **style)
    ax.plot([], [], "h", color="0.5", label=f"{whole:,.0f} points, with a few errors")
    _draw_errors(ax, marks.rows(evenly(len(marks.points), 25)), DATA, True)


def draw_marks(
    ax: "Axes",
    marks: Marks,
    color: Any = None,
    label: str | None = "measured",
    point_style: Mapping[str, Any] | None = None,
    share: float | None = None,
) -> None:
    """``share`` is how much of a whole sample these points are, if there are several sets."""
    marks = marks.rows(~np.isnan(marks.points).any(axis=1))
    whole = len(marks.points) / (share or 1)
    for which in compress("xy", marks.log):
        make_logarithmic(ax, which)
    bounded, note = marks.sides.any(axis=1) | marks.faint.any(axis=1), ""
    if whole > _MOST_POINTS and not (bounded.any() or color or point_style):
        _draw_density(ax, marks, whole)
        return
    if (step := int(np.ceil(whole / _MOST_POINTS))) > 1:
        # Limits and detections are thinned alike, or else the relation would look wrong.
        kept = np.concatenate([np.flatnonzero(own)[::step] for own in (bounded, ~bounded)])
        marks, bounded, note = marks.rows(kept), bounded[kept], f", 1 in {step}"
    size = np.interp(whole, [30, 200, 1500], [4, 3, 2])
    style: dict[str, Any] = {
        "marker": "o",
        "linestyle": "none",
        "markersize": size,
        "zorder": 3,
        "color": color or DATA,
    }
    style |= _normalised(point_style)
    if (found := marks.rows(~bounded)).points.size:
        some = whole > _MOST_ERRORS
        text = label and label + note + " (errors of some)" * (some and share is None and not note)
        own_style: dict[str, Any] = {"markeredgewidth": 0.7 * bool(point_style), "label": text}
        ax.plot(*found.shown(found.points).T, **own_style | style)
        most = max(1, round(80 * (share or 1))) if some else _MOST_ERRORS
        _draw_errors(
            ax, found.rows(evenly(len(found.points), most)), style["color"], whole <= _MOST_ELLIPSES
        )
    limited, named = marks.sides.any(axis=1), label is not None and share is None
    for own, text, fill in (
        (limited, "limits", "full"),
        (bounded & ~limited, rf"faint: {_BOUND:g}$\sigma$ bound", "none"),
    ):
        if own.any():
            look = style | {
                "color": color or LIMIT,
                "fillstyle": fill,
                "markeredgewidth": 0.6,
                "markersize": 0.8 * size,
            }
            look["label"] = text + note if named else None
            _draw_arrows(ax, marks.rows(own), (marks.sides + marks.faint)[own], look)


def _normalised(point_style: Mapping[str, Any] | None) -> dict[str, Any]:
    """With Matplotlib's short names written out."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return normalize_kwargs(dict(point_style or {}), Line2D)
