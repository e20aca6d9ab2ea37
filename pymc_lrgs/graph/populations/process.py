"""The Dirichlet process, exact or cut off after some sticks."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ...data.checks import check_for_process
from ...data.dataset import Dataset
from ...data.reader import refuse_combination
from ...likelihood.algebra import Parameters, sum_runs
from ...likelihood.total import Likelihood
from ...populations import DirichletProcess, concentration_prior
from ...priors import Priors
from ..builder import Builder
from ..distributions.process import Concentration, Locations, Partition
from ..distributions.vectors import ComponentMeans
from ..starting import Start
from .base import PopulationBuilder, add_top_cov, add_top_mean

_STARTING_CLUSTERS = 12
_BASE = ("base_mean", "base_cov")


def _add_sticks(build: Builder, count: int, start: Start) -> None:
    build.dimension("component", range(count))
    build.dimension("break", range(count - 1))
    # The fraction left at each break is exp(-stick / concentration): Beta(concentration, 1).
    decay = (
        pm.Exponential("stick", 1.0, dims=build.dims(["break"])) / build.variables["concentration"]
    )
    left = pt.exp(-pt.concatenate([[0.0], pt.cumsum(decay)]))
    weights = left * pt.concatenate([-pt.expm1(-decay), [1.0]]) + 1e-300
    build.derived("population_weight", pt.specify_shape(weights, count))
    # The first sticks are the longest, so they start spread over the whole range.
    order = np.argsort((0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1).argsort()
    means = start.slabs(count)[1][order]
    build.parameter(ComponentMeans, "population_mean", means, parents=_BASE, conjugate=False)


class ProcessBuilder(PopulationBuilder):
    def __init__(self, description: DirichletProcess, dataset: Dataset) -> None:
        super().__init__(description, dataset)
        self.gibbs_only = description.truncation is None
        # Sticks leave no conjugate draw, so NUTS moves all of that population.
        self.updates = "process" if self.gibbs_only else "given"

    def check(self, own_relation: bool) -> None:
        dataset, name = self.dataset, "DirichletProcess"
        refuse_combination(not dataset.p, name, "x=None", "Leave population out.")
        refuse_combination(
            dataset.selection and self.gibbs_only,
            "selection",
            f"the exact {name}",
            "Give it a truncation.",
        )
        refuse_combination(own_relation, "relation", name, "Use GaussianMixture.")
        check_for_process(dataset)

    def add(self, build: Builder, start: Start, priors: Priors) -> None:
        n, exact, proper = self.dataset.n, self.gibbs_only, priors._proper_population
        shape, rate = concentration_prior(self.description, n)
        build.parameter(
            Concentration, "concentration", 2.0, shape=shape, rate=rate, conjugate=exact
        )
        add_top_mean(build, "base_mean", start.x.mean(axis=0), proper, conjugate=exact)
        add_top_cov(build, "base_cov", start.x_cov, proper, conjugate=exact)
        if not exact:
            _add_sticks(build, self.description.truncation, start)
            return
        labels, locations = start.slabs(min(n, _STARTING_CLUSTERS + self.dataset.p))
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
