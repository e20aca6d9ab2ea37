"""The selection's line in the printed model. Phi is the standard normal distribution function."""

import numpy as np

from pymc_lrgs.graph.statements import Statement, equal, minus, number
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.parts.selection.cut import Cut
from pymc_lrgs.parts.selection.stored import stored_name
from pymc_lrgs.spec import Spec


def _chance_of_passing(spec: Spec, symbols: Symbols, cut: Cut, position: int) -> str:
    """Write the chance of passing one cut. A limit or a width that differs by point is named."""
    measured = f"{symbols['measured']}[{spec.table.names[cut.variable]}]"
    unit = float(np.nanstd(spec.table.stated_values[:, cut.variable]))
    if cut.varies:
        limit = symbols[stored_name("limit", position)]
        excess = f"{measured} - {limit}"
    else:
        limit = number(cut.limit[0], unit)
        excess = minus(measured, cut.limit[0], unit)

    if not cut.width.any():
        return f"1 if {measured} {'>=' if cut.side > 0 else '<='} {limit}, else 0"
    is_one_width = np.ptp(cut.width) == 0
    width = number(cut.width[0]) if is_one_width else symbols[stored_name("width", position)]
    return f"Phi({'' if cut.side > 0 else '-'}({excess}) / {width})"


def selection_statements(spec: Spec, symbols: Symbols) -> list[Statement]:
    """State the chance that a point is kept."""
    selection = spec.selection
    assert selection is not None
    names = spec.table.names
    cuts = selection.cuts
    chances = [_chance_of_passing(spec, symbols, cut, k) for k, cut in enumerate(cuts)]
    chance = chances[0] if len(cuts) == 1 else " * ".join(f"({each})" for each in chances)
    note = "each point is conditioned on being selected"
    if selection.given:
        note += f", given {', '.join(names[j] for j in selection.given)}"
    caption = f"selected on {', '.join(dict.fromkeys(names[cut.variable] for cut in cuts))}"
    return [equal("P(selected)", chance, note)._replace(caption=caption)]
