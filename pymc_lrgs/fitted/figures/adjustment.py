"""What the model's parts have added to each point, and a figure may take out again.

All are posterior means, in fit units. They are of two kinds. A *shift* was added to a measurement.
An *offset* is the relation that point i follows, less the mean relation:

    offset_i(x) = height_i + slope_i (x - centre).

So the *height* is the offset at the covariates' (p,) centre.
"""

import numpy as np

from pymc_lrgs.inputs.table import Table


class Adjustment:
    """The shifts and offsets of all points. They start at zero, and each part adds its own.

    ``subtracted`` says whether the user wants them taken out of the points. If not, the parts enter
    no shifts and replace no covariates. They still enter offsets, because `plot_fit` needs each
    point's own slopes to move it to the mean of the covariates that a panel does not show.
    """

    def __init__(self, table: Table, centre: np.ndarray, subtracted: bool) -> None:
        self.subtracted = subtracted
        self.shifts = np.zeros(table.values.shape)  # (n, d)
        # The (n, p) covariates at which the relation is evaluated: measured ones less their shifts.
        self.x = table.values[:, : table.p].copy()
        self.x_is_known = table.detected[:, : table.p].copy()  # (n, p): not missing, not a limit
        self.x_has_errors = np.ones(table.p, bool)  # False once a covariate has been replaced
        self.slope = np.zeros((table.n, table.m, table.p))
        self._height = np.zeros((table.n, table.m))
        self._centre = centre
        self._offset_names: list[str] = []
        self._shift_names: list[str] = []

    def add_shifts(self, shifts: np.ndarray, name: str) -> None:
        """Enter (n, d) amounts that were added to the measurements, and a name for axes' titles."""
        self.shifts += shifts
        self.x -= shifts[:, : self.x.shape[1]]
        self._shift_names.append(name)

    def add_offsets(self, height: np.ndarray | float, slope: np.ndarray | float, name: str) -> None:
        """Enter (n, m) heights and (n, m, p) slopes, and a name for axes' titles."""
        self._height += height
        self.slope += slope
        self._offset_names.append(name)

    def replace_covariates(self, columns: list[int], true_values: np.ndarray) -> None:
        """Put (n, k) fitted true values in the place of these covariates' measurements."""
        self.x[:, columns] = true_values
        self.x_is_known[:, columns] = True
        self.x_has_errors[columns] = False

    def offsets_at(self, x: np.ndarray) -> np.ndarray:
        """Give the (n, m) offsets at (n, p) covariates.

        A missing covariate makes an offset NaN only if the offset's slope on that covariate is not
        0.
        """
        steps = np.where(self.slope != 0, (x - self._centre)[:, None], 0.0)
        return self._height + (self.slope * steps).sum(axis=-1)

    def remark(self, variables: int | list[int], less_offsets: bool = False) -> str:
        """Say what was taken out of these variables, as a further line of an axis's title.

        The caller sets ``less_offsets`` if it has subtracted the offsets as well as the shifts.
        """
        names = []
        if less_offsets:
            names += self._offset_names
        if self.shifts[:, variables].any():
            names += self._shift_names
        return f"\nless fitted {', and '.join(names)}" if names else ""
