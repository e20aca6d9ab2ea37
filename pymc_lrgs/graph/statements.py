"""One line of a printed model, and how numbers are written in it.

A *statement* gives its subject a distribution, as in ``slope ~ Normal(mu=0, sigma=12.5)``, or a
value, as in ``slope = 1.5``. Families and their arguments are named as in PyMC, where it has them.
"""

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_DIGITS = 3  # significant ones, as PyMC prints
_TYPED_DIGITS = 10  # a number with more than this was computed
_MOST_DIGITS = 15  # that double precision holds
_ROUNDING = 1e-9  # a value below this share of its unit is zero, but for rounding
_MOST_NUMBERS = 36  # a larger array is given by its shape alone
# A node of a graph has room for this many lines, of this many characters.
_LINES_IN_NODE = 6
_WIDTH_OF_NODE = 44
# In TeX these are written outside \text{}, since its renderers differ in what that may hold.
_TEX_SYMBOLS = {
    "\\": r"\backslash ",
    "^": r"{}^\wedge{}",
    "~": r"{\sim}",
    "<": "<",
    ">": ">",
    **{symbol: "\\" + symbol for symbol in "_%&#${}"},
}


class Statement(NamedTuple):
    """``subject ~ family(arguments)``, or ``subject = arguments[0]`` if there is no family."""

    subject: str
    family: str
    arguments: tuple[str, ...]
    note: str = ""  # in words, whatever the symbols leave out
    caption: str = ""  # a few words for a graph of the model, which would not otherwise show it

    @property
    def sign(self) -> str:
        return "~" if self.family else "="

    @property
    def right_side(self) -> str:
        listed = ", ".join(self.arguments)
        return f"{self.family}({listed})" if self.family else listed


# Some entries of a flattened variable, and their statement, as yet without its subject.
Block = tuple[list[int], Statement]


def distributed(subject: str, family: str, note: str = "", **arguments: str) -> Statement:
    """State a distribution, with its arguments by name."""
    listed = tuple(f"{name}={text}" for name, text in arguments.items())
    return Statement(subject, family, listed, note)


def equal(subject: str, value: str, note: str = "") -> Statement:
    """State a value."""
    return Statement(subject, "", (value,), note)


def with_subjects(blocks: list[Block], name_of: Callable[[list[int]], str]) -> list[Statement]:
    """Put a variable's blocks in order, and name their entries. If all are alike, join them."""
    all_alone = all(len(entries) == 1 for entries, _ in blocks)
    if all_alone and len({statement for _, statement in blocks}) == 1:
        blocks = [(list(range(len(blocks))), blocks[0][1])]
    return [statement._replace(subject=name_of(entries)) for entries, statement in sorted(blocks)]


def number(value: float, unit: float = 0.0) -> str:
    """Write a number. With a ``unit``, keep enough digits to resolve a hundredth of that.

    So a centre of 2451545.25 days is not rounded to 2.45e+06, if the data span a week.
    """
    if abs(value) <= _ROUNDING * unit:
        return "0"
    digits = _DIGITS
    if 0 < unit < abs(value) < np.inf:
        digits += math.floor(math.log10(abs(value))) - math.floor(math.log10(unit))
    rounded = float(f"{value:.{min(digits, _MOST_DIGITS)}g}")
    # Python would write 1230 to three digits as 1.23e+03.
    return f"{rounded:.{max(digits, 6)}g}"


def as_typed(value: float) -> str:
    """Write a number in full if it has few enough digits to have been typed, and else round it."""
    in_full = f"{value:.{_TYPED_DIGITS}g}"
    return in_full if float(in_full) == value else number(value)


def listed(texts: Sequence[str]) -> str:
    """Write a vector, or just one entry if they are all the same."""
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


def numbers(values: ArrayLike, unit: ArrayLike = 0.0, most: int = _MOST_NUMBERS) -> str:
    """Write an array without its axes of length 1, or just one entry if they are all the same."""
    array = np.squeeze(np.asarray(values, float))
    if array.size == 0 or (array.size > most and np.ptp(array) != 0):
        return f"<{' by '.join(map(str, array.shape))} numbers>"
    texts = np.vectorize(number, [object])(array, np.squeeze(unit))
    return nested(np.asarray(texts))


def nested(texts: np.ndarray) -> str:
    """Write an array of texts as nested lists, or just one entry if they are all the same."""

    def in_full(array: np.ndarray) -> str:
        return f"[{', '.join(map(in_full, array))}]" if np.ndim(array) else str(array)

    return str(texts.flat[0]) if len(set(texts.flat)) == 1 else in_full(np.squeeze(texts))


def matrix(values: ArrayLike) -> str:
    """Write a square matrix. A diagonal one is ``diag([a, b])``, and a 1 by 1 is a number."""
    array = np.atleast_2d(values)
    diagonal = np.diag(array)
    if array.size == 1 or not array.any():
        return number(array.flat[0])
    if (array == np.diag(diagonal)).all():
        return f"diag([{', '.join(map(number, diagonal))}])"
    return f"[{', '.join('[' + ', '.join(map(number, row)) + ']' for row in array)}]"


def minus(symbol: str, value: float, unit: float) -> str:
    """Write symbol - value, as in "x - 3.1" or "x + 2"."""
    text = number(abs(value), unit)
    if text == "0":
        return symbol
    return f"{symbol} {'-' if value > 0 else '+'} {text}"


def tex(text: str) -> str:
    """Write any text for TeX's mathematical mode, in upright letters."""
    pieces = re.split(f"([{re.escape(''.join(_TEX_SYMBOLS))}])", text)
    return "".join(_TEX_SYMBOLS.get(piece, rf"\text{{{piece}}}") for piece in pieces if piece)


def _for_node(text: str) -> str:
    """Shorten a text, and drop its brackets, which would be syntax in PyMC's Mermaid diagrams."""
    # "slope[y, x]" becomes "slope_y_x", and "f(a)" becomes "f of a".
    text = re.sub(r"(?<=\w)\[(.*?)\]", lambda key: "_" + key[1].replace(", ", "_"), text)
    text = re.sub(r"(?<=\w)\(", " of ", text)
    text = re.sub(r'[()\[\]{}<>|";]', "", text)
    return textwrap.shorten(text, _WIDTH_OF_NODE, placeholder=" ...")


def captions(statements: Sequence[Statement]) -> list[str]:
    """Give what these statements add to a node of a graph, in words."""
    return [_for_node(statement.caption) for statement in statements if statement.caption]


def node_label(family: str, statements: Sequence[Statement]) -> str:
    """Give the text of a variable's node in a graph: its family, and below that the arguments."""
    families = {statement.family for statement in statements}
    if len(families) == 1:
        family = families.pop() or family
    lines = []
    for statement in statements:
        arguments = ", ".join(map(_for_node, statement.arguments))
        if len(statements) > 1:
            # Of a subject such as "slope[y, x]", only the labels are needed here.
            labels = _for_node(statement.subject.partition("[")[2])
            arguments = f"{labels}: {arguments or statement.family}"
        lines += textwrap.wrap(arguments, _WIDTH_OF_NODE)
    if len(lines) > _LINES_IN_NODE:
        lines[_LINES_IN_NODE - 1 :] = ["..."]
    return "\n".join([family, *lines, *captions(statements)])
