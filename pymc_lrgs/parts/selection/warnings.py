"""Signs that a cut was misplaced, or that the population cannot stand for what it removed."""

from pymc_lrgs.parts.selection.cut_categories import cut_categories
from pymc_lrgs.parts.selection.rounded_cut import rounded_cut
from pymc_lrgs.spec import Spec


def warnings_of(spec: Spec) -> list[str]:
    return rounded_cut(spec) + cut_categories(spec)
