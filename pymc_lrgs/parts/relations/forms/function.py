"""A mean relation that is a function of the user's, with normal scatter.

The likelihood sums over a grid in the one uncertain covariate, ``resolution.covariate``. The grid
is evenly spaced between ``resolution.ends``, which enclose the data, and has a few nodes far beyond
them. ``resolution.spread`` is that covariate's scale, roughly its standard deviation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.curve_marginal import OfCovariates

# An x that is a whole error outside the domain then stays outside in 3e-8 of the draws.
_MOST_REDRAWS = 100


@dataclass(frozen=True, eq=False)
class FunctionRelation(CurvedRelation):
    """The relation of a ``Curve``."""

    built_in = False

    function: OfCovariates | None = None  # None if read from a result, which cannot store it
    # The name and shape of each model variable that the function uses. Its traced ``formula`` takes
    # them in this order.
    inputs: tuple[tuple[str, tuple[int, ...]], ...] = ()
    # Whether it depends on the parameters where, near the measured x, the function is defined.
    domain_moves: bool = False

    def mean(self, x: Array, parameters: Parameters) -> Array:
        """Give the user's (draw, k, m) mean responses at (draw, k, p) covariates, in fit units."""
        assert self.function is not None
        return self.function(x, parameters)

    def within_domain(self, draw_x: Callable[[], np.ndarray], parameters: Parameters) -> np.ndarray:
        """Redraw each true x at which the function is undefined, as the fit rules those out."""
        x = draw_x()
        for _ in range(_MOST_REDRAWS):
            is_outside = np.isnan(self.mean(x, parameters)).any(axis=-1, keepdims=True)
            if not is_outside.any():
                return x
            redrawn = np.where(is_outside, draw_x(), x)
            if (redrawn == x).all():  # they are exact
                break
            x = redrawn
        warn("The Curve's function is undefined at some of these x, so their responses are NaN.")
        return x

    def clip_tails(self, x: Array) -> Array:
        """Clip the uncertain covariate to [low - spread / 2, high + spread / 2].

        Here (low, high) are the grid's ends. The user's function may overflow at the far nodes,
        so it is treated as constant beyond that range. Other covariates are unchanged.
        """
        resolution = self.resolution
        if resolution is None or resolution.covariate is None:
            return x
        low, high = resolution.ends
        is_integrated = np.arange(self.scaling.p) == resolution.covariate
        margin = np.where(is_integrated, resolution.spread / 2, np.inf)
        return x.clip(low - margin, high + margin)

    def mean_at_nodes(self, x: Array, parameters: Parameters) -> Array:
        """Give the mean that the quadrature uses: the function at the clipped covariates."""
        return self.mean(self.clip_tails(x), parameters)

    def described(self) -> dict[str, Any]:
        return super().described() | {"domain_moves": self.domain_moves}
