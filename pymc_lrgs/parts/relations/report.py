"""What the relation contributes to a summary: its coefficients, with their titles and units.

A summary is made from ``series``: a dict of (chain, draw) arrays, by labels such as ``slope[y,
x]``. The functions of ``results/`` call the methods below while they build it. For a response y:

- ``intercept[y]`` is the mean response a at the *origin*. That is a (p,) value of x in fit units:
  the user's pivot, or zero if there is none.
- ``normalisation[y]`` is 10^a, and is reported if y was fitted under ``log=``.
- ``slope[y, x]``, ``quadratic[y, x]``, ... multiply the powers 1, 2, ... of (x - origin).
  ``POWER_NAMES`` lists those names, from the first power up.
- ``interaction[y, a:b]`` multiplies (a - origin) (b - origin), and is the same for any origin.
- ``offset[y, x]`` is the slope on a category's column of 0 and 1.
- A broken line has ``slope`` below ``break_point[y]`` and ``slope_above[y]`` above it. The break is
  in the first covariate.

A relation is ``built_in`` unless it is a function of the user's.
"""

from collections.abc import Collection
from functools import cached_property
from types import MappingProxyType

import numpy as np

from pymc_lrgs.fitted.fit import Series
from pymc_lrgs.fitted.flags import UNDEFINED
from pymc_lrgs.fitted.names import (
    filled_titles,
    fitted_unit,
    response_and_covariate,
    split_label,
    table_unit,
    title,
    unit_ratio,
    variables_in,
)
from pymc_lrgs.fitted.report import Report
from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.description import POWER_NAMES
from pymc_lrgs.parts.relations.domain_check import FunctionDomain
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation
from pymc_lrgs.parts.relations.interactions import product_labels

# Floats end at about 10^308, so 10^a is reported only if every |a| is below this.
_LARGEST_EXPONENT = 300

# Templates for the titles in a paper's table. {y} is the response, and {x} or {b} is the covariate.
# A brief title drops a phrase in square brackets if there is only one such variable. So
# "Slope[ of {y}][ on {x}]" becomes "Slope of mass on kT", or just "Slope".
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
        """Name the variables that the package added for a curve, which a summary must not list.

        A curve records the error of its integral over the true covariate, unless that covariate is
        sampled and there is no integral.
        """
        return set() if self.fit.samples_true_covariates else {"quadrature_error"}

    def as_reported(self, series: Series) -> Series:
        """Give ``series`` without the coefficients of powers that a polynomial does not have.

        Its degree may differ between covariates, but the stored arrays have an entry for each.
        ``relation.powers`` lists the pairs (covariate's index, power) that it has.
        """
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
        """Say whether ``pivot=`` makes sense: there must be an intercept for it to move."""
        return self.spec.relation.built_in and f"intercept[{self.table.responses[0]}]" in series

    def draws_about(self, r: int, origin: np.ndarray, details: bool) -> Values:
        """Give response r's coefficients with x measured from ``origin``, as (draw,) arrays by
        label.

        They replace the coefficients about x = 0. ``details`` asks for optional rows, and the
        relation has none.
        """
        y = self.table.responses[r]
        coefficients = self.spec.relation.coefficients(self.fit.relation_draws(), origin)
        by_label = {}
        coefficients.pop("interaction", None)  # it does not depend on the origin
        for name, draws in coefficients.items():
            if draws.ndim == 2:  # (draw, m)
                by_label[f"{name}[{y}]"] = draws[:, r]
                continue
            for j, x in enumerate(self.table.covariates):  # (draw, m, p)
                by_label[f"{name}[{y}, {x}]"] = draws[:, r, j]
        return by_label

    def finish_series(
        self, series: Series, taken_at: dict[str, np.ndarray], r: int, origin: np.ndarray
    ) -> None:
        """Add response r's normalisation to ``series``, and put its break in the table's units.

        ``series`` is already about ``origin``, and is changed in place. ``taken_at`` collects, by
        label, the x at which a value holds, for the summary to print beside it.
        """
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
        for j, k in self._factors():
            if k in table.numeric:  # covariate j's coefficient then holds at one value of k
                kind = "slope" if j in table.numeric else "offset"
                taken_at[f"{kind}[{y}, {table.names[j]}]"] = origin
        is_broken_line = "break_point" in relation.bounds()
        if is_broken_line:
            series[f"break_point[{y}]"] = table.in_table_units(series[f"break_point[{y}]"], 0)

    def _factors(self) -> list[tuple[int, int]]:
        """List each product's two covariates, in both orders."""
        products = self.spec.relation.products
        return [*products, *((k, j) for j, k in products)]

    def notes(self, label: str) -> list[str]:
        """Say if a coefficient is that of the reference category alone."""
        table = self.table
        by_category = [table.names[j] for j, k in self._factors() if k not in table.numeric]
        name, _ = split_label(label)
        pair = response_and_covariate(table, label) if name in ("slope", "offset") else None
        return ["in the reference category"] if pair and pair[1] in by_category else []

    def flags(self, series: Series) -> dict[str, set[str]]:
        """Flag every value if the domain of a ``Curve``'s function has shaped the posterior."""
        check = FunctionDomain(self.fit)
        if not check.applies():
            return {}
        if self.fit.needs_model:
            warn(
                "The Curve's function is undefined at some of the data for some values of its "
                "parameters, which may bound them. Pass model= to have that checked."
            )
        return {} if check.verdict().passed else {UNDEFINED: set(series)}

    @cached_property
    def _interactions(self) -> dict[str, tuple[str, str, str]]:
        """The response and the two covariates of each interaction's label."""
        names = self.fit.variables
        products = self.spec.relation.products
        return {
            f"interaction[{y}, {label}]": (y, names[i], names[j])
            for y in self.table.responses
            for label, (i, j) in zip(product_labels(products, names), products, strict=True)
        }

    def index_title(self, label: str) -> str | None:
        """Write an interaction's index with its variables' titles."""
        if label not in self._interactions:
            return None
        y, first, second = (title(self.table, name) for name in self._interactions[label])
        return f"{y}, {first}:{second}"

    def titles(self, label: str, labels: Collection[str], brief: bool) -> list[str]:
        """List the titles that a paper may give ``label``, with the most exact first.

        ``labels`` are all the rows of the summary. They show whether a ``slope`` belongs to a
        polynomial or to a broken line, which gives it a more exact title than ``_TITLES`` has.
        """
        if label in self._interactions:
            y, first, second = (title(self.table, name) for name in self._interactions[label])
            of_response = "" if brief and self.table.m == 1 else f" for {y}"
            return [f"Interaction of {first} and {second}{of_response}"]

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
        """Give a coefficient's unit, as TeX or as text, or None if the label is not the relation's.

        The coefficient of x^k has the unit of y divided by the k-th power of that of x, in fit
        units.
        """
        table = self.table
        if label in self._interactions:
            of_y, *of_factors = (fitted_unit(table, v, tex) for v in self._interactions[label])
            if of_factors[0] == of_factors[1]:
                return unit_ratio(of_y, of_factors[0], 2, tex)
            return unit_ratio(of_y, " ".join(filter(None, of_factors)), 1, tex)

        name, _ = split_label(label)
        pair = response_and_covariate(table, label)
        if name == "orthogonal_slope":
            name = "slope"
        if name == "orthogonal_scatter" and pair:  # it has a unit only if all its axes share one
            axes = [pair[0], *(table.names[j] for j in table.numeric)]
            units = {fitted_unit(table, axis, tex) for axis in axes}
            return units.pop() if len(units) == 1 else None
        if name not in _TITLES or pair is None:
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
        """Refuse a curve, where an analysis needs a line. The caller puts its own name first."""
        if self.spec.relation.linear:
            return None
        return "needs a line, and this result has relation=. Fit without it."

    def why_no_cross_validation(self) -> str | None:
        """Give the error that ``compare_fits`` raises for a curve whose true covariates are
        sampled.

        Leaving a point out needs its likelihood with the true values integrated out. If the true
        responses are sampled too, the scatter's report gives the error instead.
        """
        is_curve = not (self.spec.relation.linear or self.fit.samples_true_responses)
        if not (is_curve and self.fit.samples_true_covariates):
            return None
        return (
            "a curve in several uncertain covariates keeps each point's true values, so no point "
            "can be left out. Give errors, gaps and limits to only one covariate."
        )
