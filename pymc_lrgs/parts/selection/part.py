"""Selection by a threshold on one measured variable, as a part of the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import special

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import log_normal_cdf
from pymc_lrgs.matrices import Array
from pymc_lrgs.mcmc.state import ChainState, Feature
from pymc_lrgs.part import Part
from pymc_lrgs.parts.selection.checks import SelectionChecks
from pymc_lrgs.parts.selection.density import SelectionDensity
from pymc_lrgs.parts.selection.drawing import SelectionDrawing
from pymc_lrgs.parts.selection.given import report_selection
from pymc_lrgs.parts.selection.kernels.assembly import selection_updates
from pymc_lrgs.parts.selection.report import SelectionReport
from pymc_lrgs.parts.selection.warnings import warnings_of
from pymc_lrgs.refusals import Features
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Selection(Part):
    """An object is kept with the chance Phi(side (measurement - limit) / width)."""

    variable: int  # the one that was cut on, among covariates and responses together
    given: tuple[int, ...]  # the covariates on which the chance of selection is conditioned
    limit: np.ndarray  # (n,), in the table's units: where half of the objects are kept
    side: int  # +1 keeps what is above the limit, and -1 what is below
    width: np.ndarray  # (n,): zero where the cut is sharp

    def is_on_response(self, table: Table) -> bool:
        return self.variable >= table.p

    def unconditioned(self, table: Table) -> list[int]:
        """List the covariates that the chance of selection is averaged over."""
        return sorted(set(range(table.p)) - set(self.given))

    def ties_population(self, table: Table) -> bool:
        """Say whether the chance of selection depends on both the relation and the population."""
        return self.is_on_response(table) and bool(self.unconditioned(table))

    def depends_on_population(self, spec: Spec) -> bool:
        """Say whether the chance of selection depends on the population."""
        return spec.population_matters or not self.is_on_response(spec.table)

    def of_covariates(self, table: Table) -> Self | None:
        """Give the selection that the covariates face by themselves, if they do."""
        return None if self.is_on_response(table) else self

    @classmethod
    def restored(
        cls, stored: xr.Dataset, fitted: Sequence[str], kept: Sequence[str]
    ) -> Self | None:
        """Undo `stored`, for a result that has ``kept`` some of the ``fitted`` variables."""
        if "selection_limit" not in stored:
            return None
        response = stored["n_covariates"] + stored.get("selection_response", 0)
        name = fitted[int(stored.get("selection_covariate", response).item())]
        if name not in kept:
            return None
        given = tuple(np.flatnonzero(stored.get("selection_given", ())).tolist())
        limit, side, width = (stored[f"selection_{n}"].values for n in ("limit", "side", "width"))
        return cls(kept.index(name), given, limit, int(side.item()), width)

    def stored(self, p: int) -> dict[str, Any]:
        found: dict[str, Any] = {"limit": self.limit, "width": self.width, "side": float(self.side)}
        role, first = ("covariate", 0) if self.variable < p else ("response", p)
        found[role] = self.variable - first
        if self.given:
            found["given"] = np.isin(np.arange(p), self.given).astype(np.int8)
        return {f"selection_{name}": value for name, value in found.items()}

    def of_points(self, index: np.ndarray) -> Self:
        return replace(self, limit=self.limit[index], width=self.width[index])

    def log_chance(self, measured: Array) -> Array:
        if not (soft := self.width > 0).any():
            return 0.0
        sigmas = self.side * (measured - self.limit) / np.where(soft, self.width, 1.0)
        return soft * log_normal_cdf(sigmas)

    def rules_out(self, measured: np.ndarray) -> np.ndarray:
        return (self.width == 0) & (self.side * (measured - self.limit) < 0)

    def keeps(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        return self.side * (measured - rng.normal(self.limit, self.width)) >= 0

    def draw_passed_limits(self, rng: np.random.Generator, measured: np.ndarray) -> np.ndarray:
        log_quantile = self.log_chance(measured) - rng.exponential(size=len(measured))
        return self.limit + self.side * self.width * special.ndtri_exp(log_quantile)

    def features(self, spec: Spec) -> Features:
        table = spec.table
        not_given = set(self.unconditioned(table)) - set(table.uncertain_covariates)
        return {
            "selection": table.marking([self.variable]),
            "a selection that is on or given a variable": table.marking(
                [self.variable, *self.given]
            ),
            "a selection that is not given an exact covariate": table.marking(not_given),
        }

    def check(self, spec: Spec) -> None:
        report_selection(spec)

    def kernels(self, state: ChainState) -> list[Feature]:
        return selection_updates(state)

    def warnings(self, spec: Spec) -> list[str]:
        return warnings_of(spec)

    def density(self, spec: Spec) -> SelectionDensity:
        return SelectionDensity(spec)

    def report(self, fit: Fit) -> SelectionReport:
        return SelectionReport(fit)

    def checks(self, fit: Fit) -> SelectionChecks:
        return SelectionChecks(fit)

    def drawing(self, fit: Fit) -> SelectionDrawing:
        return SelectionDrawing(fit)
