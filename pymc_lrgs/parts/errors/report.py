"""What the errors contribute to a summary: factors on them, and the scatter of covariates.

``error_scale[v]`` multiplies the errors of variable v. ``x_scatter[x]`` is a standard deviation
that is added in quadrature to the errors of covariate x. The stored arrays have an entry for every
variable, even if the model gives it no such parameter. A summary leaves those entries out.
"""

from types import MappingProxyType

import numpy as np

from pymc_lrgs.fitted.fit import Series
from pymc_lrgs.fitted.names import fitted_unit, split_label, variables_in
from pymc_lrgs.fitted.report import Report

# Templates for the titles in a paper's table. {a} is the variable.
_TITLES = {
    "error_scale": "Factor on the errors of {a}",
    "x_scatter": "Intrinsic scatter of {a}",
}


class ErrorsReport(Report):
    """The rows ``error_scale`` and ``x_scatter`` of a summary."""

    title_forms = MappingProxyType(_TITLES)

    def as_reported(self, series: Series) -> Series:
        """Give the summary's series, by label, without the entries that the model does not use."""
        return {label: draws for label, draws in series.items() if self._is_used(label, draws)}

    def _is_used(self, label: str, draws: np.ndarray) -> bool:
        """Say whether to keep a series, whose label is like "x_scatter[mass]".

        ``table.raw.x_scatter`` (d,) holds each fixed ``x_scatter``, or a guess at a fitted one. It
        is 0 for a variable that has none. If ``table.raw`` is None, no variable has one.
        """
        table = self.table
        name, variable = split_label(label)
        if name == "x_scatter" and variable in table.covariates:
            return table.raw is not None and table.raw.x_scatter[table.names.index(variable)] != 0
        if name == "error_scale":
            # A result does not say which variables have a factor, but an unused one is always 1.
            return bool((draws != 1.0).any())
        return True

    def unit(self, label: str, tex: bool) -> str | None:
        """Give the unit of an ``x_scatter``, as TeX or as text. Any other label gives None."""
        name, _ = split_label(label)
        if name == "x_scatter" and (variables := variables_in(self.table, label)):
            return fitted_unit(self.table, variables[0], tex)
        return None
