"""What the plots share: grids of axes, colours and legends."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from pymc_lrgs.fitted.figures.lettering import LEGEND_GUARD

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Panels: TypeAlias = "Axes | np.ndarray"
DATA, MODEL, LIMIT, ACCENT = "0.25", "#0b6fb8", "#c9640c", "#b3202c"
LEVELS = (0.683, 0.954)  # the probabilities within the two contours
_ABOVE_AXES = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
_COMPACT = {"columnspacing": 1.0, "handlelength": 1.4, "handletextpad": 0.5, "labelspacing": 0.2}
_MARKERS, _HOLLOW = "os^Dv<>PX*ph", ("none", "None", "w", "white")


class Style(NamedTuple):
    """What tells one category or group from the others."""

    color: "ColorType"
    marker: Any
    dashes: Any


def style_of(index: int, color: "ColorType | None", points: Mapping[str, Any]) -> Style:
    """Give a style that no other index has. Markers and dashes change once the colours run out.

    A marker among the user's properties of the ``points`` is the first, and a colour leaves only
    markers to tell them apart.
    """
    from matplotlib import rcParams
    from matplotlib.colors import to_rgba

    cycle = [color] if color else rcParams["axes.prop_cycle"].by_key().get("color", [DATA])
    colors = list({to_rgba(each): each for each in cycle}.values())
    turn, place = divmod(index, len(colors))
    dashes = (0, (4, 1.5) + (1, 1.5) * (turn - 1)) if turn else "-"
    first = points.get("marker", _MARKERS[0])
    markers = [first, *(each for each in _MARKERS if each != str(first))]
    hollow = points.get("fillstyle") == "none" or str(points.get("markerfacecolor")) in _HOLLOW
    seen = "markeredgecolor" if hollow else "markerfacecolor"
    shape = index if {"color", seen} & set(points) else turn
    return Style(colors[place], markers[shape] if shape < len(markers) else f"${shape}$", dashes)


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
    """Make an axis logarithmic, and label it throughout unless the user has set its ticks."""
    from matplotlib.ticker import NullFormatter

    from pymc_lrgs.fitted.figures.log_ticks import LogLabels, LogTicks

    axis = getattr(ax, f"{which}axis")
    if axis.get_scale() != "log":
        ax.set(**{f"{which}scale": "log"})
    if axis.isDefault_majloc and axis.isDefault_majfmt and axis.isDefault_minfmt:
        axis.set_major_locator(LogTicks())
        axis.set_major_formatter(LogLabels())
        axis.set_minor_formatter(NullFormatter())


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
            style: dict[str, Any] = {"fontsize": "small", "frameon": False, **_COMPACT}
            for text in ax.legend(ncols=count, **style, **_ABOVE_AXES).get_texts():
                text.set_text(text.get_text().removeprefix(LEGEND_GUARD))
