"""Signs that a cut was misplaced, or that the model cannot undo it."""

from pymc_lrgs.parts.selection.cut_categories import cut_categories
from pymc_lrgs.parts.selection.given import tracked_but_never_given
from pymc_lrgs.parts.selection.rounded_cut import rounded_cut
from pymc_lrgs.spec import Spec


def warnings_of(spec: Spec) -> list[str]:
    """Give the text of each warning that applies. The caller issues them."""
    assert spec.selection is not None
    of_rounding = [text for cut in spec.selection.active for text in rounded_cut(spec, cut)]
    names = spec.table.names
    of_tracking = [
        f"selection: the limit on {names[i]!r} tracks {names[j]!r}, which the chance of selection "
        "cannot be conditioned on, so the fit may be far off. If the cut was on a difference of "
        f"the two, as on a colour or a specific rate, fit that difference in place of "
        f"{names[i]!r}, with a constant limit. Give the correlation of their errors in corr=."
        for i, j in tracked_but_never_given(spec.table, spec.selection)
    ]
    return of_rounding + of_tracking + cut_categories(spec)
