"""Signs that a table does not mean what the arguments of ``model`` say, one to a file."""

import warnings

from pymc_lrgs.parts.effects.group_values import biased_group_values
from pymc_lrgs.parts.effects.shared_share import shared_shares
from pymc_lrgs.parts.errors.misreadings.computed_errors import computed_errors
from pymc_lrgs.parts.errors.misreadings.limit_gap import limit_gaps
from pymc_lrgs.parts.errors.misreadings.shift import Trial
from pymc_lrgs.parts.selection.cut_categories import cut_categories
from pymc_lrgs.parts.selection.rounded_cut import rounded_cut
from pymc_lrgs.spec import Spec


def warn_of_misreadings(spec: Spec) -> None:
    curved, outliers = not spec.relation.linear, spec.scatter.outliers
    as_matrix = spec.errors.stated_as_matrix
    trial = Trial(spec, curved, outliers)
    errors, cut = computed_errors(spec, trial, as_matrix), rounded_cut(spec, trial)
    others = *shared_shares(spec), *limit_gaps(spec.table), *cut, *biased_group_values(spec)
    for message in (*errors, *others, *cut_categories(spec)):
        warnings.warn(message, stacklevel=3)
