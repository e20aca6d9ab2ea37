"""Selection by cuts on measured variables, as a part of the model.

The likelihood of a point is multiplied by P(selected | measurements) / P(selected | given
covariates). The denominator is averaged over the population of the other covariates. A cut on a
given covariate cancels from that ratio, and the other cuts are *active*. An *object* is a candidate
for the table, which becomes a point if it passes every cut.

A method with no docstring only passes the work to the file of that name in this folder: ``density``
to density.py, ``report`` to report.py, and so on.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.graph.statements import Statement
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.part import Part
from pymc_lrgs.parts.selection import stored as stored_form
from pymc_lrgs.parts.selection.checks import SelectionChecks
from pymc_lrgs.parts.selection.cut import Cut
from pymc_lrgs.parts.selection.density import SelectionDensity
from pymc_lrgs.parts.selection.drawing import SelectionDrawing
from pymc_lrgs.parts.selection.given import given_power, report_selection
from pymc_lrgs.parts.selection.kernels.assembly import selection_updates
from pymc_lrgs.parts.selection.report import SelectionReport
from pymc_lrgs.parts.selection.statements import selection_statements
from pymc_lrgs.parts.selection.trial import SelectionTrial
from pymc_lrgs.parts.selection.warnings import warnings_of
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Selection(Part):
    """A variable has one cut, or the two of a window. Active cuts are on at most two variables."""

    cuts: tuple[Cut, ...]
    given: tuple[int, ...]  # the covariates on which the chance of selection is conditioned

    @property
    def active(self) -> list[Cut]:
        """The cuts that enter the likelihood."""
        return [cut for cut in self.cuts if cut.variable not in self.given]

    @property
    def variables(self) -> list[int]:
        """The variables of the active cuts, in order."""
        return sorted({cut.variable for cut in self.active})

    def is_on_response(self, table: Table) -> bool:
        """Say whether any cut is on a response."""
        return any(j >= table.p for j in self.variables)

    def is_on_covariate(self, table: Table) -> bool:
        """Say whether any active cut is on a covariate."""
        return any(j < table.p for j in self.variables)

    def unconditioned(self, table: Table) -> list[int]:
        """List the covariates that the chance of selection is averaged over."""
        return sorted(set(range(table.p)) - set(self.given))

    def ties_population(self, table: Table) -> bool:
        """Say whether the chance of selection depends on both the relation and the population."""
        return self.is_on_response(table) and bool(self.unconditioned(table))

    def depends_on_population(self, spec: Spec) -> bool:
        """Say whether the population must be fitted along with the relation and the selection.

        It must if the relation's posterior depends on it, or if a cut is on a covariate.
        """
        return spec.population_matters or self.is_on_covariate(spec.table)

    def power_of_given(self, spec: Spec) -> float:
        """Give the power to which the given covariates' own density enters the likelihood."""
        return given_power(spec, self)

    def of_covariates(self, table: Table) -> Self | None:
        """Give the selection for a model of the covariates alone, or None if a cut is on y."""
        return None if self.is_on_response(table) else self

    def of_points(self, index: np.ndarray) -> Self:
        """Give the selection of just these points of the table."""
        return replace(self, cuts=tuple(cut.of_points(index) for cut in self.cuts))

    def covariates_needing_population(self, table: Table) -> list[int]:
        """List the covariates whose population enters P(selected): those that are not given."""
        return self.unconditioned(table)

    def objections(self, table: Table, measured: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Say where the table's values may not be replaced by the (n, d) ``measured``.

        Each pair is a mask, with the points on its first axis, and the reason for an error message.
        """
        changes = np.nan_to_num(measured - table.values)
        objections = [
            (changes[:, list(self.given)] != 0, "a covariate that the selection is given changes")
        ]
        for cut in self.cuts:
            fails = cut.rules_out(measured[:, cut.variable])
            objections.append((fails, "the value does not pass the selection"))
        return objections

    def features(self, spec: Spec) -> Features:
        """Mark, among the (d,) variables, where each feature in the table of refusals applies."""
        table = spec.table
        variables = self.variables
        # The covariates that have no error, but over whose population P(selected) is averaged.
        exact_and_not_given = set(self.unconditioned(table)) - set(table.uncertain_covariates)
        is_on_two = len(variables) == 2
        return {
            "selection": table.marking(cut.variable for cut in self.cuts),
            "a selection that is on or given a variable": table.marking([*variables, *self.given]),
            "a selection that is not given an exact covariate": table.marking(exact_and_not_given),
            "several cuts": len(self.active) > 1,
            "cuts on two responses": is_on_two and not self.is_on_covariate(table),
            "cuts on two variables whose errors are correlated": is_on_two
            and bool(table.cov[:, variables[0], variables[-1]].any()),
        }

    def check(self, spec: Spec) -> None:
        """Log which covariates are given, and warn if that choice may bias the fit."""
        report_selection(spec, self)

    def statements(self, spec: Spec, symbols: Symbols) -> list[Statement]:
        return selection_statements(spec, symbols)

    def trial(self, spec: Spec) -> SelectionTrial:
        return SelectionTrial(spec)

    @property
    def kernels_read_population(self) -> bool:
        """The chance of selection is worked out for each component."""
        return True

    def kernels(self, state: ChainState) -> list[Updates]:
        return selection_updates(state)

    def warnings(self, spec: Spec) -> list[str]:
        return warnings_of(spec)

    def density(self, spec: Spec) -> SelectionDensity:
        return SelectionDensity(spec)

    def encode(self, table: Table) -> Encoded:
        """Give the arrays that a result must keep for `decode`."""
        return stored_form.encode(self.cuts, self.given, table)

    @classmethod
    def decode(cls, stored: Stored, table: Table) -> Self | None:
        """Restore the selection from a saved result, or give None if no active cut is left."""
        selection = cls(stored_form.decode_cuts(stored, table), stored_form.decode_given(stored))
        return selection if selection.active else None

    @classmethod
    def stored_dims(cls, name: str, by_point: bool) -> tuple[str, ...] | None:
        return stored_form.stored_dims(name)

    def report(self, fit: Fit) -> SelectionReport:
        return SelectionReport(fit)

    def checks(self, fit: Fit) -> SelectionChecks:
        return SelectionChecks(fit)

    def drawing(self, fit: Fit) -> SelectionDrawing:
        return SelectionDrawing(fit)
