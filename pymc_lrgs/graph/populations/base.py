"""What every population gives the graph, and the priors that several of them use."""

from typing import Any

import numpy as np

from ...data.dataset import Dataset
from ...likelihood.algebra import Parameters
from ...likelihood.total import Likelihood
from ...priors import HALF_T_SCALE, NORMAL_WIDTH, Priors
from ..builder import Builder
from ..distributions.matrices import FixedInverseWishart, HalfT
from ..distributions.vectors import Gaussian
from ..starting import Start


class PopulationBuilder:
    """The likelihood and the analysis know a population only by the variables that it adds.

    They are ``population_mean``, with any ``population_cov`` and ``population_weight``; or each
    point's own ``x_true``; or none, for a flat one.
    """

    updates: str  # the name under which the kernels know its Gibbs updates
    gibbs_only = False  # NUTS cannot sample it

    def __init__(self, description: Any, dataset: Dataset) -> None:
        self.description, self.dataset = description, dataset

    def check(self, own_relation: bool) -> None:
        """Refuse what it cannot be combined with."""

    def add(self, build: Builder, start: Start, priors: Priors) -> None:
        """Add its variables."""

    def add_derived(self, likelihood: Likelihood, parameters: Parameters) -> None:
        """Add anything that it reports, from the likelihood's parameters."""


def add_top_mean(build: Builder, name: str, start: np.ndarray, proper: bool, **more: Any) -> None:
    p = build.scaling.p
    precision = proper * NORMAL_WIDTH**-2 * np.eye(p)
    build.parameter(Gaussian, name, start, mean=np.zeros(p), precision=precision, **more)


def add_top_cov(build: Builder, name: str, start: np.ndarray, proper: bool, **more: Any) -> None:
    if proper:
        build.parameter(HalfT, name, start, half_t_scale=HALF_T_SCALE, **more)
    else:
        zero = np.zeros(start.shape[-2:])
        build.parameter(FixedInverseWishart, name, start, scale=zero, dof=0.0, **more)
