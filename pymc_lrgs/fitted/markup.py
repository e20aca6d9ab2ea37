"""Text in which a pair of dollar signs holds TeX, and how LaTeX and Matplotlib are given it.

A user's name becomes markup through `protected`, before it is joined to anything. The whole is then
written once, by `as_latex` or `as_mathtext`.
"""

import re
import unicodedata
from collections.abc import Callable
from itertools import groupby

from pymc_lrgs.fitted.symbols import ACCENTS, BODIES, MATHS, TEXT

MATHS_SPAN = r"(?<!\\)\$(?:\\.|[^$\\\n])+\$"
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def _convert(markup: str, text: Callable[[str], str], maths: Callable[[str], str]) -> str:
    """Convert what is outside the pairs of dollar signs, and what is inside them."""
    parts = re.split(f"({MATHS_SPAN})", markup)
    return "".join(
        f"${maths(part[1:-1])}$" if i % 2 else text(part.replace(r"\$", "$"))
        for i, part in enumerate(parts)
    )


def protected(name: object) -> str:
    """Escape a name's lone dollar signs, so that none can pair with one in another name."""
    return _convert(str(name), lambda text: text.replace("$", r"\$"), str)


def _script(character: str) -> str:
    """Give "^" for a superscript, "_" for a subscript, and otherwise nothing."""
    return _SCRIPTS.get(unicodedata.decomposition(character[0]).partition(" ")[0], "")


def _symbol(character: str) -> str:
    """Give the TeX of a mathematical symbol with any accents, and nothing for another character."""
    if character in MATHS:
        return MATHS[character]
    base, *marks = list(unicodedata.normalize("NFD", character))
    tex = MATHS.get(base, "")
    for mark in marks:
        command = ACCENTS.get(mark, ("", ""))[1]
        tex = f"\\{command}{{{tex}}}" if tex and command else ""
    return tex


def _pieces(text: str) -> list[tuple[str, str]]:
    """Split text into characters with their accents, each with its TeX if it is mathematics."""
    pieces: list[tuple[str, str]] = []
    characters = re.findall(r".[\u0300-\u036f]*", unicodedata.normalize("NFC", text), re.DOTALL)
    for script, run in groupby(characters, _script):
        if script:
            whole = "".join(run)
            inside = "".join(
                _unit(MATHS[c]) if c in MATHS else c for c in unicodedata.normalize("NFKC", whole)
            )
            pieces.append((whole, rf"{{}}{script}{{\mathrm{{{inside}}}}}"))
            continue
        for character in run:
            lowered = character in BODIES and bool(pieces) and pieces[-1][0].isalpha()
            tex = _symbol(character)
            pieces.append((character, f"{{}}_{{{tex}}}" if lowered else tex))
    return pieces


def _letter(character: str) -> str:
    """Write a character and its accents for LaTeX's text mode. One with no command is kept."""
    if character in TEXT:
        return TEXT[character]
    if character.isspace() or unicodedata.category(character[0]) == "Cc":
        return " "
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and set(marks) <= set(ACCENTS) and (base.isascii() or base in TEXT):
        tex = TEXT.get(base, base)
        for mark in marks:
            tex = f"\\{ACCENTS[mark][0]}{{{tex}}}"
        return tex
    # Ligatures, fractions and Roman numerals stand for plain characters.
    plain = unicodedata.normalize("NFKC", character)
    return character if plain == character else _latex_text(plain)


def _latex_text(text: str) -> str:
    tex = "".join(f"${maths}$" if maths else _letter(own) for own, maths in _pieces(text))
    return re.sub("-(?=-)", "-{}", tex)


def _unit(tex: str) -> str:
    """Make TeX stand as one character. Braces would take the space from around a bare operator."""
    return f"{tex} " if re.fullmatch(r"\\[a-zA-Z]+|-", tex) else f"{{{tex}}}"


def _maths(tex: str, letter: Callable[[str], str]) -> str:
    """Keep a user's TeX, but for symbols and for the signs that would end a line or a cell."""
    tex = re.sub(r"\\.|([%#&])", lambda found: "\\" * bool(found[1]) + found[0], tex)
    return "".join(
        _unit(maths) if maths else own if own.isascii() else letter(own)
        for own, maths in _pieces(tex)
    )


def as_latex(markup: object) -> str:
    """Write markup for a LaTeX document that loads no package."""

    def maths(tex: str) -> str:
        return _maths(tex, lambda letter: rf"{{\mbox{{{_letter(letter)}}}}}")

    return _convert(str(markup), _latex_text, maths)


def as_mathtext(markup: str, in_font: Callable[[str], bool]) -> str:
    """Write markup for Matplotlib's own typesetter. A symbol that the font lacks becomes TeX."""

    def text(plain: str) -> str:
        return "".join(
            f"${maths}$" if maths and not all(map(in_font, own)) else own.replace("$", r"\$")
            for own, maths in _pieces(plain)
        )

    # Its mathematics has no command for an ampersand.
    return _convert(markup, text, lambda tex: _maths(tex, str).replace(r"\&", "&"))
