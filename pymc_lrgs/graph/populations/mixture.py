"""One Gaussian, or a mixture of them with the hierarchy of Kelly (2007)."""

import numpy as np

from ...data.sample import Sample
from ...kernels.populations.base import Flat
from ...kernels.populations.mixture import Mixture
from ...kernels.populations.single import Single
from ...populations import GaussianMixture
from ...priors import COMPONENT_FLOOR
from ..matrix_laws import SharedInverseWishart, SharedScale
from ..starting import Start
from ..variables import Builder
from ..vector_laws import ComponentMeans, Weights
from .base import PopulationPart, add_top_cov, add_top_mean


class MixturePart(PopulationPart):
    def __init__(self, description: GaussianMixture, sample: Sample) -> None:
        super().__init__(description, sample)
        self.sampler = Flat if not sample.p else Mixture if description.n_components > 1 else Single

    def add(self, build: Builder, start: Start, proper: bool) -> None:
        count, p, centre = self.description.n_components, self.sample.p, start.x.mean(axis=0)
        if not p:
            return
        build.dimension("component", range(count))
        if count == 1:
            add_top_mean(build, "population_mean", centre[None], proper)
            add_top_cov(build, "population_cov", start.x_cov[None], proper)
            return
        floor, width, shared = proper * COMPONENT_FLOOR, start.x_cov / count, ("hyper_scale",)
        add_top_mean(build, "hyper_mean", centre, proper)
        build.parameter(
            SharedScale, "hyper_scale", width, rate=float(proper), floor=floor, power=count * p / 2
        )
        build.parameter(SharedInverseWishart, "hyper_cov", start.x_cov, parents=shared, floor=0.0)
        concentration = np.ones(count) * np.asarray(self.description.concentration)
        build.parameter(
            Weights, "population_weight", np.full(count, 1 / count), concentration=concentration
        )
        build.parameter(
            ComponentMeans,
            "population_mean",
            start.slabs(count)[1],
            parents=("hyper_mean", "hyper_cov"),
        )
        widths = np.tile(width, (count, 1, 1))
        build.parameter(SharedInverseWishart, "population_cov", widths, parents=shared, floor=floor)
