"""What every population gives the graph, and the priors that several of them use."""

from typing import Any

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.matrices import HalfT, InverseWishartPrior
from pymc_lrgs.graph.distributions.vectors import Gaussian
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.inputs.messages import refuse_combination, refuse_rows
from pymc_lrgs.likelihood.algebra import Parameters
from pymc_lrgs.likelihood.total import Likelihood
from pymc_lrgs.priors import HALF_T_SCALE, NORMAL_WIDTH, Priors
from pymc_lrgs.spec import Spec


class PopulationBuilder:
    """The likelihood and the analysis know a population only by the variables that it adds.

    They are ``population_mean``, with any ``population_cov`` and ``population_weight``; or each
    point's own ``x_true``; or none, for a flat one.
    """

    updates: str  # the name under which the kernels know its Gibbs updates
    allows_groups = True  # the sampler can move groups' effects beside it
    gibbs_only = False  # NUTS cannot sample it

    def __init__(self, description: Any, spec: Spec) -> None:
        self.description, self.spec = description, spec

    def check(self, not_a_line: bool) -> None:
        """Refuse what it cannot be combined with. ``own_relation`` is False for the line."""

    def add(self, build: Builder, start: Start, priors: Priors) -> None:
        """Add its variables."""

    def add_derived(self, likelihood: Likelihood, parameters: Parameters) -> None:
        """Add any deterministics that it computes from the likelihood's parameters."""


class FlatBuilder(PopulationBuilder):
    """A flat population, which adds no variable."""

    updates = "flat"

    def check(self, not_a_line: bool) -> None:
        spec, remedy = self.spec, "Use GaussianMixture."
        refuse_combination(spec.selection and spec.table.p, "selection", "Uniform", remedy)
        problem = "Uniform cannot be combined with a missing covariate, or a limit on one, as"
        refuse_rows(~spec.table.detected[:, : spec.table.p], "x", problem, remedy)


def add_mean_prior(build: Builder, name: str, start: np.ndarray, proper: bool) -> None:
    """Add a mean at the top of a population's hierarchy, with a wide normal or a flat prior."""
    precision = proper * NORMAL_WIDTH**-2 * np.eye(start.shape[-1])
    build.parameter(Gaussian, name, start, mean=np.zeros(len(precision)), precision=precision)


def add_cov_prior(build: Builder, name: str, start: np.ndarray, proper: bool) -> None:
    """Add a covariance at the top of that hierarchy, with a half-t or Jeffreys' prior."""
    if proper:
        build.parameter(HalfT, name, start, half_t_scale=HALF_T_SCALE)
    else:
        build.parameter(InverseWishartPrior, name, start, scale=np.zeros(start.shape[-2:]), dof=0.0)
