"""The intrinsic scatter about the relation: one normal, a mixture of normals, or outliers.

shape.py gives the components of a mixture. For outliers, with Sigma the core's covariance and f the
outliers' fraction, the scatter has the density

    (1 - f) N(0, Sigma) + f N(offset, scale^2 (OUTLIER_CORE_SHARE Sigma + diag(floor^2))).

The parameters f, offset, scale and floor are ``outlier_fraction``, ``outlier_offset`` and so on.
The floor (m,) lets the outliers be wide even when Sigma is near zero. OUTLIER_CORE_SHARE is
small so that the outliers say little about Sigma.

In shapes, "component" is the population's component, and the axis after it is the scatter's.
"""

import numpy as np

from pymc_lrgs.likelihood.algebra import Parameters, backend
from pymc_lrgs.likelihood.density import Density
from pymc_lrgs.likelihood.marginal.base import Marginal
from pymc_lrgs.likelihood.scatter import ScatterComponents, scatter_cov_from
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parts.scatter.priors import OUTLIER_CORE_SHARE
from pymc_lrgs.parts.scatter.shape import mixture_of

# The two scatter components, as masks along their axis.
_CORE = np.array([1.0, 0.0])
_OUTLIERS = np.array([0.0, 1.0])


def _with_outliers(core_cov: Array, parameters: Parameters, m: int) -> ScatterComponents:
    """Give both scatter components, from the core's (draw, row, component, 1, m, m) covariance."""
    by_draw = np.s_[:, None, None, None]
    fraction = parameters["outlier_fraction"][by_draw]
    scale = parameters["outlier_scale"][by_draw]
    offset = parameters["outlier_offset"][by_draw]
    floor = parameters["outlier_floor"][by_draw]

    floor_cov = np.eye(m) * floor[..., None] ** 2
    outlier_cov = scale[..., None, None] ** 2 * (OUTLIER_CORE_SHARE * core_cov + floor_cov)
    weight = _CORE * (1 - fraction) + _OUTLIERS * fraction
    return ScatterComponents(
        log_weight=backend(weight).log(weight),
        offset=_OUTLIERS[:, None] * offset,
        cov=_CORE[:, None, None] * core_cov + _OUTLIERS[:, None, None] * outlier_cov,
    )


def _of_mixture(parameters: Parameters, count: int, m: int) -> ScatterComponents:
    """Give a mixture's components. The graph has its shape, and a result has them in order."""
    if "scatter_weight" in parameters:
        weight = parameters["scatter_weight"]
        offset = parameters["scatter_offset"]
        cov = parameters["scatter_component_cov"]
    else:
        whole = scatter_cov_from(parameters, m)
        weight, offset, cov = mixture_of(parameters["scatter_shape"], whole, count, m)
    by_draw = np.s_[:, None, None]
    return ScatterComponents(backend(weight).log(weight)[by_draw], offset[by_draw], cov[by_draw])


class ScatterDensity(Density):
    def scatter(self, parameters: Parameters, factor: Array) -> ScatterComponents:
        """Give the log weights, offsets and covariances of the mixture above, in fit units.

        The likelihood sums over these scatter components. Any ``factor`` (draw, row, component, m)
        multiplies the core's standard deviations: Sigma_rs becomes factor_r factor_s Sigma_rs, in
        the outliers' covariance too. A mixture is refused beside whatever would give a factor.
        """
        m = len(self.spec.scaling.y_scale)
        if self.spec.scatter.is_mixture and m > 0:
            return _of_mixture(parameters, self.spec.scatter.n_components, m)
        cov = scatter_cov_from(parameters, m)[:, None, None, None]
        if factor is not None:
            cov = cov * outer(factor[:, :, :, None])
        if self.spec.scatter.outliers and m > 0:
            return _with_outliers(cov, parameters, m)
        return ScatterComponents(log_weight=np.zeros(1), offset=np.zeros((1, m)), cov=cov)

    def reports(self, marginal: Marginal, parameters: Parameters) -> dict[str, Array]:
        """Give each point's (draw, n) chance of being an outlier, for the posterior to record.

        ``probabilities`` is each term's fraction of its point's likelihood, as (draw, component,
        scatter component, row). Scatter component 1 is the outliers.
        """
        if not self.spec.scatter.outliers:
            return {}
        outlying = marginal.probabilities(parameters)[:, :, 1:]
        return {"outlier_probability": marginal.by_point(outlying)}
