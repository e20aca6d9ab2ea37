"""Add the variables of points that come in groups."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.matrices import HalfT
from pymc_lrgs.graph.distributions.vectors import Gaussian, StandardEffects
from pymc_lrgs.graph.priors.positive import add_positive
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.inputs.messages import refuse_combination
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.algebra import one_draw
from pymc_lrgs.parameters import PARAMETERS
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.parts.effects.grouping import Grouping, effect_places
from pymc_lrgs.parts.effects.pilot import rough_offsets
from pymc_lrgs.priors import (
    FREE_LOG_SCATTER,
    HALF_T_DOF,
    HALF_T_SCALE,
    NORMAL_WIDTH,
    SCATTER_SPREAD_SCALE,
    Priors,
)
from pymc_lrgs.spec import Spec

_LEAST_SPREAD = 0.1  # of a start: for coefficients over the scatter, and else in standard units
_FEWEST_FOR_A_SPREAD = 5  # groups, to fit the spread of their means of the covariates
_STEP = 0.3  # of NUTS's jitter, over the scatter


def check_groups(spec: Spec, priors: Priors, intercept: bool) -> None:
    """Refuse what ``groups`` cannot be combined with, whatever the relation."""
    if (groups := spec.effects.groups) is None:
        return
    free, remedy = spec.effects.plain_means, "Use pooled=True, or take it out of vary."
    stated = {name: getattr(priors, name) is not None for name in free}
    stated["coefficients"] = priors.coefficients is not None and "intercept" in free
    for name, given in stated.items():
        refuse_combination(given, f"Priors({name}=...)", "free groups' own values", remedy)
    refuse_combination(
        "intercept" in free and not intercept, "intercept=False", "free groups", remedy
    )
    remedy = (
        "A group of which nothing passed would be missing from the spread. Use pooled=False, "
        "with a covariate in place of anything that is measured once."
    )
    refuse_combination(spec.selection and groups.pooled, "selection", "pooled groups", remedy)
    for name in ("error_scale", "x_scatter"):
        given, remedy = getattr(priors, name) is not None, "Put it in the errors yourself."
        refuse_combination(given and groups.once, "measured_once", f"Priors({name}=...)", remedy)
    if spec.table.raw and (samples := spec.table.raw.samples):
        drawn, remedy = samples.covered[:, list(groups.once)].any(), "Give it by value and error."
        refuse_combination(drawn, "measured_once", "samples of that covariate", remedy)


def _rough_means(spec: Spec, scaling: Standardization, x: np.ndarray) -> np.ndarray:
    """Estimate the first grouping's (group, covariate) means in standard units."""
    first = spec.effects.groupings[0]
    weight = np.where(np.isin(range(spec.table.p), first.once), 1.0, 1 - 0.5 / first.sizes[:, None])
    wanted = np.isin(range(spec.table.p), first.means + first.once)
    return first.mean_of(scaling.standard_x(x)) * weight * wanted


def population_start(spec: Spec, scaling: Standardization, start: Start) -> Start:
    """Give the start whose covariates are those that the population describes."""
    if not spec.effects.groupings:
        return start
    means = _rough_means(spec, scaling, start.x)[spec.effects.groupings[0].codes] * scaling.x_scale
    return replace(start, x=np.delete(start.x - means, spec.effects.once, axis=1))


class _Effects:
    """Adds the groups' distributions, and gathers the starts and jitters of their effects."""

    def __init__(self, build: Builder, spec: Spec, start: Start) -> None:
        self.build, self.spec, self.start = build, spec, start
        self.places = effect_places(spec.effects.groupings)
        self.values = np.zeros(sum(each.size for each in self.places))
        self.steps, self.is_free_scatter = self.values + _STEP, self.values != 0
        self.scatter = np.sqrt(np.diag(start.scatter_cov)) / build.scaling.y_scale

    def add_coefficients(self, groups: Grouping) -> None:
        build, scaling, spec = self.build, self.build.scaling, self.spec
        response, term = np.transpose(groups.coefficients)
        own = np.zeros((groups.count, spec.table.m, 1 + spec.table.p))
        if groups.intercept_varies:
            own[..., 0] = rough_offsets(spec) / scaling.y_scale
        spread = np.full(len(term), NORMAL_WIDTH)
        if groups.pooled:
            spread = np.hypot(
                own.std(axis=0)[response, term], _LEAST_SPREAD * self.scatter[response]
            )
            terms = ("intercept", *spec.table.covariates)
            for dim in ("group_term", "group_term_bis"):
                build.dimension(
                    dim, [f"{spec.table.responses[r]}: {terms[t]}" for r, t in groups.coefficients]
                )
            build.parameter(HalfT, "group_cov", np.diag(spread**2), half_t_scale=HALF_T_SCALE)
        else:
            own[..., 0] += (self.start.y_at_center - scaling.y_center) / scaling.y_scale
            own[..., 1:] += self.start.slope / scaling.slope_scale
        places = self.places[0][:, : len(term)]
        self.values[places] = own[:, response, term] / spread
        self.steps[places] *= np.minimum(self.scatter[response] / spread, 1.0)

    def add_scatters(self, groups: Grouping) -> None:
        if groups.pooled:
            prior = pm.HalfStudentT.dist(nu=HALF_T_DOF, sigma=SCATTER_SPREAD_SCALE)
            add_positive(self.build, "scatter_spread", [prior] * self.spec.table.m, 0.2)
            return
        places = self.places[0][:, groups.parts[0] : sum(groups.parts[:2])]
        self.values[places] = (np.log(self.scatter) - FREE_LOG_SCATTER[0]) / FREE_LOG_SCATTER[1]
        self.is_free_scatter[places] = True

    def add_means(self, with_means: list[Grouping]) -> None:
        build, spec, first = self.build, self.spec, self.spec.effects.groupings[0]
        covariates = [
            *dict.fromkeys(j for each in with_means for j in each.means),
            *spec.effects.once,
        ]
        build.dimension("grouping_with_means", range(len(with_means)))
        for dim in ("group_covariate", "group_covariate_bis"):
            build.dimension(dim, [spec.table.covariates[j] for j in covariates])
        fitted = (
            bool(spec.effects.once)
            or max(each.count for each in with_means) >= _FEWEST_FOR_A_SPREAD
        )
        # A few groups may lie as far apart as the points do.
        spread = np.full((len(with_means), len(covariates)), _LEAST_SPREAD if fitted else 1.0)
        if with_means[0] is first:
            means = _rough_means(spec, build.scaling, self.start.x)[:, covariates]
            spread[0] = np.hypot(fitted * means.std(axis=0), spread[0])
            self.values[self.places[0][:, sum(first.parts[:2]) :]] = means / spread[0]
        start = spread[..., None] ** 2 * np.eye(len(covariates))
        if fitted:
            build.parameter(HalfT, "group_mean_cov", start, half_t_scale=HALF_T_SCALE)
        else:
            build.data("group_mean_cov", start, PARAMETERS["group_mean_cov"].dims)
        if count := len(spec.effects.once):
            build.dimension("once_covariate", [spec.table.covariates[j] for j in spec.effects.once])
            prior = {"mean": np.zeros(count), "precision": np.eye(count) / NORMAL_WIDTH**2}
            build.parameter(Gaussian, "group_once_mean", np.zeros(count), {"step": _STEP}, **prior)


def add_groups(build: Builder, spec: Spec, start: Start) -> tuple[str, ...]:
    """Add the groups' effects and their distributions. Name those that the likelihood takes."""
    effects, groups = _Effects(build, spec, start), spec.effects.groups
    if not effects.values.size:
        return ()
    if groups and groups.coefficients:
        effects.add_coefficients(groups)
    if groups and groups.scatters:
        effects.add_scatters(groups)
    if with_means := [each for each in spec.effects.groupings if each.parts[2]]:
        effects.add_means(with_means)
    build.dimension("effect", range(effects.values.size))
    options, mask = {"step": effects.steps}, effects.is_free_scatter
    build.parameter(StandardEffects, "group_effect", effects.values, options, is_free_scatter=mask)
    names = ("group_cov", "scatter_spread", "group_mean_cov", "group_once_mean", "group_effect")
    return build.present(*names)


def add_group_values(build: Builder, spec: Spec, parents: tuple[str, ...]) -> dict[str, str]:
    """Add the values that users read. Give, for each, a variable that it reports on."""
    if spec.effects.groups is None or "group_effect" not in parents:
        return {}
    parameters = {
        name: build.variables[name] for name in build.present(*parents, "intercept", "slope")
    }
    reported = GroupEffects(spec, build.scaling).reported(one_draw(parameters))
    for name, value in reported.items():
        build.derived(name, value[0])
    return {name: "group_cov" if name.endswith("spread") else "group_effect" for name in reported}


def add_effects_variables(builder: Builder) -> None:
    pass
