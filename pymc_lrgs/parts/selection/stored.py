"""Keep the selection in a result, and restore it.

The first cut has the arrays ``selection_limit``, ``selection_width``, ``selection_side``, and
``selection_response`` or ``selection_covariate``. The second has the same names with ``_2`` after
them, and so on. ``selection_given`` marks the given covariates.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.selection.cut import Cut

_DIMS = {
    "selection_limit": ("point",),
    "selection_width": ("point",),
    "selection_given": ("covariate",),
}


def stored_name(kind: str, position: int) -> str:
    """Name an array of the cut at this position, counted from 0."""
    return f"selection_{kind}_{position + 1}" if position else f"selection_{kind}"


def stored_dims(name: str) -> tuple[str, ...] | None:
    return _DIMS.get(name.rstrip("_0123456789"))


def encode(cuts: Sequence[Cut], given: Sequence[int], table: Table) -> Encoded:
    arrays: dict[str, Any] = {}
    for position, cut in enumerate(cuts):
        by_kind = {"limit": cut.limit, "width": cut.width, "side": float(cut.side)}
        if cut.variable >= table.p:
            by_kind["response"] = cut.variable - table.p
        else:
            by_kind["covariate"] = cut.variable
        arrays |= {stored_name(kind, position): array for kind, array in by_kind.items()}
    if given:
        arrays["selection_given"] = table.marking(given)[: table.p].astype(np.int8)
    return Encoded(arrays)


def decode_cuts(stored: Stored, table: Table) -> tuple[Cut, ...]:
    """Restore the cuts, except any whose variable the user has dropped with xarray's ``sel``."""
    cuts = []
    for position in count():
        limit = stored.get(stored_name("limit", position))
        if limit is None:
            break
        index = stored.get(stored_name("covariate", position))
        if index is None:
            index = stored.get("n_covariates") + stored.get(stored_name("response", position))
        name = stored.variables[int(index.item())]
        if name in table.names:
            side = int(stored.get(stored_name("side", position)).item())
            width = stored.get(stored_name("width", position))
            cuts.append(Cut(table.names.index(name), limit, side, width))
    return tuple(cuts)


def decode_given(stored: Stored) -> tuple[int, ...]:
    is_given = stored.get("selection_given")
    return () if is_given is None else tuple(np.flatnonzero(is_given).tolist())
