"""The updates of a Dirichlet process (Mantz 2016, section 3.2).

    xi ~ G,    G ~ DirichletProcess(kappa, N(m, T)),    kappa ~ Gamma(shape, rate)

With G integrated out, the n points fall into K clusters, whose locations mu_k are from the base
distribution N(m, T). To the rest of the sampler, the clusters are components of no width. Their
own draws are in ``clusters``.

xi is a point's true covariates, and kappa is the concentration. A parameter is *free* if this
sampler updates it. A point's label is (its cluster) S + (its scatter component), where there are S
scatter components.
"""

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
from pymc_lrgs.parts.populations.kernels.covariate_likelihoods import (
    new_covariate_likelihoods,
    set_covariate_likelihoods,
)
from pymc_lrgs.parts.populations.kernels.location_scale import LocationScaleMove, new_location_scale
from pymc_lrgs.parts.populations.kernels.parent_normal import (
    ParentNormal,
    draw_mean_of_means,
    log_parent_prior,
    new_parent_normal,
    sum_deviations,
)
from pymc_lrgs.spec import Spec


class ByPoint(Record):
    """Each point's cluster and its location, which is how the PyMC model holds them."""

    cluster: Vector  # (n,)
    x_true: Matrix  # (n, p)
    number: Vector  # (n,): the number under which each cluster is listed
    is_sorted: int  # the clusters are listed in order of one covariate
    sorting_column: int  # that covariate


@kernel
def draw_base(rng: Writes[Stream], base: Writes[ParentNormal], components: Components) -> int:
    """Draw T and then m, given the locations (Mantz 2016, section 3.2.3). Returns any failure.

        T | m ~ InverseWishart(Psi + sum (mu_k - m) (mu_k - m)', dof + K)
        m | T ~ N(Q^-1 T^-1 sum mu_k, Q^-1),    Q = K T^-1 + mean_precision I

    Psi and dof are the scale matrix and degrees of freedom of T's inverse-Wishart prior. A half-t
    prior is a mixture of inverse-Wisharts, and ``draw_covariance`` then draws Psi first. The mean's
    prior is N(0, I / mean_precision). Under an improper prior, K <= p locations are too few to draw
    T from, and the chain stops.
    """
    p = base.p
    count = components.count
    deviation_sum = stack_vector(p)
    outer = stack_matrix(p, p)
    sum_deviations(deviation_sum, outer, base, components.means, count)
    if base.cov_prior.is_free:
        if count <= p and not base.cov_prior.proper:
            return TOO_FEW_CLUSTERS
        draw_covariance(rng, base.cov, base.cov_prior, outer, count, p)
    if base.mean_is_free:
        draw_mean_of_means(rng, base, count, deviation_sum)
    return 0


@kernel
def draw_concentration(
    rng: Writes[Stream], process: Writes[ProcessPrior], components: Components, n: int
) -> None:
    """Draw kappa given K, by way of h (Escobar and West 1995; Mantz 2016, section 3.2.2).

        h | kappa ~ Beta(kappa + 1, n)
        kappa | h ~ Gamma(shape + K - 1, rate - log h) or Gamma(shape + K, rate - log h)

    The odds of the second are (shape + K - 1) / (n (rate - log h)).
    """
    auxiliary = beta(rng, process.concentration + 1.0, n)
    rate = process.rate - math.log(auxiliary)
    shape = process.shape + components.count - 1.0
    if uniform(rng) * (shape + n * rate) < shape:
        shape += 1.0
    process.concentration = gamma(rng, shape) / rate


@kernel
def list_by_point(out: Writes[ByPoint], allocations: Allocations, components: Components) -> None:
    """Write out each point's cluster, and that cluster's location as its true covariates.

    A sorted cluster's number counts the clusters below it, and any earlier ones that tie with it.
    """
    means = components.means
    column = out.sorting_column
    for k in range(components.count):
        mean = means[k, column]
        rank = 0
        for j in range(components.count):
            if means[j, column] < mean or (means[j, column] == mean and j < k):
                rank += 1
        out.number[k] = rank if out.is_sorted else k
    for i in range(len(out.cluster)):
        k = cluster_of(allocations, i)
        out.cluster[i] = out.number[k]
        for j in range(len(out.x_true[i])):
            out.x_true[i, j] = components.means[k, j]


def _count_clusters(spec: Spec, values: Values, recorded: Values) -> Values:
    """Derive the result's ``n_clusters`` from each draw's number of components with a point."""
    return {"n_clusters": recorded["occupied_components"].astype(int)}


class ProcessUpdates(PopulationUpdates):
    """Each stage's method returns the actions that a sweep runs at that stage, in order.

    ``values`` maps the model's variable names to the arrays through which the chain sets and
    records them. The kernels work on components and labels instead, so ``loaded`` and
    ``before_record`` convert between the two forms.
    """

    derivations = (_count_clusters,)

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        problem = state.problem
        n = problem.spec.table.n
        p = state.components.p
        # The location-scale move takes the hyperparameters as stacks of means and of covariances.
        self._hyper_means = np.zeros((1, p))
        self._hyper_covs = np.eye(p)[None]
        base_mean = self._hyper_means[0]
        base_cov = self._hyper_covs[0]
        self._process = ProcessPrior(
            base=new_parent_normal(problem, "base_mean", base_mean, "base_cov", base_cov),
            shape=problem.setting("concentration", "shape"),
            rate=problem.setting("concentration", "rate"),
        )
        self._by_point = ByPoint(
            cluster=np.zeros(n),
            x_true=np.zeros((n, p)),
            number=np.zeros(n),
            is_sorted=state.is_free("cluster"),
            sorting_column=self.sorting_column,
        )
        self.values = {
            "base_mean": base_mean,
            "base_cov": base_cov,
            "cluster": self._by_point.cluster,
            "x_true": self._by_point.x_true,
            "concentration": self._process.view("concentration"),
        }

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Rebuild the components and labels from each point's cluster and location.

        This is called after ``values`` has been set from outside. Every point is put in scatter
        component 0, until the next sweep draws its scatter component.
        """
        state = self.state
        _, first_member, cluster = np.unique(
            self._by_point.cluster, return_index=True, return_inverse=True
        )
        count = len(first_member)
        state.components.count = count
        state.components.means[:count] = self._by_point.x_true[first_member]
        labels = state.allocations.of_point.reshape(-1)
        labels[: len(cluster)] = cluster * state.line.n_scatter_components

    def location_scale_move(self) -> LocationScaleMove | None:
        """Return the shift and stretch of the locations and the base, or None if one is fixed.

        The move applies one map, x_j -> shift_j + s_j x_j, to every mu_k and to m. It also takes
        T_ij to s_i s_j T_ij. The ``hyperprior`` is the log prior of (m, T).
        """
        if not all(self.state.is_free(name) for name in ("x_true", "base_mean", "base_cov")):
            return None
        return new_location_scale(
            self.state,
            hyper_means=self._hyper_means,
            hyper_covs=self._hyper_covs,
            hyperprior=log_parent_prior.bind(self._process.base),
            has_widths=False,
        )

    def given_labels(self) -> list[Action]:
        """Draw the points' clusters and then the locations, given the scatter components."""
        state = self.state
        if not state.is_free("x_true"):
            return []
        points = state.points
        likelihoods = new_covariate_likelihoods(points, self._process.base)
        # There may be as many clusters as points.
        clusters = Clusters(
            p=points.p,
            components=state.components,
            prior=self._process,
            likelihoods=likelihoods,
            slots=lane_array(points.n_blocks, 1 + points.p),
            weights=lane_array(points.n_blocks),
            renumbered=np.zeros(points.n, np.int64),
            precision=np.zeros((points.n, points.p, points.p)),
            gradient=np.zeros((points.n, points.p)),
        )
        updates: list[Action] = [set_covariate_likelihoods.bind(likelihoods, state.record)]
        if state.is_free("cluster"):
            updates.append(draw_clusters.bind(state.rng, clusters, state.allocations))
            updates += state.sort()
        updates.append(draw_locations.bind(state.rng, clusters, state.allocations))
        return updates

    def given_components(self) -> list[Action]:
        """Return the draws of the base distribution and of kappa, given the clusters."""
        state = self.state
        updates: list[Action] = [draw_base.bind(state.rng, self._process.base, state.components)]
        if state.is_free("concentration"):
            updates.append(
                draw_concentration.bind(state.rng, self._process, state.components, state.points.n)
            )
        return updates

    def before_record(self) -> list[Action]:
        """Return the step that fills in ``cluster`` and ``x_true``, to be recorded."""
        return [list_by_point.bind(self._by_point, self.state.allocations, self.state.components)]
