"""The selection's line in the printed model. Phi is the standard normal distribution function."""

import numpy as np

from pymc_lrgs.graph.statements import Statement, equal, minus, number
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.spec import Spec


def selection_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State the chance that a point is kept. A limit or a width that differs by point is named."""
    selection = spec.selection
    assert selection is not None
    names = spec.table.names
    measured = f"{symbols['measured']}[{names[selection.variable]}]"
    unit = float(np.nanstd(spec.table.stated_values[:, selection.variable]))
    if np.ptp(selection.limit) == 0:
        limit = number(selection.limit[0], unit)
        excess = minus(measured, selection.limit[0], unit)
    else:
        limit = symbols["selection_limit"]
        excess = f"{measured} - {limit}"

    if not selection.width.any():
        chance = f"1 if {measured} {'>=' if selection.side > 0 else '<='} {limit}, else 0"
    else:
        is_one_width = np.ptp(selection.width) == 0
        width = number(selection.width[0]) if is_one_width else symbols["selection_width"]
        chance = f"Phi({'' if selection.side > 0 else '-'}({excess}) / {width})"
    note = "each point is conditioned on being selected"
    if selection.given:
        note += f", given {', '.join(names[j] for j in selection.given)}"
    caption = f"selected on {names[selection.variable]}"
    return [equal("P(selected)", chance, note)._replace(caption=caption)]
