"""What a selection hides of the population, and what results must then say.

If the chance of selection is conditioned on some covariates, which it is "given", the fit learns
their distribution only among the selected objects. It learns that of the others among all objects,
but beyond the cut only by extrapolation.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.diagnostics import ONE_SIGMA
from pymc_lrgs.fitted.moments import covariate_moments
from pymc_lrgs.fitted.report import Report, Shrinkage, UnknownPopulation

if TYPE_CHECKING:
    from pymc_lrgs.parts.selection.part import Selection

# Two rules of thumb. A covariate's spread is an extrapolation if its relative error is above this,
_LOOSE_SHARE = 0.1
# and also this many times that of a complete normal sample, which is 1 / sqrt(2 n).
_LOOSE_FACTOR = 3.0
# With an error below this share of a covariate's spread, it hardly matters what it shrinks towards.
_SLIGHT_ERROR = 0.1


class SelectionReport(Report):
    """The difference between the objects in the table and all objects."""

    @property
    def selection(self) -> Selection:
        assert self.spec.selection is not None
        return self.spec.selection

    def why_no_population(self, held: Collection[int]) -> UnknownPopulation | None:
        unknown = [j for j in self.selection.given if j not in held]
        if not unknown:
            return None
        reason = (
            f"the selection was given {self._names(unknown)}, so the fit knows only how the "
            f"selected objects are spread in that. {self._remedy(held)}"
        )
        return UnknownPopulation(reason, unknown)

    def spread_warning(self) -> str | None:
        """Warn if the population can hide components beyond the cut, and so has a loose spread."""
        n_components = self.fit.draws_of("population_mean").shape[1]
        if n_components == 1:
            return None
        _, cov = covariate_moments(self.fit)
        log_spread = np.log(np.diagonal(cov, axis1=1, axis2=2)) / 2  # (draw, p)
        low, high = np.quantile(log_spread, ONE_SIGMA, axis=0)
        relative_error = (high - low) / 2
        tolerated = max(_LOOSE_SHARE, _LOOSE_FACTOR / np.sqrt(2 * self.table.n))
        averaged_over = self.selection.unconditioned(self.table)
        hidden = [j for j in averaged_over if relative_error[j] > tolerated]
        if not hidden:
            return None
        return (
            f"The cut hides how all objects are spread in {self._names(hidden)}, so what depends "
            "on that is set in large part by the prior. If they are normal, fit with "
            "GaussianMixture(1)."
        )

    def shrinkage(self, errors: np.ndarray) -> Shrinkage | None:
        given = list(self.selection.given)
        if not errors[given].any():
            return None
        noisy = [j for j in given if errors[j] > _SLIGHT_ERROR]
        if not noisy:
            return Shrinkage("selected objects")
        exact = [j for j in given if errors[j] == 0]
        warning = (
            f"x_err: the selection was given {self._names(noisy)}, so a noisy value is shrunk "
            "towards the selected objects. That is biased for objects that faced no cut. "
            f"{self._remedy(exact)}"
        )
        return Shrinkage("selected objects", warning)

    def _names(self, covariates: list[int]) -> list[str]:
        return [self.table.covariates[j] for j in covariates]

    def _remedy(self, held: Collection[int]) -> str:
        """Say how to learn the given covariates of all objects, apart from the ``held`` ones."""
        table = self.table
        given = self.selection.given
        # The others cannot be averaged over: a category is not normal, and a curve has one grid.
        can_average = table.numeric if self.spec.relation.linear else table.uncertain_covariates
        still_given = [j for j in given if j in held or j not in can_average]
        if len(still_given) == len(given):
            return "A refit cannot learn more of a category, or of an exact covariate of a curve."
        refit = f"fit again with given={self._names(still_given)} in Threshold"
        limit_varies = np.ptp(self.selection.limit) > 0
        if limit_varies:
            refit += (
                ", adding any covariate that the limit depends on, of which no fit can know more"
            )
        return f"To describe all objects, {refit}. For a normal x, also use GaussianMixture(1)."
