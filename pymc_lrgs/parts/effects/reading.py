"""Read the arguments ``groups`` and ``shared``."""

from typing import Any

import numpy as np

from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.parts.effects.part import Effects
from pymc_lrgs.parts.effects.reading_groups import read_groups
from pymc_lrgs.parts.effects.reading_shared import join_modes, read_modes, shared_errors
from pymc_lrgs.parts.errors.priors import ErrorPriors
from pymc_lrgs.parts.errors.stated_table import StatedTable


def read_effects(
    reader: Reader, groups: Any, shared: Any, stated: StatedTable, error_priors: ErrorPriors
) -> tuple[Effects, np.ndarray]:
    """Give the `Effects`, and (n, d) variances that the caller must add to the points' own errors.

    ``groups`` and ``shared`` are the user's arguments. A shared error's covariance matrix is split
    into modes and a diagonal, which is independent between points. The variances are the sum of
    those diagonals. A diagonal is split off only for a variable whose errors are normal and have no
    fitted ``error_scale``, since only then can variances simply be added.
    """
    groupings = [] if groups is None else [read_groups(reader, groups, stated.table)]
    errors = shared_errors(shared)
    can_take_more = stated.is_normal & ~error_priors.scaled
    all_modes = [read_modes(reader, error, stated, can_take_more) for error in errors]
    unshared = np.zeros(stated.table.values.shape)
    for modes in all_modes:
        unshared += modes.unshared_variance
    if not any(modes.labels for modes in all_modes):
        return Effects(tuple(groupings)), unshared
    basis, all_groupings = join_modes(all_modes, groupings)
    size_priors = tuple(error.size for error in errors if error._fitted)
    return Effects(all_groupings, basis, size_priors), unshared
