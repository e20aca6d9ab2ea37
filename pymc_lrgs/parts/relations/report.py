"""What the relation contributes to a summary: its coefficients, with their titles and units."""

from collections.abc import Collection
from types import MappingProxyType

import numpy as np

from pymc_lrgs.fitted.fit import Series
from pymc_lrgs.fitted.names import (
    filled_titles,
    fitted_unit,
    response_and_covariate,
    split_label,
    table_unit,
    unit_ratio,
    variables_in,
)
from pymc_lrgs.fitted.report import Report
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation

# Ten to a larger power comes near the limits of floating-point numbers.
_LARGEST_EXPONENT = 300

_TITLES = {
    "intercept": "Intercept[ of {y}]",
    "normalisation": "Normalisation[ of {y}]",
    "slope": "Slope[ of {y}][ on {x}]",
    "offset": "Offset[ of {y}] for {b}",
    **{name: name.capitalize() + " coefficient[ of {y}][ in {x}]" for name in POWER_NAMES[1:]},
    "slope_above": "Slope[ of {y}][ on {x}] above the break",
    "break_point": "Break point[ of {y}][ in {x}]",
}


class RelationReport(Report):
    """The mean responses as a function of the covariates."""

    title_forms = MappingProxyType(_TITLES)

    def internal_names(self) -> set[str]:
        return set() if self.fit.samples_true_covariates else {"quadrature_error"}

    def as_reported(self, series: Series) -> Series:
        """Leave out the powers of those covariates in which a polynomial has a lower degree."""
        relation = self.spec.relation
        if not isinstance(relation, PolynomialRelation):
            return series
        unused = {
            f"{name}[{y}, {x}]"
            for power, name in enumerate(POWER_NAMES[1:], start=2)
            for y in self.table.responses
            for x in self.table.covariates
            if (self.fit.variables.index(x), power) not in relation.powers
        }
        return {label: draws for label, draws in series.items() if label not in unused}

    def takes_pivot(self, series: Series) -> bool:
        return self.spec.relation.built_in and f"intercept[{self.table.responses[0]}]" in series

    def draws_about(self, r: int, origin: np.ndarray, details: bool) -> Values:
        y = self.table.responses[r]
        coefficients = self.spec.relation.coefficients(self.fit.relation_draws(), origin)
        by_label = {}
        for name, draws in coefficients.items():
            if draws.ndim == 2:  # (draw, m)
                by_label[f"{name}[{y}]"] = draws[:, r]
                continue
            for j, x in enumerate(self.table.covariates):
                by_label[f"{name}[{y}, {x}]"] = draws[:, r, j]
        return by_label

    def finish_series(
        self, series: Series, taken_at: dict[str, np.ndarray], r: int, origin: np.ndarray
    ) -> None:
        """Give a break in the table's units, and under ``log=`` add ten to the intercept."""
        table = self.table
        relation = self.spec.relation
        y = table.responses[r]
        intercept = series.get(f"intercept[{y}]")
        # Far from the data, a curve can leave the range of floating-point numbers.
        in_range = intercept is not None and abs(intercept).max() < _LARGEST_EXPONENT
        if relation.built_in and table.log[table.p + r] and in_range:
            normalisation = table.in_table_units(series[f"intercept[{y}]"], table.p + r)
            series[f"normalisation[{y}]"] = normalisation
            taken_at[f"normalisation[{y}]"] = origin
        if "break_point" in relation.bounds():
            series[f"break_point[{y}]"] = table.in_table_units(series[f"break_point[{y}]"], 0)

    def titles(self, label: str, labels: Collection[str], brief: bool) -> list[str]:
        """Say more exactly what a curve's ``slope`` is."""
        general = super().titles(label, labels, brief)
        name, _ = split_label(label)
        if name != "slope" or not general:
            return general
        variables = variables_in(self.table, label)
        y = variables[0]
        x = variables[-1]
        if f"quadratic[{y}, {x}]" in labels:
            form = "Linear coefficient[ of {y}][ in {x}]"
        elif f"slope_above[{y}]" in labels and x == self.table.names[0]:
            form = "Slope[ of {y}][ on {x}] below the break"
        else:
            return general
        return filled_titles(self.table, [form], label, labels, brief) + general

    def unit(self, label: str, tex: bool) -> str | None:
        table = self.table
        name, _ = split_label(label)
        if name not in _TITLES or (pair := response_and_covariate(table, label)) is None:
            return None
        y, x = pair
        if name in ("intercept", "offset"):
            return fitted_unit(table, y, tex)
        if name == "normalisation":
            return table_unit(table, y, tex)
        if name == "break_point":
            return table_unit(table, table.names[0], tex)
        power = 1 if name == "slope_above" else 1 + POWER_NAMES.index(name)
        return unit_ratio(fitted_unit(table, y, tex), fitted_unit(table, x, tex), power, tex)

    def why_no_line(self) -> str | None:
        if self.spec.relation.linear:
            return None
        return "needs a line, and this result has relation=. Fit without it."

    def why_no_cross_validation(self) -> str | None:
        is_curve = not (self.spec.relation.linear or self.fit.samples_true_responses)
        if not (is_curve and self.fit.samples_true_covariates):
            return None
        return (
            "a curve in several uncertain covariates keeps each point's true values, so no point "
            "can be left out. Give errors, gaps and limits to only one covariate."
        )
