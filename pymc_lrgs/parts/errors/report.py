"""What the errors contribute to a summary: factors on them, and the scatter of covariates."""

from types import MappingProxyType

import numpy as np

from pymc_lrgs.fitted.fit import Series
from pymc_lrgs.fitted.names import fitted_unit, split_label, variables_in
from pymc_lrgs.fitted.report import Report

_TITLES = {
    "error_scale": "Factor on the errors of {a}",
    "x_scatter": "Intrinsic scatter of {a}",
}


class ErrorsReport(Report):
    """``error_scale`` and ``x_scatter``, each of which has an entry for variables that lack it."""

    title_forms = MappingProxyType(_TITLES)

    def as_reported(self, series: Series) -> Series:
        return {label: draws for label, draws in series.items() if self._is_used(label, draws)}

    def _is_used(self, label: str, draws: np.ndarray) -> bool:
        table = self.table
        name, variable = split_label(label)
        if name == "x_scatter" and variable in table.covariates:
            return table.raw is not None and table.raw.x_scatter[table.names.index(variable)] != 0
        if name == "error_scale":
            # A result does not say which errors have a factor. The others' is exactly 1.
            return bool((draws != 1.0).any())
        return True

    def unit(self, label: str, tex: bool) -> str | None:
        name, _ = split_label(label)
        if name == "x_scatter" and (variables := variables_in(self.table, label)):
            return fitted_unit(self.table, variables[0], tex)
        return None
