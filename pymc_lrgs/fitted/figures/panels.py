"""Grids of axes, their scales and their legends. Sizes are in inches, and were chosen by eye."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from pymc_lrgs.fitted.figures.lettering import LEGEND_GUARD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panels: TypeAlias = "Axes | np.ndarray"

_SINGLE_PANEL_SIZE = (6.0, 4.7)
_PANEL_SIZE = (4.4, 3.6)
# A legend's entry is about _SYMBOL_WIDTH + _CHARACTER_WIDTH * (number of characters) wide.
_SYMBOL_WIDTH = 0.45
_CHARACTER_WIDTH = 0.06


def grid(
    ax: "Panels | None", rows: int, columns: int, panel_size: tuple[float, float] = _PANEL_SIZE
) -> np.ndarray:
    """Give the user's axes, or new ones of this width and height, as a (rows, columns) array."""
    if ax is None:
        import matplotlib.pyplot as plt

        width, height = panel_size
        size = _SINGLE_PANEL_SIZE if rows == columns == 1 else (width * columns, height * rows)
        _, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
        return axes
    axes = np.array(ax, dtype=object)
    if axes.size != rows * columns or (axes.ndim == 2 and axes.shape != (rows, columns)):
        raise ValueError(
            f"ax: this plot has {rows} by {columns} panels. Pass the axes of "
            f"plt.subplots({rows}, {columns}), or leave ax out."
        )
    return axes.reshape(rows, columns)


def axes_to_return(ax: "Panels | None", axes: np.ndarray) -> Panels:
    """Give back what the user passed, or else the new axes. A single one is not in an array."""
    if ax is not None:
        return ax
    return axes.item() if axes.size == 1 else axes


def make_logarithmic(ax: "Axes", which: str) -> None:
    """Make axis "x" or "y" logarithmic. It gets `LogTicks`, unless the user has set its ticks."""
    from matplotlib.ticker import NullFormatter

    from pymc_lrgs.fitted.figures.log_ticks import LogLabels, LogTicks

    axis = getattr(ax, f"{which}axis")
    if axis.get_scale() != "log":
        ax.set(**{f"{which}scale": "log"})
    if axis.isDefault_majloc and axis.isDefault_majfmt and axis.isDefault_minfmt:
        axis.set_major_locator(LogTicks())
        axis.set_major_formatter(LogLabels())
        axis.set_minor_formatter(NullFormatter())


def _add_legend(ax: "Axes", labels: list[str]) -> None:
    """Put a legend above the axes, where it hides nothing, in as many columns as fit."""
    panel_width = ax.get_position().width * ax.figure.get_figwidth()  # type: ignore[union-attr]
    entry_width = _SYMBOL_WIDTH + _CHARACTER_WIDTH * max(len(label) for label in labels)
    legend = ax.legend(
        ncols=max(1, min(len(labels), int(panel_width / entry_width))),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        fontsize="small",
        frameon=False,
        columnspacing=1.0,
        handlelength=1.4,
        handletextpad=0.5,
        labelspacing=0.2,
    )
    # The guard is an invisible prefix, which kept Matplotlib from skipping a label such as "_a".
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(LEGEND_GUARD))


def add_legends(axes: np.ndarray) -> None:
    """Give each panel a legend, unless it would be the same as the first legend drawn."""
    first_labels = None
    for ax in axes.flat:
        _, labels = ax.get_legend_handles_labels()
        if labels and labels != first_labels:
            _add_legend(ax, labels)
            first_labels = first_labels or labels
