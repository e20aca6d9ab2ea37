"""The colours, markers and dashes of the figures, and the user's changes to them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from pymc_lrgs.fitted.markup import protected

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

DATA = "0.25"  # dark grey
MODEL = "#0b6fb8"  # blue
LIMIT = "#c9640c"  # orange
ACCENT = "#b3202c"  # red
# The probabilities within the two contours: those of 1 and 2 sigma in one dimension.
LEVELS = (0.683, 0.954)

_MARKERS = "os^Dv<>PX*ph"
_NO_FILL = ("none", "None", "w", "white")


class Style(NamedTuple):
    """What tells one subset of the points, and its line, from the others."""

    color: "ColorType"
    marker: Any
    dashes: Any


class Look(NamedTuple):
    """The arguments of `plot_fit` that say how one set of points is drawn."""

    color: "ColorType | None"
    label: str | None  # as markup
    point_style: Mapping[str, Any]  # by the properties' full names

    @classmethod
    def read(
        cls, color: "ColorType | None", label: str | None, point_style: Mapping[str, Any] | None
    ) -> "Look":
        """Make a look from the user's arguments, spelling out aliases such as "ms"."""
        from matplotlib.cbook import normalize_kwargs
        from matplotlib.lines import Line2D

        properties = normalize_kwargs(dict(point_style or {}), Line2D)
        return cls(color, None if label is None else protected(label), properties)

    def _colors(self) -> list["ColorType"]:
        """List the distinct colours that subsets may have."""
        from matplotlib import rcParams
        from matplotlib.colors import to_rgba

        if self.color:
            return [self.color]
        cycle = rcParams["axes.prop_cycle"].by_key().get("color", [DATA])
        return list({to_rgba(color): color for color in cycle}.values())

    def _fixes_color_of_points(self) -> bool:
        """Say whether ``point_style`` sets the colour that the eye takes a marker to have."""
        style = self.point_style
        hollow = style.get("fillstyle") == "none" or str(style.get("markerfacecolor")) in _NO_FILL
        visible_color = "markeredgecolor" if hollow else "markerfacecolor"
        return "color" in style or visible_color in style

    def style(self, index: int) -> Style:
        """Give subset number ``index`` a style that no other subset has.

        With C colours, it gets colour index mod C, and the dashes and marker number index // C. If
        ``point_style`` fixes the points' colour, only markers can tell the points apart, so it gets
        marker number ``index``. Marker 0 is the user's, if given. Past the last marker, the number
        itself is drawn.
        """
        colors = self._colors()
        cycles, color_index = divmod(index, len(colors))
        dashes: Any = "-"
        if cycles:
            dashes = (0, (4, 1.5) + (1, 1.5) * (cycles - 1))  # a dash, and then ever more dots
        first_marker = self.point_style.get("marker", _MARKERS[0])
        markers = [first_marker, *(marker for marker in _MARKERS if marker != str(first_marker))]
        marker_index = index if self._fixes_color_of_points() else cycles
        marker = markers[marker_index] if marker_index < len(markers) else f"${marker_index}$"
        return Style(colors[color_index], marker, dashes)

    def styled(self, style: Style, label: str | None) -> "Look":
        """Give the look of one subset of the points."""
        point_style = dict(self.point_style)
        if str(style.marker) != "o" or "marker" in point_style:
            point_style["marker"] = style.marker
        return Look(style.color, label, point_style)
