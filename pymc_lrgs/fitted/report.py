"""What one part of the model contributes to summaries, true values and predictions.

Each function of ``results/`` does what holds for every model, and asks ``fit.reports`` for the
rest. A part's subclass overrides only what concerns it.

- ``series`` is a dict of (chain, draw) arrays by label, with one for each row of a summary.
- ``details`` is True if the user asked for the optional rows, which ``detail_names`` names.
- The *origin* is the (p,) value of x, in fit units, from which the covariates are measured. It is
  the user's pivot, or zero if there is none.
- A ``why_no_...`` method gives the text of an error, or None if the part has no objection.

In the docstrings of `Report`, "it" is the part.
"""

from collections.abc import Collection, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_lrgs.fitted.fit import Fit, Series
from pymc_lrgs.fitted.names import filled_titles, split_label
from pymc_lrgs.parameters import Values
from pymc_lrgs.part import Part
from pymc_lrgs.spec import Spec


class UnknownPopulation(NamedTuple):
    """Why a fit does not know how the true covariates of all objects are distributed."""

    reason: str
    covariates: Collection[int]  # those whose distribution is not known


class Shrinkage(NamedTuple):
    """The objects towards which a new point's noisy covariates are shrunk."""

    objects: str
    warning: str | None = None


class Report:
    """Labels are those of a summary, such as ``slope[y, x]``, and ``r`` numbers a response."""

    # The title of each of its variables, as a template for `filled_titles`.
    title_forms: ClassVar[Mapping[str, str]] = {}
    # Its variables that a summary gives only on request, as ``details``, after all others.
    detail_names: ClassVar[tuple[str, ...]] = ()

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.spec = fit.spec
        self.table = fit.table

    def draws(self, part: Part) -> Values:
        """Give the draws that the likelihood takes from the part, except per-point variables."""
        names = [name for name, parameter in part.parameters.items() if not parameter.per_point]
        return self.fit.parameter_draws(*names)

    # Which series a summary has.

    def internal_names(self) -> set[str]:
        """Name the variables that it added to the posterior, beyond its parameters.

        If the relation is the user's function, a summary lists every variable that no part claims.
        """
        return set()

    def as_reported(self, series: Series) -> Series:
        """Leave out the entries of its variables that the model does not use."""
        return series

    def extra_series(self, details: bool) -> Series:
        """Give what it reports beside its ``reported`` parameters."""
        return {}

    # How they change with the pivot. An ``origin`` is a (p,) value of x, in the units of the fit.

    def takes_pivot(self, series: Series) -> bool:
        """Say whether any of its values depends on the origin. If no part's does, a pivot is
        refused.
        """
        return False

    def draws_about(self, r: int, origin: np.ndarray, details: bool) -> Values:
        """Give its values for response r with x measured from ``origin``, as (draw,) arrays by
        label.

        They replace the series of the same labels.
        """
        return {}

    def finish_series(
        self, series: Series, taken_at: dict[str, np.ndarray], r: int, origin: np.ndarray
    ) -> None:
        """Add or convert response r's ``series`` in place, once they are about ``origin``.

        If a value holds only at some x, put that (p,) x in ``taken_at`` under its label. The
        summary prints it, unless a pivot has changed the value.
        """

    # What is said of each. Titles are markup.

    def flags(self, series: Series) -> dict[str, set[str]]:
        """Give, for each flag that it raises, the labels that earn it."""
        return {}

    def notes(self, label: str) -> list[str]:
        """List what a reader must know to interpret this value."""
        return []

    def note_markup(self) -> dict[str, str]:
        """Give the markup of those phrases of its notes that must not be typeset as they stand."""
        return {}

    def titles(self, label: str, labels: Collection[str], brief: bool) -> list[str]:
        """List what a paper may call ``label``, with the most exact title first.

        ``labels`` are all the summary's rows. A ``brief`` title does not name the only response or
        the only covariate.
        """
        name, _ = split_label(label)
        if name not in self.title_forms:
            return []
        return filled_titles(self.table, [self.title_forms[name]], label, labels, brief)

    def index_title(self, label: str) -> str | None:
        """Give the title of what is in a label's brackets, if that is not only variables."""
        return None

    def unit(self, label: str, tex: bool) -> str | None:
        """Give the unit of one of its values."""
        return None

    # The joint distribution of all true variables.

    def why_no_line(self) -> str | None:
        """Say how it keeps the fit from being one line through one population."""
        return None

    def why_no_population(self, held: Collection[int]) -> UnknownPopulation | None:
        """Say why the covariates' distribution is not known.

        ``held`` has the indices of covariates that the caller holds fixed, and so needs no
        distribution for.
        """
        return None

    def spread_warning(self) -> str | None:
        """Give a warning if it leaves the spread of the covariates largely to the prior."""
        return None

    def add_to_covariates(self, mixture: Values) -> Values:
        """Add what it contributes to the true covariates to draws of their mixture of normals.

        ``mixture`` has ``population_mean`` (draw, component, p) and any ``population_cov``.
        """
        return mixture

    def add_to_scatter(self, cov: np.ndarray, x_mean: np.ndarray, x_cov: np.ndarray) -> np.ndarray:
        """Add to the (draw, m, m) covariance about the mean line, given the covariates' moments."""
        return cov

    def scatter_needs_covariates(self) -> bool:
        """Say whether `add_to_scatter` depends on those moments."""
        return False

    # Single points.

    def memberships(self, component: np.ndarray, scatter_component: np.ndarray) -> Values:
        """Give its (draw, n) variables of ``true_values``, from each point's drawn components."""
        return {}

    def point_coordinates(self, points: Spec) -> dict[str, np.ndarray]:
        """Give its (n,) coordinates of the fitted points, or of new ones."""
        return {}

    def shrinkage(self, errors: np.ndarray) -> Shrinkage | None:
        """Name the objects towards which noisy new covariates are shrunk, or None for all objects.

        A prediction takes the fitted population as the prior of a new point's true covariates, and
        so shrinks a noisy value towards that population. It may describe only some of the objects.
        ``errors`` (p,) are the largest of the new points' errors, in standard units.
        """
        return None

    def why_no_cross_validation(self) -> str | None:
        """Say how it keeps a point from being left out of the fit."""
        return None
