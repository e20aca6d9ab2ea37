"""A line with interactions, each of which has an exact factor. Its likelihood has a closed form.

In standard units, let a product have the uncertain factor u_j and the exact factor u_k. Then

    mean = c_0 + sum over j of c_j u_j + c_jk u_j u_k  =  c_0 + ... + (c_j + c_jk u_k) u_j.

At each point u_k is a known number. So the relation is a line whose slope differs from point to
point, and the true values integrate out as they do for any line (Kelly 2007). The same holds if
both factors are exact. The variables and their priors are those of any polynomial.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.marginal.line import LineMarginal
from pymc_lrgs.likelihood.relation import StandardLine
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.parts.relations.forms.polynomial import PolynomialRelation

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class InteractingLine(PolynomialRelation):
    """The relation of ``Polynomial(1, interactions=...)``, if every product has an exact factor."""

    label = "MarginalNormal"
    closed_form = True

    exact_factors: tuple[int, ...] = ()  # k, for each of the ``products``

    @property
    def slope_changes(self) -> tuple[tuple[int, int], ...]:
        """The products as pairs (j, k), with the exact factor second."""
        pairs = zip(self.products, self.exact_factors, strict=True)
        return tuple((first if second == k else second, k) for (first, second), k in pairs)

    def standard_line(self, parameters: Parameters) -> StandardLine:
        c = parameters["curve_coefficients"]
        first_product = 1 + self.scaling.p
        return StandardLine(c[..., 0], c[..., 1:first_product], c[..., first_product:])

    def integrate(self, spec: Spec, rows: Rows, phase: float, finer: np.ndarray | None) -> Marginal:
        """Integrate in closed form. There is no grid, so ``phase`` and ``finer`` are unused."""
        return LineMarginal(spec, rows)

    def described(self) -> dict[str, Any]:
        return super().described() | {"exact_factors": self.exact_factors}
