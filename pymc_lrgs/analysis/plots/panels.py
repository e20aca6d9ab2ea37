"""What the plots share: grids of axes, and measured points at any sample size."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.sample import evenly

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DATA, MODEL, LIMIT, ACCENT = "0.25", "#0b6fb8", "#c9640c", "#b3202c"
# Beyond this many points a density replaces them, and only a sample keeps its errors.
_MOST_POINTS, _MOST_ERRORS, _MOST_ARROWS = 1500, 200, 150
_VISIBLE_CORRELATION = 0.1


def grid(ax: Any, rows: int, columns: int, size: tuple[float, float] = (4.2, 3.3)) -> Any:
    """The user's axes, or new ones, as a (rows, columns) array."""
    if ax is None:
        import matplotlib.pyplot as plt

        inches = (6.0, 4.5) if rows == columns == 1 else (size[0] * columns, size[1] * rows)
        return plt.subplots(rows, columns, figsize=inches, squeeze=False, layout="constrained")[1]
    axes = np.array(ax, dtype=object)
    if axes.size != rows * columns or (axes.ndim == 2 and axes.shape != (rows, columns)):
        raise ValueError(
            f"ax: this plot has {rows} by {columns} panels. Pass the axes of "
            f"plt.subplots({rows}, {columns}), or leave ax out."
        )
    return axes.reshape(rows, columns)


def handed_back(ax: Any, axes: np.ndarray) -> Any:
    return ax if ax is not None else axes.item() if axes.size == 1 else axes


def legend(ax: "Axes", spare: "Axes | None" = None) -> None:
    """In ``spare``, if there is an empty panel."""
    style: dict[str, Any] = {"fontsize": "small", "edgecolor": "none", "framealpha": 0.7}
    (spare or ax).legend(*ax.get_legend_handles_labels(), **style)


def ellipses(centres: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Outlines (k, 61, 2) at 1 sigma, from centres (k, 2) and covariances (k, 2, 2)."""
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    phase = np.arccos(np.clip(cov[:, 0, 1] / spread.prod(axis=1), -1, 1))
    angle = np.linspace(0, 2 * np.pi, 61)
    unit = np.stack(np.broadcast_arrays(np.cos(angle), np.cos(angle + phase[:, None])), axis=-1)
    return centres[:, None] + spread[:, None] * unit


def _draw_errors(ax: "Axes", points: np.ndarray, cov: np.ndarray, alpha: float) -> None:
    from matplotlib.collections import LineCollection

    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).clip(0))
    product = spread.prod(axis=1)
    tilted = (abs(cov[:, 0, 1]) > _VISIBLE_CORRELATION * product) & (product > 0)
    style: dict[str, Any] = {"color": DATA, "alpha": alpha, "linewidth": 0.7, "zorder": 2}
    before = ax.dataLim.frozen()
    if not tilted.all():
        x_err, y_err = spread[~tilted].T
        ax.errorbar(
            points[~tilted, 0], points[~tilted, 1], yerr=y_err, xerr=x_err, fmt="none", **style
        )
    if tilted.any():
        ax.add_collection(LineCollection(list(ellipses(points[tilted], cov[tilted])), **style))
    # A few huge errors should not squeeze the points into a corner.
    reach = np.minimum(spread, 2 * np.median(spread, axis=0))
    ax.dataLim.set(before)
    ax.update_datalim(np.vstack([points - reach, points + reach]))


def _draw_limits(ax: "Axes", points: np.ndarray, sides: np.ndarray) -> None:
    chosen = evenly(len(points), _MOST_ARROWS)
    label = "limits" if len(chosen) == len(points) else f"{len(chosen)} of {len(points):,} limits"
    points, sides = points[chosen], sides[chosen]
    ax.plot(*points.T, "o", color=LIMIT, markersize=3, label=label, zorder=3)
    inches: dict[str, Any] = {
        "units": "inches",
        "scale_units": "inches",
        "scale": 6,
        "width": 0.009,
    }
    for direction in np.eye(2):
        if (marked := sides @ direction != 0).any():
            steps = -(sides * direction)[marked]
            ax.quiver(*points[marked].T, *steps.T, color=LIMIT, headwidth=6, zorder=3, **inches)


def draw_points(ax: "Axes", points: np.ndarray, cov: np.ndarray, sides: np.ndarray) -> None:
    """``sides`` (n, 2) marks limits along each axis. A point with a gap has no place here."""
    present = ~np.isnan(points).any(axis=1)
    limited = sides.any(axis=1)
    shown, cov = points[present & ~limited], cov[present & ~limited]
    count = len(shown)
    if count > _MOST_POINTS:
        from matplotlib.colors import LinearSegmentedColormap

        greys = LinearSegmentedColormap.from_list("greys", ["0.92", "0.5"])
        ax.hexbin(*shown.T, gridsize=70, bins="log", mincnt=1, cmap=greys, linewidths=0, zorder=1)
        ax.plot([], [], "h", color="0.5", label=f"{count:,} points, with a few errors")
        chosen = evenly(count, 25)
    elif count:
        size = np.interp(count, [30, _MOST_ERRORS, _MOST_POINTS], [4, 2.5, 1.5])
        label = "measured" if count <= _MOST_ERRORS else "measured, with some errors"
        ax.plot(*shown.T, "o", color=DATA, markersize=size, markeredgewidth=0, label=label)
        chosen = evenly(count, _MOST_ERRORS if count <= _MOST_ERRORS else 60)
    if count:
        _draw_errors(ax, shown[chosen], cov[chosen], np.interp(len(chosen), [20, 200], [0.45, 0.2]))
    if (present & limited).any():
        _draw_limits(ax, points[present & limited], sides[present & limited])


def projected(values: np.ndarray, cov: np.ndarray, weights: np.ndarray) -> tuple[Any, Any]:
    """Two linear combinations (2, d) of the variables, and their errors. Gaps stay gaps."""
    gaps = np.isnan(values) @ (weights != 0).T
    return np.where(gaps, np.nan, np.nan_to_num(values) @ weights.T), weights @ cov @ weights.T
