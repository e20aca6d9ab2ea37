"""Which names of a regression can be saved to netCDF and Zarr, and read back."""

import re
import unicodedata
from collections.abc import Collection, Hashable

# Both formats allow 255 bytes. A variable is saved as "<name>::<variable>", so room is left for
# the longest name of a variable.
_MOST_BYTES = 255 - len("::prior_intercept_precision")
_RESERVED = "_nc4_non_coord_"
# Separators of paths, control characters, and surrogates, which UTF-8 cannot encode.
_FORBIDDEN = re.compile(r"[/\\\x00-\x1f\x7f\ud800-\udfff]")


def _fault(name: str) -> str:
    """Say why variables whose names begin with ``name`` could not be saved, or give ""."""
    forbidden = _FORBIDDEN.search(name)
    if forbidden:
        return f"it holds {forbidden[0]!r}"
    if name[0].isascii() and not (name[0].isalnum() or name[0] == "_"):
        return f"it begins with {name[0]!r}, and not with a letter or a digit"
    if _RESERVED in name:
        return f"netCDF reserves {_RESERVED!r}"
    composed = unicodedata.normalize("NFC", name)
    if composed != name:
        return f"netCDF would change its characters from {name!a} to {composed!a}"
    size = len(name.encode())
    if size > _MOST_BYTES:
        return f"it takes {size} bytes, and {_MOST_BYTES} is the most"
    return ""


def saved_name(column: str, taken: Collection[Hashable]) -> str:
    """Give the name nearest to a column's that can be saved, and is not among those ``taken``.

    So "M/L" becomes "M_L", "[Fe/H]" becomes "_[Fe_H]", and a "point" that is taken "point_".
    """
    name = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", column)).replace(_RESERVED, "_")
    name = name.encode()[: _MOST_BYTES - 1].decode(errors="ignore").rstrip()
    if not name or _fault(name):  # all that can still be wrong is its first character
        name = f"_{name}"
    while name in taken:
        name += "_"
    return name


def check_name(name: object, within: str = "") -> None:
    """Refuse a name under which a result could not be saved and read back.

    Parameters
    ----------
    name : str
        The argument of `model`.
    within : str
        The prefix of the enclosing PyMC model, if it has one. It is saved before the name.
    """
    if not isinstance(name, str) or not name or name.endswith(":"):
        raise ValueError(
            f"name: must be text that does not end in ':', such as 'spirals', not {name!r}."
        )
    whole = f"{within}::{name}" if within else name
    fault = _fault(whole)
    if fault:
        raise ValueError(
            f"name: a result called {whole!r} could not be saved, since {fault}. Choose a plain "
            "name, such as 'spirals'. The titles in summary({title: result}) may be any text."
        )
