"""The TeX for special characters, in commands that need no package.

`MATHS` is for mathematics, `TEXT` for text, and `ACCENTS` for combining marks in either.
"""

import unicodedata
from typing import NamedTuple

# Both alphabets are in Unicode's order. A "-" stands for a code point that has no letter.
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
# TeX has no command for a capital that looks like a Latin one.
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_BY_NAME = {
    "MICRO SIGN": r"\mu",
    "GREEK LUNATE EPSILON SYMBOL": r"\epsilon",
    "GREEK PHI SYMBOL": r"\phi",
    "GREEK THETA SYMBOL": r"\vartheta",
    "GREEK PI SYMBOL": r"\varpi",
    "GREEK RHO SYMBOL": r"\varrho",
    "INCREMENT": r"\Delta",
    "MINUS SIGN": "-",
    "MULTIPLICATION SIGN": r"\times",
    "TILDE OPERATOR": r"\sim",
    "ASTERISK OPERATOR": r"\ast",
    "SCRIPT SMALL L": r"\ell",
    "PLANCK CONSTANT OVER TWO PI": r"\hbar",
    "PRIME": r"{}^{\prime}",
    "DOUBLE PRIME": r"{}^{\prime\prime}",
    "DEGREE SIGN": r"{}^{\circ}",
}
_OPERATORS = {
    "±": r"\pm",
    "∓": r"\mp",
    "÷": r"\div",
    "·": r"\cdot",
    "⋅": r"\cdot",
    "≈": r"\approx",
    "≃": r"\simeq",
    "≅": r"\cong",
    "≡": r"\equiv",
    "≠": r"\neq",
    "≤": r"\leq",
    "≥": r"\geq",
    "⩽": r"\leq",
    "⩾": r"\geq",
    "≪": r"\ll",
    "≫": r"\gg",
    "∝": r"\propto",
    "∞": r"\infty",
    "∂": r"\partial",
    "∇": r"\nabla",
    "∑": r"\Sigma",
    "∫": r"\int",
    "⟨": r"\langle",
    "⟩": r"\rangle",
    "∥": r"\parallel",
    "⊥": r"\perp",
    "⟂": r"\perp",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "↔": r"\leftrightarrow",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
    "†": r"\dagger",
    "‡": r"\ddagger",
    "∈": r"\in",
    "√": r"\sqrt{\,}",
    "≲": r"{}^{<}_{\sim}",
    "≳": r"{}^{>}_{\sim}",
}
# After a letter, as in the Sun's mass, these are subscripts.
BODIES = {
    **dict.fromkeys("☉⊙", r"\odot"),
    **dict.fromkeys("⊕♁", r"\oplus"),
    **dict.fromkeys("★☆⋆", r"\star"),
    **dict.fromkeys("•●", r"\bullet"),
    "♃": r"\mathrm{J}",
}


def _alphabet(first_letter: str, names: str) -> dict[str, str]:
    """Pair consecutive characters with their commands. A name of one letter is that Latin one."""
    letters = {}
    for code_point, name in enumerate(names.split(), start=ord(first_letter)):
        if name != "-":
            letters[chr(code_point)] = f"\\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
    return letters


MATHS = {
    **_alphabet("\N{GREEK SMALL LETTER ALPHA}", _GREEK),
    **_alphabet("\N{GREEK CAPITAL LETTER ALPHA}", _CAPITALS),
    **{unicodedata.lookup(name): tex for name, tex in _BY_NAME.items()},
    **_OPERATORS,
    **BODIES,
}


class Accent(NamedTuple):
    """The names of a combining mark's commands."""

    in_text: str
    in_maths: str  # empty if there is none


ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": Accent("`", "grave"),
    "\N{COMBINING ACUTE ACCENT}": Accent("'", "acute"),
    "\N{COMBINING CIRCUMFLEX ACCENT}": Accent("^", "hat"),
    "\N{COMBINING TILDE}": Accent("~", "tilde"),
    "\N{COMBINING MACRON}": Accent("=", "bar"),
    "\N{COMBINING BREVE}": Accent("u", "breve"),
    "\N{COMBINING DOT ABOVE}": Accent(".", "dot"),
    "\N{COMBINING DIAERESIS}": Accent('"', "ddot"),
    "\N{COMBINING RING ABOVE}": Accent("r", "mathring"),
    "\N{COMBINING DOUBLE ACUTE ACCENT}": Accent("H", ""),
    "\N{COMBINING CARON}": Accent("v", "check"),
    "\N{COMBINING DOT BELOW}": Accent("d", ""),
    "\N{COMBINING CEDILLA}": Accent("c", ""),
    # LaTeX's default fonts have no ogonek, and a cedilla is nearest.
    "\N{COMBINING OGONEK}": Accent("c", ""),
}
TEXT = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "\N{LATIN SMALL LETTER DOTLESS I}": r"\i{}",
    "…": r"\ldots{}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "§": r"\ensuremath{\S}",
    "¶": r"\ensuremath{\P}",
    "£": r"\ensuremath{\pounds}",
    "`": r"{}`{}",
    '"': "{''}",
    "\N{HYPHEN}": "-",
    "\N{EN DASH}": r"\textendash{}",
    "\N{EM DASH}": r"\textemdash{}",
    "\N{LEFT SINGLE QUOTATION MARK}": "{}`{}",
    "\N{RIGHT SINGLE QUOTATION MARK}": "{'}",
    "\N{LEFT DOUBLE QUOTATION MARK}": "{``}",
    "\N{RIGHT DOUBLE QUOTATION MARK}": "{''}",
    "\N{FRACTION SLASH}": "/",
    "\N{ZERO WIDTH SPACE}": "",
}
