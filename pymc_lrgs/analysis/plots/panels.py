"""What the plots share: grids of axes, colours and legends."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Panels: TypeAlias = "Axes | np.ndarray"
DATA, MODEL, LIMIT, ACCENT = "0.25", "#0b6fb8", "#c9640c", "#b3202c"
LEVELS = (0.683, 0.954)  # the probabilities within the two contours
_ABOVE_AXES = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
_COMPACT = {"columnspacing": 1.0, "handlelength": 1.4, "handletextpad": 0.5, "labelspacing": 0.2}
_MARKERS = "os^Dv<>PX*ph"


class Style(NamedTuple):
    """What tells one category or group from the others."""

    color: "ColorType"
    marker: Any
    dashes: Any


def style_of(index: int, color: "ColorType | None") -> Style:
    """Give a style that no other index has. Markers and dashes change once the colours run out."""
    from matplotlib import rcParams

    colors = [color] if color else rcParams["axes.prop_cycle"].by_key().get("color", [DATA])
    turn, place = divmod(index, len(colors))
    marker = _MARKERS[turn] if turn < len(_MARKERS) else f"${turn}$"
    dashes = (0, (4, 1.5) + (1, 1.5) * (turn - 1)) if turn else "-"
    return Style(colors[place], marker, dashes)


def grid(ax: "Panels | None", rows: int, columns: int, size: tuple = (4.4, 3.6)) -> np.ndarray:
    """Give the user's axes, or new ones of this size in inches, as a (rows, columns) array."""
    if ax is None:
        import matplotlib.pyplot as plt

        inches = (6.0, 4.7) if rows == columns == 1 else (size[0] * columns, size[1] * rows)
        return plt.subplots(rows, columns, figsize=inches, squeeze=False, layout="constrained")[1]
    axes = np.array(ax, dtype=object)
    if axes.size != rows * columns or (axes.ndim == 2 and axes.shape != (rows, columns)):
        raise ValueError(
            f"ax: this plot has {rows} by {columns} panels. Pass the axes of "
            f"plt.subplots({rows}, {columns}), or leave ax out."
        )
    return axes.reshape(rows, columns)


def make_logarithmic(ax: "Axes", which: str) -> None:
    from .log_ticks import LogLabels

    if getattr(ax, f"get_{which}scale")() != "log":
        ax.set(**{f"{which}scale": "log"})
        axis = getattr(ax, f"{which}axis")
        axis.set_major_formatter(LogLabels())
        axis.set_minor_formatter(LogLabels(minor_thresholds=(2, 2)))


def axes_to_return(ax: "Panels | None", axes: np.ndarray) -> Panels:
    return ax if ax is not None else axes.item() if axes.size == 1 else axes


def add_legends(axes: np.ndarray) -> None:
    """Put legends above the axes, where they hide nothing. Leave out repeats of the first."""
    first = None
    for ax in axes.flat:
        _, labels = ax.get_legend_handles_labels()
        if labels and labels != first:
            first = first or labels
            width = ax.get_position().width * ax.figure.get_figwidth()
            count = max(1, min(len(labels), int(width / (0.45 + 0.06 * max(map(len, labels))))))
            ax.legend(ncols=count, fontsize="small", frameon=False, **_ABOVE_AXES, **_COMPACT)
