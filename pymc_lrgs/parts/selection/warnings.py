"""Signs that a cut was misplaced, or that the model cannot undo it."""

from pymc_lrgs.parts.selection.cut_categories import cut_categories
from pymc_lrgs.parts.selection.rounded_cut import rounded_cut
from pymc_lrgs.spec import Spec


def warnings_of(spec: Spec) -> list[str]:
    """Give the text of each warning that applies. The caller issues them."""
    assert spec.selection is not None
    of_rounding = [text for cut in spec.selection.active for text in rounded_cut(spec, cut)]
    return of_rounding + cut_categories(spec)
