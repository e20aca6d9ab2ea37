"""What all curves share: a quadrature over the true covariate, and a scatter that may change."""

from dataclasses import asdict, dataclass
from typing import Any

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.errors.rows import ErrorMixture
from pymc_lrgs.parts.relations.forms.curve_marginal import CurveMarginal
from pymc_lrgs.parts.relations.forms.nodes import NO_GRID, Resolution, lay_nodes
from pymc_lrgs.spec import Spec


@dataclass(frozen=True, eq=False)
class CurvedRelation(Relation):
    """A subclass gives the mean."""

    label = "MarginalCurve"

    trend: bool  # the scatter's logarithm is linear in the covariates
    resolution: Resolution | None  # None if the true covariates are variables of the model
    powers: tuple[tuple[int, int], ...]  # each term's covariate and power; the first p are linear
    breaks: tuple[float, float] | None = None  # the range of ``break_point``, if there is one
    not_compiled: str = ""  # what keeps it from the kernels, if anything does

    def marginal(
        self, mixture: ErrorMixture, among: Spec | None = None, **grid: Any
    ) -> CurveMarginal:
        nodes = lay_nodes(mixture, self.resolution or NO_GRID, **grid)
        functions = self.mean_at_nodes, self.scatter_factor
        return CurveMarginal(mixture, self.scaling, among, nodes, *functions)

    def mean_at_nodes(self, x: Array, parameters: Parameters) -> Array:
        return self.mean(x, parameters)

    def terms(self, x: Array) -> list[Array]:
        """Give the functions of covariates (..., p) that the kernels keep at each node."""
        u = self.scaling.standard_x(x)
        return [u[..., j] ** k if k > 1 else u[..., j] for j, k in self.powers]

    def scatter_factor(self, x: Array, parameters: Parameters) -> Array:
        if not self.trend:
            return None
        trend = parameters["scatter_trend"][..., None, :, :]
        logs = ((x - self.scaling.x_center)[..., None, :] * trend).sum(axis=-1)
        return backend(logs).exp(logs.clip(-100, 100))  # far nodes must not overflow

    def described(self) -> dict[str, Any]:
        terms = {"powers": self.powers if self.built_in else (), "breaks": self.breaks}
        resolution = self.resolution and asdict(self.resolution)
        return terms | {"trend": self.trend, "resolution": resolution}
