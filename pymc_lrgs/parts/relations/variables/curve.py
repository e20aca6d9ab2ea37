"""What the builders of all curves share."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.vectors import Gaussian
from pymc_lrgs.graph.priors.record import record_priors
from pymc_lrgs.graph.starting import Start, core_and_scaling, estimate_start, outlier_floor
from pymc_lrgs.inputs.checks import check_exact_repeats
from pymc_lrgs.inputs.messages import refuse_combination, refuse_rows
from pymc_lrgs.inputs.table import Dataset
from pymc_lrgs.likelihood.pilot import powers_up_to
from pymc_lrgs.parts.effects.pilot import levelled
from pymc_lrgs.parts.effects.variables import add_groups, population_start
from pymc_lrgs.parts.populations.variables.base import PopulationBuilder
from pymc_lrgs.parts.relations.forms.curve import CurvedRelation
from pymc_lrgs.parts.relations.forms.resolution import choose_resolution
from pymc_lrgs.parts.relations.variables.base import RelationBuilder
from pymc_lrgs.parts.relations.variables.explicit import add_x_true, check_true_values
from pymc_lrgs.parts.scatter.robust import find_curve_mode
from pymc_lrgs.parts.scatter.variables import add_outliers, add_scatter
from pymc_lrgs.priors import TREND_WIDTH, Priors

_MOST_MODES = 48  # their amplitudes are traced variables, beside the curve's own


def _check_combinations(dataset: Dataset, priors: Priors) -> None:
    uncertain = dataset.uncertain_covariates
    remedy = "Write the curve with Curve(function), and give its parameters their priors."
    for name in ("intercept", "slope", "coefficients"):
        given = getattr(priors, name) is not None
        refuse_combination(given, "a curve", f"Priors({name}=...)", remedy)
    problem = "a limit on a covariate whose error is correlated is not supported, and occurs"
    refuse_rows(dataset.correlated_limits, "relation", problem, "Make its correlations 0.")
    if groups := dataset.groups:
        refuse_combination(not groups.pooled, "a curve", "free groups", "Use pooled=True.")
        refuse_combination(groups.once, "a curve", "measured_once", "Fit a line.")
    if len(uncertain) > 1:
        names = [dataset.covariates[j] for j in uncertain]
        remedy = f"Give errors, gaps and limits to only one of {names}."
        other = "a curve in several uncertain covariates"
        refuse_combination(dataset.selection, "selection", other, remedy)
        refuse_combination(dataset.groups, "groups", other, remedy)
    names = [dataset.covariates[j] for j in dataset.unconditioned if j not in uncertain]
    remedy = "Leave given out of Threshold. A cut on an exact covariate needs no selection=."
    refuse_combination(names, "a curve", f"a selection that is not given {names}", remedy)


def _obstacle_to_kernels(dataset: Dataset) -> str:
    """Name any shared error that the kernels cannot apply to a curve's nodes."""
    if (shared := dataset.shared) is None:
        return ""
    if shared.shares is not None:
        return "the curve has a relative shared error"
    if len(shared.labels) > _MOST_MODES:
        return f"the curve has over {_MOST_MODES} shared modes"
    on_x = len(dataset.uncertain_covariates) > 1 and shared.variables.min() < dataset.p
    return "the curve has several uncertain covariates, and a shared error on one" * bool(on_x)


class CurveBuilder(RelationBuilder):
    """Adds the scatter, outliers and population. A subclass adds the parameters of the mean."""

    degree = 1  # the highest power of a covariate in the mean
    pilot_degree = 3  # the degree of the robust fit that finds outliers
    relation: CurvedRelation

    @classmethod
    def has_true_covariates(cls, dataset: Dataset) -> bool:
        return len(dataset.uncertain_covariates) > 1

    @abstractmethod
    def add_mean(self, build: Builder, start: Start) -> tuple[Start, tuple[str, ...]]:
        """Add the mean's parameters and set ``relation``. Give a new start, and their names."""

    def prepare(self) -> None:
        dataset, explicit = self.dataset, self.has_true_covariates(self.dataset)
        check_exact_repeats(dataset, default_prior=self.priors.scatter is None)
        check_true_values(dataset, self.intercept, dataset.p * explicit)
        _check_combinations(dataset, self.priors)
        self._modes = find_curve_mode(levelled(dataset), self.pilot_degree) if self.outliers else []
        self.core, self.scaling = core_and_scaling(dataset, self.priors, self._modes)
        self.trend, self.resolution = bool(self.description.scatter_trend), None
        self.powers = powers_up_to(dataset, self.degree)
        if not explicit:
            refine = self.description.refine
            self.resolution = choose_resolution(dataset, self.scaling, self.trend, refine)

    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        dataset, (m, p) = self.dataset, self.scaling.slope_scale.shape
        start = estimate_start(dataset, self.scaling, np.full((m, 1 + p), np.nan))
        shares = None if dataset.shared is None else dataset.shared.shares
        on_x = shares is not None and shares[..., :p].any() and population.updates == "flat"
        first, remedy = "a curve with a relative shared error on x", "Use GaussianMixture()."
        refuse_combination(on_x, first, "Uniform", remedy)
        population.add(build, population_start(dataset, self.scaling, start), self.priors)
        self.not_compiled = _obstacle_to_kernels(dataset)
        if self.resolution is None:
            add_x_true(build, dataset, start, population.updates)
        build.conjugate = not self.not_compiled
        start, own = self.add_mean(build, start)
        # NUTS must take what is correlated with anything that it has to take.
        build.conjugate = not self.not_compiled
        self.relation = replace(self.relation, not_compiled=self.not_compiled)
        if self.trend:
            prior = {"mean": np.zeros(m * p), "precision": np.eye(m * p) / TREND_WIDTH**2}
            build.parameter(Gaussian, "scatter_trend", np.zeros((m, p)), {"step": 0.2}, **prior)
        scatter = add_scatter(build, start, self.priors)
        record_priors(build)
        if self.outliers:
            add_outliers(build, start, outlier_floor(self.core, self.scaling, start, self._modes))
        return own + build.present("scatter_trend") + scatter + add_groups(build, dataset, start)
