"""One Gaussian, or a mixture of them with the hierarchy of Kelly (2007)."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.matrices import InverseWishartPrior, SharedScale
from pymc_lrgs.graph.distributions.vectors import Dirichlet, NormalRows
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.inputs.categories import cells_of
from pymc_lrgs.parts.populations.description import GaussianMixture
from pymc_lrgs.parts.populations.variables.base import (
    PopulationBuilder,
    add_cov_prior,
    add_mean_prior,
)
from pymc_lrgs.priors import COMPONENT_FLOOR, LINMIX_CAP, Priors
from pymc_lrgs.spec import Spec


class MixtureBuilder(PopulationBuilder):
    def __init__(self, description: GaussianMixture, spec: Spec) -> None:
        super().__init__(description, spec)
        updates = "mixture" if description.n_components > 1 else "single"
        self.updates = updates if spec.table.p else "flat"

    def _concentration(self, count: int) -> np.ndarray:
        given = self.description.concentration
        if given.size != count and np.ptp(given) > 0:
            raise ValueError(
                f"GaussianMixture: concentration has {given.size} values, but there are {count} "
                "components, since each category gets its own. Give one number for them all."
            )
        return np.resize(given, count)

    def add(self, build: Builder, start: Start, priors: Priors) -> None:
        count, p, centre = self.description.n_components, self.spec.table.p, start.x.mean(axis=0)
        proper, cells = priors._proper_population, cells_of(self.spec.table)
        if not p:
            return
        # Categories may lie in different ranges, so each gets components of its own.
        each = -(-count // (cells.max() + 1))
        count = each * (cells.max() + 1) if count > 1 else 1
        build.dimension("component", range(count))
        if count == 1:
            add_mean_prior(build, "population_mean", centre[None], proper)
            add_cov_prior(build, "population_cov", start.x_cov[None], proper)
            return
        floor, width = proper * COMPONENT_FLOOR, start.x_cov / count
        add_mean_prior(build, "hyper_mean", centre, proper)
        rate, power = float(proper), count * p / 2
        build.parameter(SharedScale, "hyper_scale", width, rate=rate, floor=floor, power=power)
        cap = np.inf
        if p == 1 and priors._preset.startswith("linmix"):
            variance = np.nanvar(self.spec.table.values[:, 0], ddof=1)
            cap = LINMIX_CAP * variance / build.scaling.of_population().x_scale[0] ** 2
        add = partial(build.parameter, InverseWishartPrior, parents=("hyper_scale",), dof=float(p))
        add("hyper_cov", start.x_cov, {"cap": cap}, scale=np.zeros((p, p)), cap=cap)
        weights, concentration = np.full(count, 1 / count), self._concentration(count)
        build.parameter(Dirichlet, "population_weight", weights, concentration=concentration)
        slabs = [replace(start, x=start.x[cells == c]).slabs(each)[1] for c in np.unique(cells)]
        parents = ("hyper_mean", "hyper_cov")
        build.parameter(NormalRows, "population_mean", np.vstack(slabs), parents=parents)
        add("population_cov", np.tile(width, (count, 1, 1)), scale=np.zeros((p, p)), floor=floor)


def add_mixture_variables(builder: Builder) -> None:
    pass
