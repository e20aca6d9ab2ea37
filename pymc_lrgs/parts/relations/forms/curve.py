"""What all curves share: a quadrature over the true covariate, and a scatter that may change.

A curve has y ~ N(f(x), Sigma(x)). With ``trend``, each standard deviation in Sigma is multiplied by
exp(scatter_trend @ (x - x_center)). A `Resolution` holds the settings of the quadrature's grids.
Covariates are (draw, point, p) and responses (draw, point, m), in fit units. At most one covariate
may have errors, limits or missing values, unless the true covariates are variables of the model.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.curve_marginal import CurveMarginal
from pymc_lrgs.parts.relations.forms.function_formula import FunctionFormula
from pymc_lrgs.parts.relations.forms.nodes import lay_nodes
from pymc_lrgs.parts.relations.forms.resolution import NO_GRID, Resolution

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec

# The log of the factor on the scatter is clipped to this, so that far nodes do not overflow. No
# real scatter changes by e^100, and a factor of e^200 on the variance still fits in a double.
LARGEST_LOG_FACTOR = 100.0


@dataclass(frozen=True, eq=False)
class CurvedRelation(Relation):
    """A relation that is not a straight line. A subclass gives its ``mean``, f(x)."""

    label = "MarginalCurve"

    trend: bool  # the scatter's logarithm is linear in the covariates
    resolution: Resolution | None  # None if the true covariates are variables of the model
    # A pair (j, k) for each basis function u_j^k, where u is x in standard units. The first p pairs
    # have k = 1.
    powers: tuple[tuple[int, int], ...]
    breaks: tuple[float, float] | None = None  # the range of ``break_point``, if there is one
    formula: FunctionFormula | None = None  # a function of the user's, traced for the kernels

    @property
    def degree(self) -> int:
        """The highest power among the basis functions, or 1 if there are none."""
        return max((power for _, power in self.powers), default=1)

    @property
    def has_break(self) -> bool:
        return self.breaks is not None

    @property
    def has_scatter_trend(self) -> bool:
        return self.trend

    def integrate(self, spec: Spec, rows: Rows, phase: float, finer: np.ndarray | None) -> Marginal:
        """Give the rows' likelihood as a quadrature over the true covariate.

        ``phase`` shifts every grid by that fraction of its step, and ``finer`` (n,) divides each
        point's step. Under NO_GRID each row has a single node.
        """
        nodes = lay_nodes(rows, self.resolution or NO_GRID, phase, finer)
        return CurveMarginal(spec, rows, nodes, self.mean_at_nodes, self.scatter_factor)

    def mean_at_nodes(self, x: Array, parameters: Parameters) -> Array:
        """Give f(x) at the quadrature's nodes. A subclass may guard against far-off nodes."""
        return self.mean(x, parameters)

    def basis_functions(self, x: Array) -> list[Array]:
        """Give u_j^k for the ``powers``, then u_i u_j for the ``products``, at (..., p) x."""
        u = self.scaling.standard_x(x)
        powers = [u[..., j] ** power if power > 1 else u[..., j] for j, power in self.powers]
        return powers + [u[..., i] * u[..., j] for i, j in self.products]

    def scatter_factor(self, x: Array, parameters: Parameters) -> Array:
        """Give exp(scatter_trend @ (x - the covariates' centre)), if there is a trend."""
        if not self.trend:
            return None
        trend = parameters["scatter_trend"][..., None, :, :]
        log_factor = ((x - self.scaling.x_center)[..., None, :] * trend).sum(axis=-1)
        return backend(log_factor).exp(log_factor.clip(-LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR))

    def described(self) -> dict[str, Any]:
        """Give the settings that a result stores as JSON, from which the curve is restored."""
        return {
            "powers": self.powers if self.built_in else (),
            "products": self.products,
            "breaks": self.breaks,
            "trend": self.trend,
            "resolution": self.resolution and asdict(self.resolution),
        }
