"""The labels of a logarithmic axis. It is imported late, as Matplotlib is."""

from matplotlib.ticker import LogFormatterSciNotation


class LogLabels(LogFormatterSciNotation):
    """Plain tick labels, since over a decade or two those such as 3 x 10^0 run into each other."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        leading = f"{x:e}"[:8].rstrip("0.")
        if high > 100 * low:
            return super().__call__(x, pos) if leading == "1" else ""
        if high > 3 * low and leading not in ("1", "2", "5"):
            return ""
        return f"{x:g}" if low > 1e-3 and high < 1e5 else super().__call__(x, pos)
