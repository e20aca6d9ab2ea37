"""Add the variables of a straight line, with the priors that the user gave or the defaults."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.vectors import Gaussian, Intercept
from pymc_lrgs.graph.priors import user
from pymc_lrgs.graph.priors.record import record_priors
from pymc_lrgs.graph.starting import (
    Start,
    core_and_scaling,
    estimate_start,
    outlier_floor,
    start_in_mode,
)
from pymc_lrgs.inputs.checks import check_exact_repeats
from pymc_lrgs.inputs.standardization import about_origin, covariate_factor
from pymc_lrgs.matrices import outer
from pymc_lrgs.parameters import PARAMETERS
from pymc_lrgs.parts.effects.pilot import levelled
from pymc_lrgs.parts.effects.variables import add_groups, population_start
from pymc_lrgs.parts.populations.variables.base import PopulationBuilder
from pymc_lrgs.parts.relations.variables.base import RelationBuilder
from pymc_lrgs.parts.scatter.robust import find_modes
from pymc_lrgs.parts.scatter.variables import add_common_correlations, add_outliers, add_scatter
from pymc_lrgs.priors import NORMAL_WIDTH


class LineBuilder(RelationBuilder):
    def prepare(self) -> None:
        spec, priors, intercept = self.spec, self.priors, self.intercept
        check_exact_repeats(spec, default_prior=priors.scatter is None)
        if priors.intercept is not None and not intercept:
            raise ValueError("priors: there is a prior on the intercept, but intercept=False.")
        if priors.slope is not None and not spec.table.p:
            raise ValueError("priors: there is a prior on the slope, but x is None.")
        labels = [spec.table.responses, spec.table.covariates]
        first = user.fixed_numbers(priors.intercept if intercept else 0, labels[:1], "intercept")
        self._fixed = np.column_stack([first, user.fixed_numbers(priors.slope, labels, "slope")])
        self._modes = find_modes(levelled(spec).table, intercept) if self.outliers else []
        self._core, self.scaling = core_and_scaling(spec, priors, self._modes)
        self.relation = replace(self.spec.relation, scaling=self.scaling)

    def add(self, build: Builder, population: PopulationBuilder) -> tuple[str, ...]:
        scaling, priors, spec = self.scaling, self.priors, self.spec
        start, step = estimate_start(self.spec, scaling, self._fixed), np.ones(self.spec.table.m)
        floor = (
            outlier_floor(self._core.table, scaling, start, self._modes) if self.outliers else step
        )
        if starts := [start_in_mode(start, mode, scaling, floor) for mode in self._modes]:
            start, step = starts[0], floor / scaling.y_scale / 3
            # The modes' masses are estimated without the groups' effects.
            self.other_starts = tuple(
                each.line(scaling) for each in starts if not spec.effects.groupings
            )
        self._add_coefficients(build, start, step)
        free = "scatter" in spec.effects.plain_means
        scatter = (
            add_common_correlations(build, priors) if free else add_scatter(build, start, priors)
        )
        record_priors(build)
        population.add(build, population_start(spec, scaling, start), priors)
        if self.outliers:
            add_outliers(build, start, floor)
        return build.present("intercept", "slope") + scatter + add_groups(build, spec, start)

    def _add_coefficients(self, build: Builder, start: Start, step: np.ndarray) -> None:
        """Add slope and intercept. NUTS jitters their start by ``step`` (m,) in standard units."""
        m, p = self.spec.table.m, self.spec.table.p
        shapes = {"slope": (m, p), "intercept": (m,)}
        given = {name: getattr(self.priors, name) for name in shapes}
        own = {name for name in shapes if user.is_nonconjugate(given[name], shapes[name], name)}
        self._elements = {
            name: user.read_element_priors(build, None if name in own else given[name], name)
            for name in shapes
        }
        self._on_slope = self._split_joint_prior()
        for name in ["slope"] * (p > 0) + ["intercept"] * self.intercept:
            if name in self.spec.effects.plain_means:
                continue
            if name in own:
                user.add_distribution(build, given[name], name, PARAMETERS[name].dims)
            elif self._elements[name].fixed.all():
                build.derived(name, self._elements[name].value)
            else:
                (self._add_slope if name == "slope" else self._add_intercept)(build, start, step)

    def _split_joint_prior(self) -> np.ndarray:
        """Write ``Priors(coefficients=...)`` as a prior on the slope, and one on the intercept.

        The second is given a slope of zero. Return its regression on the slope, as (m, m p).
        """
        m, p, joint = self.spec.table.m, self.spec.table.p, self.priors.coefficients
        if joint is None:
            return np.zeros((m, m * p))
        moments = user.joint_moments(joint, (m * (p + self.intercept),), "coefficients")
        if moments is None:
            raise TypeError("priors: coefficients must be pm.MvNormal.dist(mu, cov), of numbers.")
        mean, cov = moments
        slope, intercept = self._elements["slope"], self._elements["intercept"]
        a = np.tile([True] * self.intercept + [False] * p, m)  # which entries are intercepts
        slope.normal[:], slope.mean, slope.cov = True, mean[~a], cov[~a][:, ~a]
        regression = np.linalg.solve(slope.cov, cov[~a][:, a]).T
        intercept.normal[:], intercept.mean = True, mean[a] - regression @ slope.mean
        intercept.cov = cov[a][:, a] - regression @ cov[~a][:, a]
        return regression

    def _default_slope_precision(
        self, factor: np.ndarray, fixed_intercepts: np.ndarray
    ) -> np.ndarray:
        """Give the precision of slopes that are standard normal once ``factor`` whitens x.

        A line through a fixed intercept may have to be steep to reach the data.
        """
        scaling = self.scaling
        x_distance = np.linalg.norm(np.linalg.solve(factor.T, scaling.x_center / scaling.x_scale))
        y_distance = abs(scaling.y_center - fixed_intercepts) / scaling.y_scale
        reaches = np.hypot(1.0, np.maximum(y_distance, x_distance))
        factors = [factor if np.isnan(r) else about_origin(factor, scaling) / r for r in reaches]
        return block_diag(*(each.T @ each for each in factors))

    def _prior(self, build: Builder, name: str, default: np.ndarray) -> dict[str, Any]:
        """Give a `Gaussian` its settings. Entries with no prior take the ``default`` precision."""
        elements = self._elements[name]
        weight = NORMAL_WIDTH**-2 if self.priors._preset == "default" else 0.0
        center, scale = map(np.ravel, PARAMETERS[name].center_and_scale(self.scaling))
        normal, precision = elements.normal, weight * default * outer(elements.default)
        stated = np.ix_(normal, normal)
        precision[stated] = np.linalg.inv((elements.cov / outer(scale))[stated])
        if elements.fixed.any():
            build.variables[f"{name}_fixed"] = elements.value
        if elements.hierarchical.any():
            build.variables[f"{name}_prior_mean"] = elements.hyper_mean
            build.variables[f"{name}_prior_sd"] = elements.hyper_sd
        return {
            "mean": normal * (elements.mean - center) / scale,
            "precision": precision,
            "fixed": elements.fixed,
            "hierarchical": elements.hierarchical,
            "parents": build.present(f"{name}_fixed", f"{name}_prior_mean", f"{name}_prior_sd"),
        }

    def _add_slope(self, build: Builder, start: Start, step: np.ndarray) -> None:
        factor, fixed = (
            covariate_factor(self._core.table, self.scaling),
            self._elements["slope"].fixed,
        )
        # A stated scale makes the prior independent of the data.
        assumed = factor if self.priors.x_scale is None else np.eye(self.spec.table.p)
        precision = self._default_slope_precision(assumed, start.fixed_intercepts)
        prior = self._prior(build, "slope", precision)
        options: dict[str, Any] = {"step": step[:, None]}
        if fixed.any():
            options.update(free=~fixed.reshape(start.slope.shape), fixed="slope_fixed")
        elif self.spec.table.p > 1:
            if not np.isnan(start.fixed_intercepts).any():
                factor = about_origin(factor, self.scaling)
            options["mixing"] = np.linalg.inv(factor).T
        build.parameter(Gaussian, "slope", start.slope, options, **prior)

    def _add_intercept(self, build: Builder, start: Start, step: np.ndarray) -> None:
        scaling, elements = self.scaling, self._elements["intercept"]
        pivot = scaling.x_center * (not elements.fixed.any())
        options: dict[str, Any] = {"step": step, "pivot": pivot}
        if elements.fixed.any():
            options = {"step": step, "free": ~elements.fixed, "fixed": "intercept_fixed"}
        prior = self._prior(build, "intercept", np.eye(len(step)))
        prior["parents"] += build.present("slope")
        # A stated prior is on the line's value at zero, and the default on that at the centre.
        applies_at = elements.default[:, None] * scaling.x_center
        coupling = self._on_slope + block_diag(*(pivot - applies_at)[:, None])
        prior["coupling"] = coupling * scaling.slope_scale.ravel() / scaling.y_scale[:, None]
        value = start.y_at_center + start.slope @ (pivot - scaling.x_center)
        prior["slope_scale"] = scaling.slope_scale
        build.parameter(Intercept, "intercept", value, options, **prior)


def add_line_variables(builder: Builder) -> None:
    pass
