"""The Dirichlet process: exact, as a partition of the points, or by truncated stick-breaking."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import Distribution
from pymc_lrgs.graph.distributions.vectors import Gamma, NormalRows
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.inputs.checks import check_for_process
from pymc_lrgs.inputs.messages import refuse_combination
from pymc_lrgs.likelihood.algebra import Parameters, sum_runs
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.matrices import Array
from pymc_lrgs.parts.populations.description import DirichletProcess, concentration_prior
from pymc_lrgs.parts.populations.variables.base import (
    PopulationBuilder,
    add_cov_prior,
    add_mean_prior,
)
from pymc_lrgs.priors import Priors
from pymc_lrgs.spec import Spec

_STARTING_CLUSTERS = 12
_BASE = ("base_mean", "base_cov")


def _in_range(cluster: Array, n: int) -> Array:
    """Clip labels to valid indices, since compiled code does not check an index."""
    return pt.clip(cluster, 0, n - 1)


def _cluster_sizes(cluster: Array, n: int) -> Array:
    return pt.zeros(n)[_in_range(cluster, n)].inc(1.0)


class Partition(Distribution):
    """The Chinese restaurant process. Labels count up from 0 in order of first appearance."""

    label = "ChineseRestaurant"
    dtype = "int32"
    needs: str = "x_true"

    def logp(self, value: Array, parents: Parameters) -> Array:
        kappa, n = parents["concentration"], len(self.start)
        sizes = _cluster_sizes(value, n)
        occupied = (sizes > 0).sum() * pt.log(kappa) + pt.gammaln(pt.maximum(sizes, 1)).sum()
        logp = occupied + pt.gammaln(kappa) - pt.gammaln(kappa + n)
        return pt.switch(pt.eq(_in_range(value, n), value).all(), logp, -np.inf)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        n = len(self.start)
        # Each point follows an earlier one chosen at random, or else starts a cluster.
        leader = (rng.random(n) * (np.arange(n) + parents["concentration"])).astype(np.int64)
        leader = np.minimum(leader, np.arange(n))
        for _ in range(n.bit_length()):
            leader = leader[leader]
        return np.unique(leader, return_inverse=True)[1].astype(np.int32)


class Locations(NormalRows):
    """One draw from the base distribution for each cluster, repeated for its members."""

    label = "SharedNormal"

    def logp(self, value: Array, parents: Parameters) -> Array:
        cluster = _in_range(parents["cluster"], len(self.start))
        sizes = _cluster_sizes(cluster, len(self.start))[cluster]
        shared = pt.eq(pt.zeros_like(value)[cluster].set(value)[cluster], value).all()
        return pt.switch(shared, (self.row_logps(value, parents) / sizes).sum(), -np.inf)

    def draw(self, rng: np.random.Generator, parents: Parameters) -> np.ndarray:
        cluster = np.unique(parents["cluster"], return_inverse=True)[1]
        return super().draw(rng, parents)[cluster]


def _add_sticks(build: Builder, count: int, start: Start) -> None:
    """Add the weights and locations of a stick-breaking process with ``count`` clusters."""
    build.dimension("component", range(count))
    build.dimension("break", range(count - 1))
    # The fraction left at each break is exp(-stick / concentration): Beta(concentration, 1).
    sticks = pm.Exponential("stick", 1.0, dims=build.dims(["break"]))
    decay = sticks / build.variables["concentration"]
    left = pt.exp(-pt.concatenate([[0.0], pt.cumsum(decay)]))
    weights = left * pt.concatenate([-pt.expm1(-decay), [1.0]]) + 1e-300
    build.derived("population_weight", pt.specify_shape(weights, count))
    # The first sticks are the longest, so they start spread over the whole range.
    order = np.argsort((0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1).argsort()
    means = start.slabs(count)[1][order]
    build.parameter(NormalRows, "population_mean", means, parents=_BASE)


class ProcessBuilder(PopulationBuilder):
    allows_groups = False

    def __init__(self, description: DirichletProcess, spec: Spec) -> None:
        super().__init__(description, spec)
        self.gibbs_only = description.truncation is None
        # Sticks leave no conjugate draw, so NUTS moves all of that population.
        self.updates = "process" if self.gibbs_only else "given"

    def check(self, not_a_line: bool) -> None:
        spec, name = self.spec, "DirichletProcess"
        refuse_combination(not spec.table.p, name, "x=None", "Leave population out.")
        if self.gibbs_only:
            remedy = "Give it a truncation."
            refuse_combination(spec.selection, "selection", f"the exact {name}", remedy)
        refuse_combination(not_a_line, "relation", name, "Use GaussianMixture.")
        check_for_process(spec.table)

    def add(self, build: Builder, start: Start, priors: Priors) -> None:
        n, exact, proper = self.spec.table.n, self.gibbs_only, priors._proper_population
        shape, rate = concentration_prior(self.description, n)
        build.conjugate = exact
        build.parameter(Gamma, "concentration", 2.0, shape=shape, rate=rate, needs="cluster")
        add_mean_prior(build, "base_mean", start.x.mean(axis=0), proper)
        add_cov_prior(build, "base_cov", start.x_cov, proper)
        if not exact:
            _add_sticks(build, self.description.truncation, start)
            build.conjugate = True
            return
        labels, locations = start.slabs(min(n, _STARTING_CLUSTERS + self.spec.table.p))
        cluster = build.parameter(Partition, "cluster", labels, parents=("concentration",))
        build.parameter(Locations, "x_true", locations[labels], parents=("cluster", *_BASE))
        ordered = pt.sort(cluster)
        pm.Deterministic("n_clusters", 1 + pt.neq(ordered[1:], ordered[:-1]).sum())

    def add_derived(self, likelihood: Likelihood, parameters: Parameters) -> None:
        if not self.gibbs_only:
            # Labels are integrated out, so this is the expected number of occupied clusters.
            marginal = likelihood.marginal
            by_row = marginal.probabilities(likelihood.used(parameters))[0].sum(axis=1)
            empty = (1 - sum_runs(by_row, marginal.mixture.first)).prod(axis=1)
            pm.Deterministic("n_clusters", (1 - empty).sum())


def add_process_variables(builder: Builder) -> None:
    pass
