"""What each group's whitened effects u do to its relation and its covariates.

Pooled groups are random effects. In standard units, with heights taken at the covariates' centre,

    coefficients = the mean relation's + L u,     where L L' = group_cov,
    scatter      = the mean scatter * exp(s u - s^2 / 2),     where s = scatter_spread,
    covariates   = a draw from the population + K u,     where K K' = group_mean_cov.

Free groups have coefficients and scatters of their own, with fixed wide priors. So that the
likelihood need not know which it has, those too are given as differences from the mean relation.

Parameters have a leading axis of draws, and results are in the units of the fit.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import Parameters, backend, times_cholesky
from pymc_lrgs.likelihood.scatter import scatter_cov_from, scatter_of
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parts.effects.effect import Effect
from pymc_lrgs.parts.effects.grouping import Grouping, effect_indices
from pymc_lrgs.parts.effects.priors import FREE_LOG_SCATTER
from pymc_lrgs.priors import NORMAL_WIDTH

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec


def _times_design(values: Array, design: np.ndarray) -> Array:
    """Multiply (..., k) values by a constant (k, ...) design, and sum over k."""
    new_axes = (None,) * (design.ndim - 1)
    return (values[(..., *new_axes)] * design).sum(axis=-design.ndim)


def _mean_line(parameters: Parameters, scaling: Standardization) -> tuple[Array, Array]:
    """Give the mean relation's (draw, 1, m) intercept and (draw, 1, m, p) slope."""
    m, p = scaling.slope_scale.shape
    intercept = parameters.get("intercept", np.zeros((1, m)))
    slope = parameters.get("slope", np.zeros((1, m, p)))
    return intercept[:, None], slope[:, None]


def _mean_scatter(parameters: Parameters, m: int) -> Array:
    """Give the mean relation's (draw, 1, m) scatter."""
    return scatter_of(scatter_cov_from(parameters, m), m)[:, None]


@dataclass(frozen=True, eq=False)
class GroupEffect(Effect):
    """An effect that adds the same to all the points of a group."""

    grouping: Grouping
    scaling: Standardization

    def whitened(self, parameters: Parameters) -> Array:
        """Give u, as (draw, group, k)."""
        return parameters["group_effect"][:, self.index]

    @abstractmethod
    def by_group(self, parameters: Parameters) -> Additions:
        """Say what it adds to each group, as (draw, group, ...)."""

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        return self.by_group(parameters).at(self.codes[points])


class CoefficientEffect(GroupEffect):
    """Each group has its own heights, slopes or both."""

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """Give what a standard unit of each varying coefficient adds to the heights and slopes.

        Those are (k, m) and (k, m, p).
        """
        scaling = self.scaling
        m, p = scaling.slope_scale.shape
        coefficients = self.grouping.coefficients
        indicator = np.zeros((len(coefficients), m, 1 + p))
        for k, (response, term) in enumerate(coefficients):
            indicator[k, response, term] = 1.0
        to_slope = indicator[..., 1:] * scaling.slope_scale
        if self.grouping.intercept_varies:
            return indicator[..., 0] * scaling.y_scale, to_slope
        return to_slope @ scaling.x_center, to_slope  # the lines meet at x = 0

    def by_group(self, parameters: Parameters) -> Additions:
        grouping = self.grouping
        scaling = self.scaling
        u = self.whitened(parameters)
        if grouping.pooled:
            size = grouping.effect_counts.coefficients
            standard = times_cholesky(parameters["group_cov"][:, None], u, size)
        else:
            standard = NORMAL_WIDTH * u
        to_height, to_slope = self.design()
        height = _times_design(standard, to_height)
        slope = _times_design(standard, to_slope)
        if not grouping.pooled:
            # Those are the groups' whole lines, so take the mean line away.
            intercept, mean_slope = _mean_line(parameters, scaling)
            height = height + scaling.y_center - intercept - (mean_slope * scaling.x_center).sum(-1)
            slope = slope - mean_slope
        return Additions(height=height, slope=slope if grouping.slopes else None)


class ScatterEffect(GroupEffect):
    """Each group has its own intrinsic scatter."""

    def by_group(self, parameters: Parameters) -> Additions:
        u = self.whitened(parameters)
        if self.grouping.pooled:
            spread = parameters["scatter_spread"][:, None]
            factor = backend(u, spread).exp(spread * u - spread**2 / 2)  # whose mean is 1
            return Additions(scatter=factor)
        log_median, log_width = FREE_LOG_SCATTER
        scatter = self.scaling.y_scale * backend(u).exp(log_median + log_width * u)
        return Additions(scatter=scatter / _mean_scatter(parameters, len(self.grouping.scatters)))


@dataclass(frozen=True, eq=False)
class CovariateEffect(GroupEffect):
    """Each group has its own mean of the true covariates.

    For a covariate that is measured once, that is its true value less the centre. The population
    has no mean for such a covariate, so ``group_once_mean`` is added.
    """

    cov_index: int  # which matrix of ``group_mean_cov`` is this grouping's

    def by_group(self, parameters: Parameters) -> Additions:
        grouping = self.grouping
        size = grouping.effect_counts.covariates
        cov = parameters["group_mean_cov"][:, self.cov_index, None, :size, :size]
        standard = times_cholesky(cov, self.whitened(parameters), size)
        units = np.diag(self.scaling.x_scale)
        means = _times_design(standard, units[[*grouping.means, *grouping.once]])
        if grouping.once:
            overall = _times_design(parameters["group_once_mean"], units[list(grouping.once)])
            means = means + overall[:, None]
        return Additions(covariates=means)


class GroupEffects:
    """The effects of all of a model's groupings, and what is reported of them."""

    def __init__(self, spec: Spec) -> None:
        self.groupings = spec.effects.groupings
        self.groups = spec.effects.groups
        self.scaling = spec.scaling
        self._on_coefficients: CoefficientEffect | None = None
        self._on_scatter: ScatterEffect | None = None
        self._on_covariates: dict[int, CovariateEffect] = {}  # by the grouping's number

        has_responses = len(self.scaling.y_scale) > 0
        for number, index in enumerate(effect_indices(self.groupings)):
            grouping = self.groupings[number]
            codes = grouping.codes
            ends = np.cumsum(grouping.effect_counts)
            of_coefficients, of_scatters, of_covariates = np.split(index, ends[:-1], axis=1)
            # Only the grouping of ``groups=`` acts on the relation.
            if grouping.coefficients and has_responses:
                self._on_coefficients = CoefficientEffect(
                    codes, of_coefficients, grouping, self.scaling
                )
            if grouping.scatters and has_responses:
                self._on_scatter = ScatterEffect(codes, of_scatters, grouping, self.scaling)
            if grouping.effect_counts.covariates:
                self._on_covariates[number] = CovariateEffect(
                    codes, of_covariates, grouping, self.scaling, len(self._on_covariates)
                )

    @property
    def _on_relation(self) -> list[GroupEffect]:
        effects = (self._on_coefficients, self._on_scatter)
        return [effect for effect in effects if effect is not None]

    @property
    def effects(self) -> list[GroupEffect]:
        return [*self._on_relation, *self._on_covariates.values()]

    def on_relation(self, parameters: Parameters) -> Additions:
        """Say how each group's relation differs from the mean one, as (draw, group, ...)."""
        return sum((effect.by_group(parameters) for effect in self._on_relation), start=Additions())

    def covariate_means(self, parameters: Parameters) -> dict[int, Array]:
        """Give the groups' (draw, group, p) means of the true covariates, by grouping's number."""
        return {
            number: effect.by_group(parameters).covariates
            for number, effect in self._on_covariates.items()
        }

    def true_once(self, parameters: Parameters) -> Array:
        """Give the true values of the covariates that are measured once, as (draw, group, k)."""
        assert self.groups is not None
        means = self._on_covariates[0].by_group(parameters).covariates
        return (means + self.scaling.x_center)[..., list(self.groups.once)]

    def _group_values(
        self, groups: Grouping, parameters: Parameters, origin: np.ndarray
    ) -> dict[str, Array]:
        """Give those of the groups' intercepts, slopes and scatters that vary."""
        added = self.on_relation(parameters)
        intercept, slope = _mean_line(parameters, self.scaling)
        values = {}
        if added.height is not None and (groups.intercept_varies or origin.any()):
            at_origin = intercept + (slope * origin).sum(-1)
            values["intercept"] = at_origin + added.offset_at(origin - self.scaling.x_center)
        if added.slope is not None:
            values["slope"] = slope + added.slope
        if added.scatter is not None:
            values["scatter"] = _mean_scatter(parameters, len(groups.scatters)) * added.scatter
        return values

    def reported(
        self, parameters: Parameters, origin: np.ndarray | None = None
    ) -> dict[str, Array]:
        """Give each group's own values and their spreads, or for free groups their means.

        Intercepts are taken where the covariates are ``origin``, which is zero by default.
        """
        if self.groups is None:
            return {}
        if origin is None:
            origin = np.zeros(self.scaling.p)
        values = self._group_values(self.groups, parameters, origin)
        reported = {f"group_{name}": by_group for name, by_group in values.items()}
        if not self.groups.pooled:
            return reported | {name: by_group.mean(axis=1) for name, by_group in values.items()}
        if self._on_coefficients is None:
            return reported

        to_height, to_slope = self._on_coefficients.design()
        to_intercept = to_height + to_slope @ (origin - self.scaling.x_center)
        for name, design in (("intercept", to_intercept), ("slope", to_slope)):
            if name in values:
                reported[f"{name}_spread"] = _spread(parameters["group_cov"], design)
        return reported


def _spread(cov: Array, design: np.ndarray) -> Array:
    """Give sqrt(D' cov D), for a (draw, k, k) covariance and each D in a (k, ...) design."""
    products = outer(np.moveaxis(design, 0, -1))
    products = np.moveaxis(products, (-2, -1), (0, 1))  # (k, k, ...)
    new_axes = (None,) * (design.ndim - 1)
    return (cov[(..., *new_axes)] * products).sum(axis=(1, 2)) ** 0.5
