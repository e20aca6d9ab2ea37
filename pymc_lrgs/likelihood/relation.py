"""The interface of a relation between the true covariates and the true responses."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.matrices import Array
from pymc_lrgs.part import Part
from pymc_lrgs.parts.effects.group_effects import Departures
from pymc_lrgs.parts.errors.rows import ErrorMixture
from pymc_lrgs.parts.scatter.density import draw_scatter, scatter_mixture
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class Relation(Part, ABC):
    """Covariates are (draw, k, p) and responses (draw, k, m), in the units of the fit.

    Parameters have a leading axis of draws too, against which that of the covariates broadcasts.
    """

    label: ClassVar[str]  # of its likelihood, in graphs of the model
    closed_form: ClassVar[type[Marginal]]  # that likelihood, unless it needs a quadrature
    linear: ClassVar[bool] = False  # the true values integrate out in closed form
    built_in: ClassVar[bool] = True  # it holds no function of the user's

    scaling: Standardization
    description: Any = field(default=None, kw_only=True)  # the argument ``relation``, if known
    intercept: bool = field(default=True, kw_only=True)  # False for a line through the origin

    def of_variables(self, kept: Sequence[int]) -> "Relation":
        """Give a straight line among these variables, in the same standard units."""
        from pymc_lrgs.likelihood.line import LinearRelation  # TEMPORARY

        return LinearRelation(self.scaling.of(kept))

    def of_covariates(self) -> "Relation":
        """Give the relation of a table that has only the covariates."""
        from pymc_lrgs.likelihood.line import LinearRelation  # TEMPORARY

        return LinearRelation(self.scaling.of_covariates())

    def marginal(self, mixture: ErrorMixture, among: Spec | None = None, **grid: Any) -> Marginal:
        """Set up the likelihood of these points. ``grid`` goes to any call of ``lay_nodes``."""
        return self.closed_form(mixture, self.scaling, among)

    @abstractmethod
    def mean(self, x: Array, parameters: Parameters) -> Array: ...

    def scatter_factor(self, x: Array, parameters: Parameters) -> Array:
        """Give the scatter over that at the covariates' centre, or None if it is constant."""
        return None

    def draw_scatter(
        self, rng: np.random.Generator, x: np.ndarray, parameters: Parameters, own: Array = None
    ) -> np.ndarray:
        """Draw true responses less the mean, at true covariates that have every draw.

        ``own`` (draw, k, m) is a further factor on each point's scatter.
        """
        factor = self.scatter_factor(x, parameters)
        factor = factor if own is None else own * (1.0 if factor is None else factor)
        factor = None if factor is None else factor[:, :, None]
        scatter = scatter_mixture(parameters, len(self.scaling.y_scale), factor)
        return draw_scatter(rng, scatter, x.shape[:2])

    def draw_responses(
        self, rng: np.random.Generator, x: np.ndarray, parameters: Parameters, own: Departures
    ) -> np.ndarray:
        """Draw true responses about each point's own relation."""
        mean = self.mean(x, parameters) + own.offset_at(x - self.scaling.x_center)
        return mean + self.draw_scatter(rng, x, parameters, own.scatter)

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        """Give the reported coefficients that depend on where the origin of x is put."""
        return {}

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Give the range of each parameter to which the relation itself sets one."""
        return {}

    def described(self) -> dict[str, Any] | None:
        """Give what a result must keep to restore it, as JSON."""
        return None
