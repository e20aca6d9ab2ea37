"""The Dirichlet process. Its clusters are components of no width."""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.linalg import stack_matrix, stack_vector
from pymc_lrgs.jit.pointers import Matrix, Vector, Writes, lane_array
from pymc_lrgs.jit.random import Stream, beta, gamma, uniform
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.failures import TOO_FEW_CLUSTERS
from pymc_lrgs.mcmc.moves.covariance import draw_covariance
from pymc_lrgs.mcmc.records.allocations import Allocations, cluster_of
from pymc_lrgs.mcmc.records.line import Components
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.populations.kernels.base import PopulationUpdates
from pymc_lrgs.parts.populations.kernels.clusters import (
    Clusters,
    ProcessPrior,
    draw_clusters,
    draw_locations,
)
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove, new_location_scale
from pymc_lrgs.parts.populations.kernels.normal import (
    ParentNormal,
    draw_parent_mean,
    log_parent_prior,
    new_parent_normal,
    sum_deviations,
)
from pymc_lrgs.parts.populations.kernels.point_likelihoods import PointLikelihoods, weigh_points
from pymc_lrgs.spec import Spec


class ByPoint(Record):
    """Each point's cluster and its location, which is how the model holds them."""

    cluster: Vector
    x_true: Matrix


@kernel
def draw_base(rng: Writes[Stream], base: Writes[ParentNormal], components: Components) -> int:
    """Draw the base's covariance, then its mean, given the locations (Mantz 2016, 3.2.3)."""
    p, count = base.p, components.count
    excess, outer = stack_vector(p), stack_matrix(p, p)
    sum_deviations(excess, outer, base, components.means, count)
    if base.cov_prior.is_free:
        if count <= p and not base.cov_prior.proper:
            return TOO_FEW_CLUSTERS
        draw_covariance(rng, base.cov, base.cov_prior, outer, count, p)
    if base.mean_is_free:
        draw_parent_mean(rng, base, count, excess)
    return 0


@kernel
def draw_concentration(
    rng: Writes[Stream], process: Writes[ProcessPrior], components: Components, n: int
) -> None:
    """Draw it from a mixture of two gamma distributions (Escobar and West 1995).

    With h ~ Beta(concentration + 1, n), it is Gamma(shape + K - 1 or shape + K, rate - log h).
    The odds of the second are (shape + K - 1) / (n (rate - log h)).
    """
    rate = process.rate - math.log(beta(rng, process.concentration + 1.0, n))
    shape = process.shape + components.count - 1.0
    if uniform(rng) * (shape + n * rate) < shape:
        shape += 1.0
    process.concentration = gamma(rng, shape) / rate


@kernel
def list_by_point(out: Writes[ByPoint], allocations: Allocations, components: Components) -> None:
    for i in range(len(out.cluster)):
        k = cluster_of(allocations, i)
        out.cluster[i] = k
        for j in range(len(out.x_true[i])):
            out.x_true[i, j] = components.means[k, j]


def _count_clusters(spec: Spec, values: Values, recorded: Values) -> Values:
    return {"n_clusters": recorded["occupied_components"].astype(int)}


class ProcessUpdates(PopulationUpdates):
    derivations = (_count_clusters,)

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        problem, n, p = state.problem, state.problem.spec.table.n, state.components.p
        self._mean, self._cov = np.zeros((1, p)), np.eye(p)[None]
        self._process = ProcessPrior(
            base=new_parent_normal(problem, "base_mean", self._mean[0], "base_cov", self._cov[0]),
            shape=problem.setting("concentration", "shape"),
            rate=problem.setting("concentration", "rate"),
        )
        self._by_point = ByPoint(cluster=np.zeros(n), x_true=np.zeros((n, p)))
        self.values = {"base_mean": self._mean[0], "base_cov": self._cov[0]}
        self.values.update(cluster=self._by_point.cluster, x_true=self._by_point.x_true)
        self.values["concentration"] = self._process.view("concentration")

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        s = self.state
        _, first, labels = np.unique(self._by_point.cluster, return_index=True, return_inverse=True)
        s.components.count = len(first)
        s.components.means[: len(first)] = self._by_point.x_true[first]
        s.allocations.of_point.reshape(-1)[: len(labels)] = labels * s.line.n_scatter_components

    def location_scale_move(self) -> LocationScaleMove | None:
        if not all(map(self.state.is_free, ("x_true", "base_mean", "base_cov"))):
            return None
        prior = log_parent_prior.bind(self._process.base)
        return new_location_scale(self.state, self._mean, self._cov, prior, has_widths=False)

    def given_labels(self) -> list[Action]:
        s, base = self.state, self._process.base
        if not s.is_free("x_true"):
            return []
        n, p, n_blocks = s.points.n, s.points.p, s.points.n_blocks
        blocks = lane_array(n_blocks, 2 * p + p * (p + 1) // 2 + 1)
        likelihoods = PointLikelihoods(blocks=blocks, base=base, base_precision=np.zeros((p, p)))
        clusters = Clusters(
            p=p,
            components=s.components,
            prior=self._process,
            likelihoods=likelihoods,
            blocks=lane_array(n_blocks, 1 + p),
            weights=lane_array(n_blocks),
            renumbered=np.zeros(n, np.int64),
            precision=np.zeros((n, p, p)),
            gradient=np.zeros((n, p)),
        )
        weigh = weigh_points.bind(likelihoods, s.record)
        locate = draw_locations.bind(s.rng, clusters, s.allocations)
        if not s.is_free("cluster"):
            return [weigh, locate]
        assign = draw_clusters.bind(s.rng, clusters, s.allocations)
        return [weigh, assign, *s.sort(), locate]

    def given_components(self) -> list[Action]:
        s = self.state
        updates: list[Action] = [draw_base.bind(s.rng, self._process.base, s.components)]
        if s.is_free("concentration"):
            updates.append(draw_concentration.bind(s.rng, self._process, s.components, s.points.n))
        return updates

    def before_record(self) -> list[Action]:
        return [list_by_point.bind(self._by_point, self.state.allocations, self.state.components)]
