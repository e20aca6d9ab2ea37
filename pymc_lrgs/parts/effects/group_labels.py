"""How the values of groups and of shared errors are labelled and titled in a summary.

A label is a name with an *index* in brackets. A shared error's *size* is a fitted factor on the
amplitudes of its modes. A mode's *shifts* (n, d) are what a unit amplitude adds to the
measurements. They are stored in one of two ways:

- ``shared.shifts`` has an array for each *dense* mode. ``shared.dense`` numbers those modes.
- Each of ``shared.by_group`` is an error with one mode for each group. Its modes do not overlap, so
  a single array holds all their shifts.

A relative error multiplies the measurements, and has no shifts.

``shared.size_of`` (mode,) gives each mode's size, as an index into ``shared.size_names``, or -1 if
its size is not fitted. An error by group has ``modes`` (group,), the number of each group's mode,
or -1 for a group that it does not shift.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.fitted.markup import protected
from pymc_lrgs.fitted.names import fitted_unit, split_label, title
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.shared_basis import SharedBasis

# A variance counts as 1 within this, which allows for the rounding of a matrix that the user gave.
_UNIT_VARIANCE_TOLERANCE = 1e-4


class GroupLabel(NamedTuple):
    """The label of one group's value, such as ``group_slope[north, y, x]``."""

    name: str  # "slope"
    group: str  # "north"
    variables: list[str]  # ["y", "x"]

    @property
    def of_mean_relation(self) -> str:
        """The label of the same value in the mean relation, such as ``slope[y, x]``."""
        return f"{self.name}[{', '.join(self.variables)}]"


def read_group_label(table: Table, label: str) -> GroupLabel | None:
    """Take the label of one group's value apart. Any other label gives None."""
    name, index = split_label(label)
    if name in ("group_intercept", "group_scatter"):
        choices = [[variable] for variable in table.names]
    elif name in ("group_slope", "group_offset"):
        choices = [[y, x] for y in table.responses for x in table.names]
    else:
        return None
    # A group's name may hold commas, so find the variables at the end, and take the rest.
    for variables in choices:
        ending = ", " + ", ".join(variables)
        if index.endswith(ending):
            return GroupLabel(name.removeprefix("group_"), index.removesuffix(ending), variables)
    return None


class SizeLabel(NamedTuple):
    """The label of a shared error's fitted size, such as ``shared_size[y by survey]``."""

    text: str  # its index, "y by survey"
    variable: str  # "y", which the error shifts. It is "" for a relative error
    # Whether the size is a standard deviation of that variable, which it is if every shifted
    # measurement gains a variance of 1 at size 1. Otherwise it is a pure number.
    in_unit_of_variable: bool

    def title(self, table: Table) -> str:
        return title(table, self.variable) + protected(self.text.removeprefix(self.variable))

    def unit(self, table: Table, tex: bool) -> str | None:
        if self.variable and self.in_unit_of_variable:
            return fitted_unit(table, self.variable, tex)
        return None


def read_size_label(table: Table, shared: SharedBasis | None, label: str) -> SizeLabel | None:
    """Find what the error of a ``shared_size`` moves. Any other label gives None."""
    name, index = split_label(label)
    if name != "shared_size" or shared is None or index not in shared.size_names:
        return None
    has_this_size = shared.size_of == shared.size_names.index(index)  # (mode,)

    # The (n, d) variances that the error adds to the measurements when its size is 1.
    variances = (shared.shifts[has_this_size[shared.dense]] ** 2).sum(axis=0)
    for error in shared.by_group:
        # All the modes of one error have the same size, so take any whose number is not -1.
        if has_this_size[error.modes.max()]:
            variances += error.shifts**2

    moved = [table.names[j] for j in np.flatnonzero(variances.any(axis=0))]  # one at most
    are_one = np.allclose(variances[variances > 0], 1, atol=_UNIT_VARIANCE_TOLERANCE)
    return SizeLabel(text=index, variable="".join(moved), in_unit_of_variable=are_one)
