"""Signs that a table does not mean what the arguments of ``model`` say, one to a file."""

import warnings

from pymc_lrgs.inputs.table import Dataset
from pymc_lrgs.parts.effects.group_values import biased_group_values
from pymc_lrgs.parts.effects.shared_share import shared_shares
from pymc_lrgs.parts.errors.misreadings.computed_errors import computed_errors
from pymc_lrgs.parts.errors.misreadings.limit_gap import limit_gaps
from pymc_lrgs.parts.errors.misreadings.shift import Trial
from pymc_lrgs.parts.selection.cut_categories import cut_categories
from pymc_lrgs.parts.selection.rounded_cut import rounded_cut


def warn_of_misreadings(
    dataset: Dataset, curved: bool, as_matrix: bool, outliers: bool = False
) -> None:
    """Warn the caller of ``model``. ``as_matrix`` says that errors came as cov or precision."""
    trial = Trial(dataset, curved, outliers)
    errors, cut = computed_errors(dataset, trial, as_matrix), rounded_cut(dataset, trial)
    others = *shared_shares(dataset), *limit_gaps(dataset), *cut, *biased_group_values(dataset)
    for message in (*errors, *others, *cut_categories(dataset)):
        warnings.warn(message, stacklevel=3)
