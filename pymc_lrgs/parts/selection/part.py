"""Selection by a threshold on one measured variable, as a part of the model.

The likelihood of a point is multiplied by P(selected | measurement) / P(selected | given
covariates). The denominator is averaged over the population of the other covariates. A cut is
"sharp" where its width is 0, and else "soft". Unless a method says otherwise, ``measured`` is the
(n,) values of the variable that was cut on, in the table's units. An *object* is a candidate for
the table, which becomes a point if it is kept.

A method with no docstring only passes the work to the file of that name in this folder: ``density``
to density.py, ``report`` to report.py, and so on.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.format import Encoded, Stored
from pymc_lrgs.graph.statements import Statement
from pymc_lrgs.graph.symbols import Symbols
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import backend, log_normal_cdf
from pymc_lrgs.matrices import Array
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Updates
from pymc_lrgs.part import Part
from pymc_lrgs.parts.selection.checks import SelectionChecks
from pymc_lrgs.parts.selection.density import SelectionDensity
from pymc_lrgs.parts.selection.drawing import SelectionDrawing
from pymc_lrgs.parts.selection.given import report_selection
from pymc_lrgs.parts.selection.kernels.assembly import selection_updates
from pymc_lrgs.parts.selection.report import SelectionReport
from pymc_lrgs.parts.selection.statements import selection_statements
from pymc_lrgs.parts.selection.trial import SelectionTrial
from pymc_lrgs.parts.selection.warnings import warnings_of
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec

_STORED_DIMS = {
    "selection_limit": ("point",),
    "selection_width": ("point",),
    "selection_given": ("covariate",),
}


@dataclass(frozen=True, eq=False)
class Selection(Part):
    """An object is kept with the chance Phi(side (measurement - limit) / width)."""

    variable: int  # the one that was cut on, among covariates and responses together
    given: tuple[int, ...]  # the covariates on which the chance of selection is conditioned
    limit: np.ndarray  # (n,), in the table's units: where half of the objects are kept
    side: int  # +1 keeps what is above the limit, and -1 what is below
    width: np.ndarray  # (n,): zero where the cut is sharp

    def is_on_response(self, table: Table) -> bool:
        """Say whether the cut is on a response, and not on a covariate."""
        return self.variable >= table.p

    def unconditioned(self, table: Table) -> list[int]:
        """List the covariates that the chance of selection is averaged over."""
        return sorted(set(range(table.p)) - set(self.given))

    def ties_population(self, table: Table) -> bool:
        """Say whether the chance of selection depends on both the relation and the population."""
        return self.is_on_response(table) and bool(self.unconditioned(table))

    def depends_on_population(self, spec: Spec) -> bool:
        """Say whether the population must be fitted along with the relation and the selection.

        It must if the relation's posterior depends on it, or if the cut is on a covariate.
        """
        return spec.population_matters or not self.is_on_response(spec.table)

    def of_covariates(self, table: Table) -> Self | None:
        """Give the selection for a model of the covariates alone, or None if it is on y."""
        return None if self.is_on_response(table) else self

    def of_points(self, index: np.ndarray) -> Self:
        """Give the selection of just these points of the table."""
        return replace(self, limit=self.limit[index], width=self.width[index])

    def log_chance(self, measured: Array) -> Array:
        """Give ln P(selected | measurement), as (n,), or as the number 0 if every cut is sharp.

        It is 0 at a sharp cut, which the measurement is assumed to pass: see `rules_out`.
        """
        is_soft = self.width > 0
        if not is_soft.any():
            return 0.0
        sigmas = self.side * (measured - self.limit) / np.where(is_soft, self.width, 1.0)
        return backend(sigmas).where(is_soft, log_normal_cdf(sigmas), 0.0)

    def rules_out(self, measured: np.ndarray) -> np.ndarray:
        """Mark the measurements that are on the wrong side of a sharp cut."""
        return (self.width == 0) & (self.side * (measured - self.limit) < 0)

    def keeps(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        """Simulate which objects with these measurements are kept."""
        return self.side * (measured - rng.normal(self.limit, self.width)) >= 0

    def draw_passed_limits(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        """Draw the sharp limit that each object faced, given that it passed.

        A soft cut is a sharp one at limit + side width z, with z standard normal. The object passed
        if z < side (measured - limit) / width, which has the chance P = exp(`log_chance`). So z =
        Phi^-1(U P) for a uniform U, and ln U is minus an exponential variate.
        """
        log_quantile = self.log_chance(measured) - rng.exponential(size=len(measured))
        return self.limit + self.side * self.width * special.ndtri_exp(log_quantile)

    def covariates_needing_population(self, table: Table) -> list[int]:
        """List the covariates whose population enters P(selected): those that are not given."""
        return self.unconditioned(table)

    def objections(self, table: Table, measured: np.ndarray) -> list[tuple[np.ndarray, str]]:
        """Say where the table's values may not be replaced by the (n, d) ``measured``.

        Each pair is a mask, with the points on its first axis, and the reason for an error message.
        """
        changes = np.nan_to_num(measured - table.values)
        return [
            (changes[:, list(self.given)] != 0, "a covariate that the selection is given changes"),
            (self.rules_out(measured[:, self.variable]), "the value does not pass the selection"),
        ]

    def features(self, spec: Spec) -> Features:
        """Mark, among the (d,) variables, where each feature in the table of refusals applies."""
        table = spec.table
        # The covariates that have no error, but over whose population P(selected) is averaged.
        exact_and_not_given = set(self.unconditioned(table)) - set(table.uncertain_covariates)
        return {
            "selection": table.marking([self.variable]),
            "a selection that is on or given a variable": table.marking(
                [self.variable, *self.given]
            ),
            "a selection that is not given an exact covariate": table.marking(exact_and_not_given),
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
        arrays: dict[str, Any] = {
            "selection_limit": self.limit,
            "selection_width": self.width,
            "selection_side": float(self.side),
        }
        if self.is_on_response(table):
            arrays["selection_response"] = self.variable - table.p
        else:
            arrays["selection_covariate"] = self.variable
        if self.given:
            arrays["selection_given"] = table.marking(self.given)[: table.p].astype(np.int8)
        return Encoded(arrays)

    @classmethod
    def decode(cls, stored: Stored, table: Table) -> Self | None:
        """Restore the selection from a saved result.

        Give None if there was none, or if the user has dropped its variable with xarray's ``sel``.
        """
        if "selection_limit" not in stored.constants:
            return None
        index = stored.get("selection_covariate")
        if index is None:
            index = stored.get("n_covariates") + stored.get("selection_response")
        name = stored.variables[int(index.item())]
        if name not in table.names:
            return None
        is_given = stored.get("selection_given")
        return cls(
            variable=table.names.index(name),
            given=() if is_given is None else tuple(np.flatnonzero(is_given).tolist()),
            limit=stored.get("selection_limit"),
            side=int(stored.get("selection_side").item()),
            width=stored.get("selection_width"),
        )

    @classmethod
    def stored_dims(cls, name: str, by_point: bool) -> tuple[str, ...] | None:
        """Give the dimensions of the stored array of this name, or None if it is not listed."""
        return _STORED_DIMS.get(name)

    def report(self, fit: Fit) -> SelectionReport:
        return SelectionReport(fit)

    def checks(self, fit: Fit) -> SelectionChecks:
        return SelectionChecks(fit)

    def drawing(self, fit: Fit) -> SelectionDrawing:
        return SelectionDrawing(fit)
