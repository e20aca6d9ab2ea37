"""Add a population that is a Dirichlet process (Mantz 2016, section 2.2).

    true x ~ P,    P ~ DP(N(base_mean, base_cov), kappa),    kappa ~ Gamma(shape, rate)

kappa is the variable ``concentration``. The exact process integrates P out, which leaves a
partition of the points. The truncated one writes P as K point masses, by stick-breaking
(Sethuraman 1994; Ishwaran and James 2001).

The starting values come from *slabs*: runs of equally many points, in order of the first covariate.
The n points have p covariates.

By default base_mean has a wide normal prior, and base_cov has half-t standard deviations. Under the
improper presets, base_mean is flat and base_cov has Jeffreys' prior.

``builder.parameter(prior, name, start, ...)`` adds a variable. ``parents`` names the variables on
which its prior is conditional, and ``needs`` names one without which it has no conjugate draw. The
priors of the exact process are

    `Partition`          the Chinese restaurant process with concentration kappa
    `ClusterLocations`   one draw from N(base_mean, base_cov) for each cluster, shared by its points
"""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.vectors import Gamma, NormalVectors
from pymc_lrgs.likelihood.algebra import sum_runs
from pymc_lrgs.parts.populations.description import DirichletProcess, concentration_prior
from pymc_lrgs.parts.populations.variables.clusters import ClusterLocations, Partition
from pymc_lrgs.parts.populations.variables.common import (
    add_cov,
    add_mean,
    diagonal_cov,
    slab_labels,
    slab_means,
)

# Both are conventions. The chain starts with p more clusters than this, so that they span the
# p covariates.
_STARTING_CLUSTERS = 12
_STARTING_CONCENTRATION = 2.0
_LEAST_WEIGHT = 1e-300  # keeps the logarithm of a weight finite
_GOLDEN_SECTION = (np.sqrt(5) - 1) / 2  # its multiples, modulo 1, spread evenly
_BASE = ("base_mean", "base_cov")


def add_process_variables(builder: Builder, description: DirichletProcess) -> None:
    """Register the steps of the exact process, or of the truncated one."""
    if description.truncation is None:
        builder.at(Stage.POPULATION, partial(_add_exact_process, description=description))
        builder.assignment_checks.append(_require_gibbs_sampler)
    else:
        builder.at(Stage.POPULATION, partial(_add_truncated_process, description=description))
        builder.at(Stage.AFTER_LIKELIHOOD, _add_expected_clusters)


def _add_hyperparameters(builder: Builder, description: DirichletProcess) -> None:
    """Add kappa, base_mean and base_cov. The conjugate draw of kappa needs the partition."""
    x = builder.start.population_x
    shape, rate = concentration_prior(description, len(x))
    builder.parameter(
        Gamma, "concentration", _STARTING_CONCENTRATION, shape=shape, rate=rate, needs="cluster"
    )
    add_mean(builder, "base_mean", x.mean(axis=0))
    add_cov(builder, "base_cov", diagonal_cov(x))


def _add_exact_process(builder: Builder, description: DirichletProcess) -> None:
    """Add each point's cluster and true covariates, starting with one cluster for each slab."""
    _add_hyperparameters(builder, description)
    x = builder.start.population_x
    n, p = x.shape
    count = min(n, _STARTING_CLUSTERS + p)
    slabs = slab_labels(x, count)
    cluster = builder.parameter(Partition, "cluster", slabs, parents=("concentration",))
    x_true = slab_means(x, count)[slabs]
    builder.parameter(ClusterLocations, "x_true", x_true, parents=("cluster", *_BASE))
    # In sorted order, each change of number begins another cluster.
    ordered = pt.sort(cluster)
    pm.Deterministic("n_clusters", 1 + pt.neq(ordered[1:], ordered[:-1]).sum())


def _require_gibbs_sampler(sampled: Collection[str], refused: Mapping[str, str]) -> None:
    """Refuse to leave the exact process to another step method, since none can move it.

    ``sampled`` names the variables that the Gibbs sampler takes. ``refused`` has the reason for
    each variable that it does not take.
    """
    reasons = [refused[name] for name in ("x_true", "cluster") if name in refused]
    if "x_true" in sampled and not reasons:
        return
    reason = reasons[0] if reasons else "x_true was replaced"
    raise ValueError(
        "LRGSGibbs must sample x_true and cluster of the exact DirichletProcess, but cannot: "
        f"{reason}. Use DirichletProcess(truncation=...) or GaussianMixture."
    )


def _add_truncated_process(builder: Builder, description: DirichletProcess) -> None:
    """Add the weights of K point masses, and their locations, which are N(base_mean, base_cov)."""
    count = description.truncation
    assert count is not None
    # The sticks leave no conjugate draw, so NUTS moves all of this population.
    with builder.conjugate_only_if(False):
        _add_hyperparameters(builder, description)
        builder.dimension("component", range(count))
        _add_weights(builder, count)
        # The first weights tend to be the largest. In this order of the slabs, the first few
        # locations already cover the whole range of x.
        positions = (0.5 + np.arange(count) * _GOLDEN_SECTION) % 1
        ranks = np.argsort(positions).argsort()
        means = slab_means(builder.start.population_x, count)[ranks]
        builder.parameter(NormalVectors, "population_mean", means, parents=_BASE)


def _add_weights(builder: Builder, count: int) -> None:
    """Add the K stick-breaking weights, w_k = v_k prod_{j < k} (1 - v_j), where v_K = 1.

    The others have v_k ~ Beta(1, kappa). That is written as 1 - v_k = exp(-stick_k / kappa), with
    stick_k ~ Exponential(1), so that the sticks' prior does not depend on kappa.
    """
    builder.dimension("break", range(count - 1))
    sticks = pm.Exponential("stick", 1.0, shape=count - 1, dims=builder.dims(["break"]))
    decay = sticks / builder.variables["concentration"]
    left_before = pt.exp(-pt.concatenate([[0.0], pt.cumsum(decay)]))
    broken_off = pt.concatenate([-pt.expm1(-decay), [1.0]])
    weights = left_before * broken_off + _LEAST_WEIGHT
    builder.derived("population_weight", pt.specify_shape(weights, count))


def _add_expected_clusters(builder: Builder) -> None:
    """Add the expected number of occupied components, since the points' own are integrated out.

    E[n_clusters] = sum_k (1 - prod_i (1 - P(point i is in component k)))

    The probabilities are conditional on the measurements and the parameters, given which the points
    are independent.
    """
    likelihood = builder.likelihood
    arguments = likelihood.used(builder.likelihood_arguments)
    # (draw, component, scatter component, row). Each point's entries sum to one.
    probabilities = likelihood.marginal.probabilities(arguments)
    by_row = probabilities[0].sum(axis=1)  # (component, row): summed over the scatter components
    by_point = sum_runs(by_row, likelihood.rows.first)  # (component, point): summed over its rows
    chance_empty = (1 - by_point).prod(axis=1)
    pm.Deterministic("n_clusters", (1 - chance_empty).sum())
