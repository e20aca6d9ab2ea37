"""The relation between the true covariates x and the mean of the true responses.

`Relation` is the base class of every form f(x) of that mean. The straight line is here too, because
the model of the covariates alone uses a line with no responses, whatever the full model's relation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.additions import Additions, product_of_factors
from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.density import Densities
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import Array
from pymc_lrgs.part import Part

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


class StandardLine(NamedTuple):
    """The coefficients of a relation that has a closed form, in standard units."""

    height: Array  # (draw, m): the mean response at the covariates' centre
    slope: Array  # (draw, m, p): the slopes there
    interaction: Array = None  # (draw, m, product), for the relation's ``slope_changes``


@dataclass(frozen=True, eq=False)
class Relation(Part, ABC):
    """Covariates are (draw, k, p) and responses (draw, k, m), in the units of the fit.

    Parameters have a leading axis of draws too, against which that of the covariates broadcasts.
    """

    label: ClassVar[str]  # of its likelihood, in graphs of the model
    linear: ClassVar[bool] = False  # it is a straight line
    # Given the exact covariates it is a line, so the true values integrate out in closed form.
    closed_form: ClassVar[bool] = False
    built_in: ClassVar[bool] = True  # False if it holds a function of the user's
    has_kernels: ClassVar[bool] = True  # the Gibbs sampler can evaluate relations of its kind

    scaling: Standardization
    description: Any = field(default=None, kw_only=True)  # the argument ``relation``, if known
    intercept: bool = field(default=True, kw_only=True)  # False for a line through the origin
    # What keeps this one from those kernels, if anything does. The graph then evaluates it.
    not_compiled: str = field(default="", kw_only=True)
    # The pairs of covariates whose products are among its basis functions.
    products: tuple[tuple[int, int], ...] = field(default=(), kw_only=True)

    @property
    def degree(self) -> int:
        """The highest power of a covariate among its basis functions."""
        return 1

    @property
    def has_break(self) -> bool:
        """Whether its slope changes at a ``break_point``."""
        return False

    @property
    def has_scatter_trend(self) -> bool:
        """Whether its scatter changes with the covariates."""
        return False

    @property
    def slope_changes(self) -> tuple[tuple[int, int], ...]:
        """Under a closed form, each (j, k) for which the slope on j changes with the exact k."""
        return ()

    def standard_line(self, parameters: Parameters) -> StandardLine:
        """Give the coefficients, if it has a closed form."""
        raise NotImplementedError

    def of_variables(self, kept: Sequence[int]) -> Relation:
        """Give a straight line among these variables, in the same standard units."""
        return LinearRelation(self.scaling.of(kept))

    def of_covariates(self) -> Relation:
        """Give the relation of a table that has only the covariates."""
        return LinearRelation(self.scaling.of_covariates())

    @abstractmethod
    def mean(self, x: Array, parameters: Parameters) -> Array:
        """Give the mean of the true responses at these true covariates."""

    @abstractmethod
    def integrate(self, spec: Spec, rows: Rows, phase: float, finer: np.ndarray | None) -> Marginal:
        """Give the likelihood of these rows, with the true values integrated out.

        Call it through `marginal_of`, which describes ``phase`` and ``finer``.
        """

    def scatter_factor(self, x: Array, parameters: Parameters) -> Array:
        """Give scatter(x) / scatter(covariates' centre), or None if the scatter is constant."""
        return None

    def within_domain(self, draw_x: Callable[[], np.ndarray], parameters: Parameters) -> np.ndarray:
        """Give the (draw, k, p) covariates of ``draw_x``, given that the mean is defined there."""
        return draw_x()

    def draw(
        self,
        rng: np.random.Generator,
        spec: Spec,
        x: np.ndarray,
        parameters: Parameters,
        additions: Additions,
    ) -> np.ndarray:
        """Draw (draw, k, m) true responses. The draw axis of ``x`` must have its full length.

        y = mean(x) + the random effects' offset + a draw from the intrinsic scatter. The scatter's
        standard deviations are multiplied by `scatter_factor` and by ``additions.scatter``.

        ``additions`` holds the random effects at each x. Their offset is height + slope (x - c),
        where c is the covariates' centre.
        """
        mean = self.mean(x, parameters) + additions.offset_at(x - self.scaling.x_center)
        factor = product_of_factors(additions.scatter, self.scatter_factor(x, parameters))
        if factor is not None:
            factor = factor[:, :, None]  # the same in every component
        scatter = Densities(spec).scatter(parameters, factor)
        return mean + scatter.draw(rng, x.shape[:2])

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        """Give, by name, the reported coefficients when x is measured from ``origin`` (p,).

        Coefficients that are the same for every origin, such as a line's slope, may be left out.
        """
        return {}

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Give (low, high), by name, for each parameter whose range the relation restricts."""
        return {}

    def described(self) -> dict[str, Any] | None:
        """Give what a result must keep to restore it, as JSON."""
        return None


class LinearRelation(Relation):
    """The mean is ``intercept + slope @ x`` (Mantz 2016, section 2.1).

    Either is zero if the model lacks it.
    """

    label = "MarginalNormal"
    linear = True
    closed_form = True

    def standard_line(self, parameters: Parameters) -> StandardLine:
        scaling = self.scaling
        slope = parameters.get("slope", np.zeros((1, *scaling.slope_scale.shape)))
        intercept = parameters.get("intercept", np.zeros((1, len(scaling.y_scale))))
        height = intercept - scaling.y_center + (slope * scaling.x_center).sum(axis=-1)
        return StandardLine(height / scaling.y_scale, slope / scaling.slope_scale)

    def mean(self, x: Array, parameters: Parameters) -> Array:
        """Give intercept + slope @ x, as (draw, k, m)."""
        slope = parameters.get("slope", np.zeros_like(self.scaling.slope_scale))
        intercept = parameters.get("intercept", np.zeros_like(self.scaling.y_scale))
        if self.scaling.p == 1 and backend(x, slope) is np:  # for which ``@`` is 6 times slower
            return intercept[..., None, :] + x * slope.swapaxes(-1, -2)
        return intercept[..., None, :] + x @ slope.swapaxes(-1, -2)

    def integrate(self, spec: Spec, rows: Rows, phase: float, finer: np.ndarray | None) -> Marginal:
        """Integrate in closed form. There is no grid, so ``phase`` and ``finer`` are unused."""
        return LineMarginal(spec, rows)

    def coefficients(self, parameters: Parameters, origin: np.ndarray) -> dict[str, Array]:
        """Give the (draw, m) intercept at x = ``origin``."""
        return {"intercept": self.mean(origin[None], parameters)[..., 0, :]}


def marginal_of(
    spec: Spec, rows: Rows, phase: float = 0.0, finer: np.ndarray | None = None
) -> Marginal:
    """Set up the likelihood of these rows under a model, with their true values integrated out.

    If that needs a quadrature, ``phase`` shifts every grid by that share of its step, and ``finer``
    (n,) divides each point's step.
    """
    return spec.relation.integrate(spec, rows, phase, finer)
