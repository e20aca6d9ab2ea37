"""Write markup for whichever typesetter Matplotlib is set to use."""

import re

from pymc_lrgs.fitted.markup import as_latex, as_mathtext

NO_LEGEND = "_nolegend_"
# Matplotlib's legends skip a label that begins with an underscore, so this is put before it.
LEGEND_GUARD = "\N{ZERO WIDTH SPACE}"


def lettered(markup: str) -> str:
    """Give the text of a title or a tick."""
    from matplotlib import font_manager, rcParams

    if rcParams["text.usetex"]:
        latex = "\n".join(as_latex(line) for line in markup.split("\n"))
        # The dollar sign of text is in a font that a small installation of TeX lacks.
        return latex.replace(r"\$", r"\ensuremath{\$}")
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))

    def is_in_font(character: str) -> bool:
        return font.get_char_index(ord(character)) > 0

    return "\n".join(_if_it_parses(as_mathtext(line, is_in_font)) for line in markup.split("\n"))


def _if_it_parses(text: str) -> str:
    """Give the text, or else its TeX as plain characters if Matplotlib cannot typeset that."""
    from matplotlib import cbook, mathtext

    try:
        if cbook.is_math_text(text):
            mathtext.MathTextParser("path").parse(text)
    except ValueError:
        return re.sub(r"(?<!\\)\$", "", text)
    return text


def legend_entry(markup: str | None) -> str | None:
    """Give an artist's label, or None if it is to stay out of the legend."""
    if not markup or markup.startswith(NO_LEGEND):
        return None
    text = lettered(markup)
    return LEGEND_GUARD + text if text.startswith("_") else text
