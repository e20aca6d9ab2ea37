"""*Markup* is text in which a pair of dollar signs holds TeX. Write it for LaTeX or Matplotlib.

A user's name becomes markup through `protected`, before it is joined to anything. The whole is then
written once, by `as_latex` or `as_mathtext`.

The tables map Unicode characters to TeX: ``MATHS`` for mathematical symbols, ``TEXT`` for text, and
``ACCENTS`` for combining marks. ``BODIES`` are astronomical signs such as the Sun's, which become
subscripts after a letter.
"""

import re
import unicodedata
from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

from pymc_lrgs.fitted.symbols import ACCENTS, BODIES, MATHS, TEXT

# A dollar sign that is not escaped, then anything on that line, up to the next such sign.
MATHS_SPAN = r"(?<!\\)\$(?:\\.|[^$\\\n])+\$"
_CHARACTER_WITH_ACCENTS = r".[\u0300-\u036f]*"
_SCRIPTS = {"<super>": "^", "<sub>": "_"}  # by the tag of a character's Unicode decomposition


class _Token(NamedTuple):
    """One character with its accents, or one run of superscripts or of subscripts."""

    text: str
    maths: str  # its TeX if it is mathematics, and otherwise empty


def protected(name: object) -> str:
    """Escape a name's lone dollar signs, so that none can pair with one in another name."""
    return _convert(str(name), outside=lambda text: text.replace("$", r"\$"), inside=str)


def as_latex(markup: object) -> str:
    """Write markup for a LaTeX document that loads no package."""

    def boxed(letter: str) -> str:
        return rf"{{\mbox{{{_latex_letter(letter)}}}}}"

    return _convert(str(markup), outside=_latex_text, inside=lambda tex: _maths(tex, boxed))


def as_mathtext(markup: str, in_font: Callable[[str], bool]) -> str:
    """Write markup for Matplotlib's own typesetter. A symbol that the font lacks becomes TeX."""

    def outside(text: str) -> str:
        written = []
        for token in _tokens(text):
            if token.maths and not all(map(in_font, token.text)):
                written.append(f"${token.maths}$")
            else:
                written.append(token.text.replace("$", r"\$"))
        return "".join(written)

    def inside(tex: str) -> str:
        # Matplotlib's mathematics has no command for an ampersand.
        return _maths(tex, write_letter=str).replace(r"\&", "&")

    return _convert(markup, outside, inside)


def _convert(markup: str, outside: Callable[[str], str], inside: Callable[[str], str]) -> str:
    """Convert what is outside the pairs of dollar signs, and what is inside them."""
    written = []
    # The spans alternate between text and mathematics.
    for i, span in enumerate(re.split(f"({MATHS_SPAN})", markup)):
        if i % 2:
            written.append(f"${inside(span[1:-1])}$")
        else:
            written.append(outside(span.replace(r"\$", "$")))
    return "".join(written)


def _tokens(text: str) -> list[_Token]:
    """Split text into characters, keeping each run of superscripts or subscripts together."""
    tokens: list[_Token] = []
    characters = re.findall(_CHARACTER_WITH_ACCENTS, unicodedata.normalize("NFC", text), re.DOTALL)
    for script, run in groupby(characters, _script):
        if script:
            tokens.append(_script_token(script, "".join(run)))
            continue
        for character in run:
            tex = _symbol(character)
            follows_letter = bool(tokens) and tokens[-1].text.isalpha()
            if character in BODIES and follows_letter:
                tex = f"{{}}_{{{tex}}}"
            tokens.append(_Token(character, tex))
    return tokens


def _script(character: str) -> str:
    """Give "^" for a superscript, "_" for a subscript, and otherwise nothing."""
    tag, _, _ = unicodedata.decomposition(character[0]).partition(" ")
    return _SCRIPTS.get(tag, "")


def _script_token(script: str, text: str) -> _Token:
    """Write a run of superscripts or subscripts as one, with ``script`` "^" or "_" before it."""
    on_the_line = unicodedata.normalize("NFKC", text)
    tex = "".join(
        _as_one_symbol(MATHS[character]) if character in MATHS else character
        for character in on_the_line
    )
    return _Token(text, rf"{{}}{script}{{\mathrm{{{tex}}}}}")


def _symbol(character: str) -> str:
    """Give the TeX of a mathematical symbol with any accents, and nothing for another character."""
    if character in MATHS:
        return MATHS[character]
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base not in MATHS:
        return ""
    tex = MATHS[base]
    for mark in marks:
        if mark not in ACCENTS or not ACCENTS[mark].in_maths:
            return ""
        tex = f"\\{ACCENTS[mark].in_maths}{{{tex}}}"
    return tex


def _as_one_symbol(tex: str) -> str:
    """Make TeX stand as one character. Braces would take the space from around a bare operator."""
    is_bare = re.fullmatch(r"\\[a-zA-Z]+|-", tex)
    return f"{tex} " if is_bare else f"{{{tex}}}"


def _latex_text(text: str) -> str:
    """Write text that holds no TeX, for LaTeX's text mode."""
    tex = "".join(
        f"${token.maths}$" if token.maths else _latex_letter(token.text) for token in _tokens(text)
    )
    return re.sub("-(?=-)", "-{}", tex)  # two hyphens would join into a dash


def _latex_letter(character: str) -> str:
    """Write a character and its accents for LaTeX's text mode. One with no command is kept."""
    if character in TEXT:
        return TEXT[character]
    is_control = unicodedata.category(character[0]) == "Cc"
    if character.isspace() or is_control:
        return " "
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and set(marks) <= set(ACCENTS) and (base.isascii() or base in TEXT):
        tex = TEXT.get(base, base)
        for mark in marks:
            tex = f"\\{ACCENTS[mark].in_text}{{{tex}}}"
        return tex
    # Ligatures, fractions and Roman numerals stand for ordinary characters.
    spelled_out = unicodedata.normalize("NFKC", character)
    return character if spelled_out == character else _latex_text(spelled_out)


def _maths(tex: str, write_letter: Callable[[str], str]) -> str:
    """Make a user's TeX safe: escape %, # and &, and turn Unicode symbols into commands.

    ``write_letter`` writes any other character that is not ASCII, such as an accented letter.
    """

    def escaped(match: re.Match[str]) -> str:
        return f"\\{match[0]}" if match["sign"] else match[0]

    # The first alternative steps over whatever is escaped already.
    tex = re.sub(r"\\.|(?P<sign>[%#&])", escaped, tex)
    written = []
    for token in _tokens(tex):
        if token.maths:
            written.append(_as_one_symbol(token.maths))
        elif token.text.isascii():
            written.append(token.text)
        else:
            written.append(write_letter(token.text))
    return "".join(written)
