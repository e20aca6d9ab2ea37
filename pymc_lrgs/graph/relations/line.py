"""Add the variables of a straight line."""

import numpy as np

from ...data.checks import check_exact_repeats
from ...likelihood.pilot.robust import find_modes
from ...likelihood.relations.line import LinearRelation
from ..builder import Builder
from ..populations.base import PopulationBuilder
from ..priors.coefficients import add_coefficients, fixed_coefficients
from ..priors.record import record_priors
from ..priors.scatter import add_outliers, add_scatter
from ..starting import core_and_scaling, estimate_start, outlier_floor, start_in_mode
from .base import RelationBuilder


class LineBuilder(RelationBuilder):
    def prepare(self) -> None:
        dataset = self.dataset
        check_exact_repeats(dataset, default_prior=self.priors.scatter is None)
        self._fixed = fixed_coefficients(dataset, self.priors, self.intercept)
        self._modes = find_modes(dataset, self.intercept) if self.outliers else []
        self._core, self.scaling = core_and_scaling(dataset, self.priors, self._modes)
        self.relation = LinearRelation(self.scaling)

    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        scaling, priors = self.scaling, self.priors
        start, step = estimate_start(self.dataset, scaling, self._fixed), np.ones(self.dataset.m)
        floor = outlier_floor(self._core, scaling, start, self._modes) if self.outliers else step
        if starts := [start_in_mode(start, mode, scaling, floor) for mode in self._modes]:
            start, step = starts[0], floor / scaling.y_scale / 3
            self.other_starts = tuple(each.line(scaling) for each in starts)
        add_coefficients(build, self._core, start, priors, self.intercept, step)
        scatter = add_scatter(build, start, priors)
        record_priors(build)
        population.add(build, start, priors)
        if self.outliers:
            add_outliers(build, start, floor)
        return build.present("intercept", "slope") + scatter
