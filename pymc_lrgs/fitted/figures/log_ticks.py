"""The ticks and labels of a logarithmic axis. It is imported late, as Matplotlib is."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator

from pymc_lrgs.fitted.digits import with_power_of_ten

# The leading digits that are labelled, on an axis whose ends are within each ratio.
_LEADING = (
    (6, (1, 1.5, 2, 3, 4, 6, 8)),
    (10, (1, 1.5, 2, 3, 5, 7)),
    (10, (1, 2, 3, 5)),
    (200, (1, 2, 5)),
    (500, (1, 3)),
)
# Within this ratio the ticks are evenly spaced in value, by one of these steps.
_NEARLY_LINEAR, _STEPS = 3.0, (1, 2, 2.5, 4, 5, 10)


def _number(value: float, low: float, high: float) -> str:
    """Write a tick plainly if all on its axis can be, and otherwise with an exponent."""
    value = float(f"{value:.12g}")
    if low > 1e-3 and high < 1e5:
        return f"{value:.12g}"
    return np.format_float_scientific(value, trim="-")


class LogTicks(LogLocator):
    """Round values along the whole of an axis, however short, and as many as have room."""

    def _choices(self, low: float, high: float) -> Iterator[np.ndarray]:
        """Give sets of ticks, from the most to the fewest."""
        if high < _NEARLY_LINEAR * low:
            for bins in range(7, 1, -1):
                yield np.array(MaxNLocator(bins, steps=_STEPS).tick_values(low, high))
            return
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        for ratio, leading in _LEADING:
            if high < ratio * low:
                yield np.outer(decades, leading).ravel()

    def _have_room(self, ticks: np.ndarray, low: float, high: float) -> bool:
        assert self.axis is not None
        # Matplotlib counts places of three font sizes along x, and of two along y.
        places, needed = self.axis.get_tick_space() + 1, 0.75
        if getattr(self.axis, "axis_name", "") == "x":
            letters = max(len(_number(tick, low, high)) for tick in ticks)
            needed = (0.65 * letters + (1.5 if "e" in _number(low, low, high) else 0.5)) / 3
        return bool(places * np.diff(np.log(ticks)).min() / np.log(high / low) >= needed)

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        found = None
        for ticks in self._choices(low, high) if 0 < low < high else ():
            if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) > 1:
                found = ticks.tolist()
                if self._have_room(ticks, low, high):
                    return found
        return found if found and high < 100 * low else super().tick_values(vmin, vmax)


class LogLabels(Formatter):
    """Plain tick labels, since over a decade or two those such as 3 x 10^0 run into each other."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert self.axis is not None
        text = _number(x, *sorted(self.axis.get_view_interval()))
        tex = with_power_of_ten(text).replace(r" \times ", r"{\times}")
        return rf"$\mathdefault{{{tex}}}$" if "e" in text else text

    def format_data_short(self, value: float) -> str:
        return f"{value:g}"
