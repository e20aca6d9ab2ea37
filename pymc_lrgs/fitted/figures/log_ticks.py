"""The ticks and labels of a logarithmic axis. It is imported late, as Matplotlib is.

An axis runs from ``low`` to ``high``, and its ratio is high / low. The numbers were chosen by eye.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator

from pymc_lrgs.fitted.digits import with_power_of_ten

# Below this ratio the ticks are evenly spaced in value, by one of the steps times a power of ten.
_NEARLY_LINEAR = 3.0
_STEPS = (1, 2, 2.5, 4, 5, 10)
_MOST_INTERVALS = 7
# Otherwise the ticks are at digits x 10^k. An entry (ratio, digits) may be used on an axis whose
# ratio is smaller. For example, (200, (1, 2, 5)) gives 1, 2, 5, 10, 20, 50. The densest come first.
_LEADING_DIGITS = (
    (6, (1, 1.5, 2, 3, 4, 6, 8)),
    (10, (1, 1.5, 2, 3, 5, 7)),
    (10, (1, 2, 3, 5)),
    (200, (1, 2, 5)),
    (500, (1, 3)),
)
# From this ratio an axis always holds two powers of ten, so Matplotlib's own ticks will do.
_TWO_DECADES = 100
# Between these, numbers are short enough to write with no exponent.
_LEAST_DECIMAL = 1e-3
_MOST_DECIMAL = 1e5

# The room that labels take, in font sizes.
_LABEL_HEIGHT = 1.5
_CHARACTER_WIDTH = 0.65
_PADDING = 0.5
_PADDING_WITH_EXPONENT = 1.5
# Matplotlib's ``get_tick_space`` gives an axis's length in whole slots. A slot is 3 font sizes on
# the x axis, and 2 on the y axis.
_X_SLOT = 3
_Y_SLOT = 2


def _tick_text(value: float, low: float, high: float) -> str:
    """Write a tick as a decimal if the whole axis is in the decimal range, or else as 2e+06."""
    value = float(f"{value:.12g}")
    if low > _LEAST_DECIMAL and high < _MOST_DECIMAL:
        return f"{value:.12g}"
    return np.format_float_scientific(value, trim="-")


def _candidate_ticks(low: float, high: float) -> Iterator[np.ndarray]:
    """Give sets of ticks, from the most to the fewest."""
    if high < _NEARLY_LINEAR * low:
        for intervals in range(_MOST_INTERVALS, 1, -1):
            yield np.array(MaxNLocator(intervals, steps=_STEPS).tick_values(low, high))
        return
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    for largest_ratio, digits in _LEADING_DIGITS:
        if high < largest_ratio * low:
            yield np.outer(decades, digits).ravel()


class LogTicks(LogLocator):
    """Round values along the whole of an axis, however short, and as many as have room."""

    def _have_room(self, ticks: np.ndarray, low: float, high: float) -> bool:
        """Say whether the labels of the two closest ticks stay apart."""
        assert self.axis is not None
        if getattr(self.axis, "axis_name", "") == "x":
            characters = max(len(_tick_text(tick, low, high)) for tick in ticks)
            padding = _PADDING_WITH_EXPONENT if "e" in _tick_text(low, low, high) else _PADDING
            slots_needed = (_CHARACTER_WIDTH * characters + padding) / _X_SLOT
        else:
            slots_needed = _LABEL_HEIGHT / _Y_SLOT
        slots = self.axis.get_tick_space() + 1
        slots_between = slots * np.diff(np.log(ticks)).min() / np.log(high / low)
        return bool(slots_between >= slots_needed)

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        """Give Matplotlib the major ticks of an axis from vmin to vmax.

        1. Take the densest candidate set with two or more ticks on the axis, and room for them.
        2. If no set has room, and the axis spans under two decades, take the sparsest such set.
        3. Otherwise take Matplotlib's own ticks, at powers of ten.
        """
        low, high = sorted((vmin, vmax))
        if not 0 < low < high:
            return super().tick_values(vmin, vmax)
        fewest = None
        for candidates in _candidate_ticks(low, high):
            ticks = candidates[(candidates >= low) & (candidates <= high)]
            if len(ticks) < 2:
                continue
            if self._have_room(ticks, low, high):
                return ticks.tolist()
            fewest = ticks.tolist()
        if fewest and high < _TWO_DECADES * low:
            return fewest
        return super().tick_values(vmin, vmax)


class LogLabels(Formatter):
    """Decimal tick labels, since over a decade or two those such as 3 x 10^0 run together."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        """Give Matplotlib the label of the tick at x. Its index ``pos`` is not needed."""
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        text = _tick_text(x, low, high)
        if "e" not in text:
            return text
        tex = with_power_of_ten(text).replace(r" \times ", r"{\times}")
        return rf"$\mathdefault{{{tex}}}$"

    def format_data_short(self, value: float) -> str:
        """Give the text that an interactive window shows for the cursor's position."""
        return f"{value:g}"
