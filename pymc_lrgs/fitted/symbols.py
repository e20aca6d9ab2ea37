"""The TeX for characters beyond ASCII, in commands that need no package."""

import unicodedata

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
_OPERATORS = (
    "±pm ∓mp ÷div ·cdot ⋅cdot ≈approx ≃simeq ≅cong ≡equiv ≠neq ≤leq ≥geq ⩽leq ⩾geq ≪ll ≫gg "
    "∝propto ∞infty ∂partial ∇nabla ∑Sigma ∫int ⟨langle ⟩rangle ∥parallel ⊥perp ⟂perp "
    "→rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow †dagger ‡ddagger ∈in"
)
# After a letter, as in the Sun's mass, these are subscripts.
BODIES = {
    **dict.fromkeys("☉⊙", r"\odot"),
    **dict.fromkeys("⊕♁", r"\oplus"),
    **dict.fromkeys("★☆⋆", r"\star"),
    **dict.fromkeys("•●", r"\bullet"),
    "♃": r"\mathrm{J}",
}


def _alphabet(first: int, names: str) -> dict[str, str]:
    return {
        chr(first + i): f"\\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
        for i, name in enumerate(names.split())
        if name != "-"
    }


MATHS = {
    **_alphabet(0x3B1, _GREEK),
    **_alphabet(0x391, _CAPITALS),
    **{unicodedata.lookup(name): tex for name, tex in _BY_NAME.items()},
    **{entry[0]: f"\\{entry[1:]}" for entry in _OPERATORS.split()},
    **BODIES,
    "√": r"\sqrt{\,}",
    "≲": r"{}^{<}_{\sim}",
    "≳": r"{}^{>}_{\sim}",
}
# Each combining mark's command in text, and any in mathematics.
ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", ""),
    "\u030c": ("v", "check"),
    "\u0323": ("d", ""),
    "\u0327": ("c", ""),
    "\u0328": ("c", ""),  # LaTeX's default fonts have no ogonek, and a cedilla is nearest
}
_LETTERS = "ßss øo ØO łl ŁL æae ÆAE œoe ŒOE \N{LATIN SMALL LETTER DOTLESS I}i …ldots"
TEXT = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{entry[0]: f"\\{entry[1:]}{{}}" for entry in _LETTERS.split()},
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
