"""What the builders of all curves share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.vectors import Gaussian
from pymc_lrgs.graph.priors.record import record_priors
from pymc_lrgs.graph.starting import Start, core_and_scaling, estimate_start, outlier_floor
from pymc_lrgs.inputs.checks import check_exact_repeats
from pymc_lrgs.inputs.messages import refuse_combination, refuse_rows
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
from pymc_lrgs.spec import Spec

_MOST_MODES = 48  # their amplitudes are traced variables, beside the curve's own


def _check_combinations(spec: Spec, priors: Priors) -> None:
    uncertain = spec.table.uncertain_covariates
    remedy = "Write the curve with Curve(function), and give its parameters their priors."
    for name in ("intercept", "slope", "coefficients"):
        given = getattr(priors, name) is not None
        refuse_combination(given, "a curve", f"Priors({name}=...)", remedy)
    problem = "a limit on a covariate whose error is correlated is not supported, and occurs"
    refuse_rows(spec.table.correlated_limits, "relation", problem, "Make its correlations 0.")
    if groups := spec.effects.groups:
        refuse_combination(not groups.pooled, "a curve", "free groups", "Use pooled=True.")
        refuse_combination(groups.once, "a curve", "measured_once", "Fit a line.")
    if len(uncertain) > 1:
        names = [spec.table.covariates[j] for j in uncertain]
        remedy = f"Give errors, gaps and limits to only one of {names}."
        other = "a curve in several uncertain covariates"
        refuse_combination(spec.selection, "selection", other, remedy)
        refuse_combination(spec.effects.groups, "groups", other, remedy)
    names = [spec.table.covariates[j] for j in spec.unconditioned if j not in uncertain]
    remedy = "Leave given out of Threshold. A cut on an exact covariate needs no selection=."
    refuse_combination(names, "a curve", f"a selection that is not given {names}", remedy)


def _obstacle_to_kernels(spec: Spec) -> str:
    """Name any shared error that the kernels cannot apply to a curve's nodes."""
    if (shared := spec.effects.shared) is None:
        return ""
    if shared.shares is not None:
        return "the curve has a relative shared error"
    if len(shared.labels) > _MOST_MODES:
        return f"the curve has over {_MOST_MODES} shared modes"
    on_x = len(spec.table.uncertain_covariates) > 1 and shared.variables.min() < spec.table.p
    return "the curve has several uncertain covariates, and a shared error on one" * bool(on_x)


class CurveBuilder(RelationBuilder):
    """Adds the scatter, outliers and population. A subclass adds the parameters of the mean."""

    degree = 1  # the highest power of a covariate in the mean
    pilot_degree = 3  # the degree of the robust fit that finds outliers
    relation: CurvedRelation

    @classmethod
    def has_true_covariates(cls, spec: Spec) -> bool:
        return len(spec.table.uncertain_covariates) > 1

    @abstractmethod
    def add_mean(self, build: Builder, start: Start) -> tuple[Start, tuple[str, ...]]:
        """Add the mean's parameters and set ``relation``. Give a new start, and their names."""

    def completed(self, **fields: Any) -> Any:
        known: dict[str, Any] = {
            "scaling": self.scaling,
            "resolution": self.resolution,
            "powers": self.powers,
        }
        return replace(self.spec.relation, **known, **fields)

    def prepare(self) -> None:
        spec, explicit = self.spec, self.has_true_covariates(self.spec)
        check_exact_repeats(spec, default_prior=self.priors.scatter is None)
        check_true_values(spec, self.intercept, spec.table.p * explicit)
        _check_combinations(spec, self.priors)
        self._modes = find_curve_mode(levelled(spec), self.pilot_degree) if self.outliers else []
        self.core, self.scaling = core_and_scaling(spec, self.priors, self._modes)
        self.trend, self.resolution = bool(self.description.scatter_trend), None
        self.powers = powers_up_to(spec.table, self.degree)
        if not explicit:
            refine = self.description.refine
            self.resolution = choose_resolution(spec, self.scaling, self.trend, refine)

    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        spec, (m, p) = self.spec, self.scaling.slope_scale.shape
        start = estimate_start(spec, self.scaling, np.full((m, 1 + p), np.nan))
        shares = None if spec.effects.shared is None else spec.effects.shared.shares
        on_x = shares is not None and shares[..., :p].any() and population.updates == "flat"
        first, remedy = "a curve with a relative shared error on x", "Use GaussianMixture()."
        refuse_combination(on_x, first, "Uniform", remedy)
        population.add(build, population_start(spec, self.scaling, start), self.priors)
        self.not_compiled = _obstacle_to_kernels(spec)
        if self.resolution is None:
            add_x_true(build, spec, start, population.updates)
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
            add_outliers(
                build, start, outlier_floor(self.core.table, self.scaling, start, self._modes)
            )
        return own + build.present("scatter_trend") + scatter + add_groups(build, spec, start)
