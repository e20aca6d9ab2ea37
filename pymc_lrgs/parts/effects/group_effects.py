"""What each group's whitened effects u do to its points.

The *mean relation* is that of the model's ``intercept``, ``slope`` and ``scatter``. A *height* is a
mean response at the covariates' centre. The *coefficients* are the k heights and slopes that differ
between groups. Each line below uses its own entries of u, and is in standard units. For pooled
groups,

    coefficients = the mean relation's + L u,                  where L L' = group_cov,
    scatter      = the mean relation's * exp(s u - s^2 / 2),   where s = scatter_spread.

For free groups, with the fixed pair (a, b) = FREE_LOG_SCATTER,

    coefficients = NORMAL_WIDTH u,
    scatter      = exp(a + b u).

Every u is standard normal a priori, except the u of a free group's scatter. That scatter itself has
a half-t prior, and (a, b) only make its u of order one.

For pooled and free groups alike, the true covariates are a draw from the population plus the
group's mean, and the standard deviations of the population's components have a factor:

    mean  = G e + K u,              where K K' = group_mean_cov,
    width = exp(R u - diag(R R')),  where R R' = group_width_cov.

Here e holds the group's means of the exact covariates (Mundlak 1978), and G is
``group_mean_slope``. The square of a width's factor has the mean 1. In standard units, point i's
true covariate j also gains

    group_x_slope_spread[j] * sum over exact covariates k of u_jk (x_ik - its group's mean of x_k).

Each effect returns `Additions`, which the likelihood applies to the mean relation: ``height``,
``slope`` and ``covariates`` are added, and ``scatter`` and ``width`` are factors. So a free group's
coefficients are returned minus the mean relation's, and its scatter divided by the mean relation's.

Parameters have a leading axis of draws, and results are in fit units.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.additions import LARGEST_LOG_WIDTH, Additions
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
    """An effect that adds the same to all the points of a group.

    Two fields are inherited. ``codes`` (n,) is each point's group. ``index`` (group, effect) says
    where each group's u is in the flat variable ``group_effect``.
    """

    grouping: Grouping
    scaling: Standardization

    def whitened(self, parameters: Parameters) -> Array:
        """Give u, as (draw, group, effect)."""
        return parameters["group_effect"][:, self.index]

    @abstractmethod
    def by_group(self, parameters: Parameters) -> Additions:
        """Say what it adds to each group, as (draw, group, ...)."""

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        """Give each of these points the additions of its group, as (draw, point, ...)."""
        return self.by_group(parameters).at(self.codes[points])


class CoefficientEffect(GroupEffect):
    """Each group has its own heights, slopes or both."""

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the change in the heights and slopes when coefficient i rises by 1 standard unit.

        The two arrays are (k, m) and (k, m, p), in fit units. If only slopes differ between groups,
        all lines share their intercept at x = 0. A change db in the slopes then changes the height
        by db @ x_center.
        """
        scaling = self.scaling
        m, p = scaling.slope_scale.shape
        coefficients = self.grouping.coefficients
        indicator = np.zeros((len(coefficients), m, 1 + p))
        # Term 0 is the response's height, and term 1 + j is its slope on covariate j.
        for i, (response, term) in enumerate(coefficients):
            indicator[i, response, term] = 1.0
        to_slope = indicator[..., 1:] * scaling.slope_scale
        if self.grouping.intercept_varies:
            return indicator[..., 0] * scaling.y_scale, to_slope
        return to_slope @ scaling.x_center, to_slope  # the lines meet at x = 0

    def by_group(self, parameters: Parameters) -> Additions:
        """Give each group's heights and slopes minus those of the mean relation."""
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
            # A free group's height is y_center + ``height``. Subtract the mean line's height,
            # intercept + mean_slope @ x_center, and its slope.
            intercept, mean_slope = _mean_line(parameters, scaling)
            height = height + scaling.y_center - intercept - (mean_slope * scaling.x_center).sum(-1)
            slope = slope - mean_slope
        return Additions(height=height, slope=slope if grouping.slopes else None)


class ScatterEffect(GroupEffect):
    """Each group has its own intrinsic scatter."""

    def by_group(self, parameters: Parameters) -> Additions:
        """Give each group's scatter divided by that of the mean relation, as (draw, group, m)."""
        u = self.whitened(parameters)
        if self.grouping.pooled:
            spread = parameters["scatter_spread"][:, None]
            factor = backend(u, spread).exp(spread * u - spread**2 / 2)  # whose mean is 1
            return Additions(scatter=factor)
        a, b = FREE_LOG_SCATTER
        scatter = self.scaling.y_scale * backend(u).exp(a + b * u)
        return Additions(scatter=scatter / _mean_scatter(parameters, len(self.grouping.scatters)))


@dataclass(frozen=True, eq=False)
class CovariateEffect(GroupEffect):
    """Each group adds an offset G e + K u of its own to the true covariates.

    A covariate in ``grouping.once`` has one true value in each group, and is not drawn from the
    population. That true value is x_center + x_scale (group_once_mean + G e + K u).
    """

    cov_index: int  # which matrix of ``group_mean_cov`` is this grouping's

    def by_group(self, parameters: Parameters) -> Additions:
        """Give the (draw, group, p) offsets: x_scale (G e + K u + any group_once_mean).

        The entries of K u are for the covariates in ``grouping.means``, whose means differ between
        groups, and then for those in ``grouping.once``. Any other covariate has the offset 0.
        """
        grouping = self.grouping
        size = grouping.effect_counts.covariates
        # The groupings' matrices are padded to one size, so take the leading block.
        cov = parameters["group_mean_cov"][:, self.cov_index, None, :size, :size]
        standard = times_cholesky(cov, self.whitened(parameters), size)
        if grouping.mean_slopes:
            rows, columns = grouping.mean_slope_places.T
            # (mean slope, group, covariate): what a unit of each slope adds.
            known = grouping.standard_predictor_means(self.scaling.x_scale)
            design = known.T[columns, :, None] * np.eye(size)[rows, None]
            standard = standard + _times_design(parameters["group_mean_slope"], design)
        units = np.diag(self.scaling.x_scale)
        means = _times_design(standard, units[[*grouping.means, *grouping.once]])
        if grouping.once:
            overall = _times_design(parameters["group_once_mean"], units[list(grouping.once)])
            means = means + overall[:, None]
        return Additions(covariates=means)


def width_factors(cov: Array, u: Array, widths: list[int], p: int) -> Array:
    """Give the (draw, group, p) factors exp(R u - diag(R R')), where R R' = ``cov``.

    u is (draw, group, width), for the covariates in ``widths``. Any other has the factor 1.
    """
    size = len(widths)
    variances = (cov * np.eye(size)).sum(axis=-1)
    logs = times_cholesky(cov[:, None], u, size) - variances[:, None]
    xp = backend(logs)
    logs = xp.maximum(xp.minimum(logs, LARGEST_LOG_WIDTH), -LARGEST_LOG_WIDTH)
    return xp.exp(_times_design(logs, np.eye(p)[widths]))


class WidthEffect(GroupEffect):
    """Each group has its own widths of the true covariates."""

    def by_group(self, parameters: Parameters) -> Additions:
        """Give the factors on the standard deviations of the population's components."""
        cov = parameters["group_width_cov"]
        widths = list(self.grouping.widths)
        return Additions(
            width=width_factors(cov, self.whitened(parameters), widths, self.scaling.p)
        )


@dataclass(frozen=True, eq=False)
class XSlopeEffect(Effect):
    """Each group has its own slopes of the noisy true covariates on the exact ones."""

    grouping: Grouping
    scaling: Standardization

    def additions(self, parameters: Parameters, points: np.ndarray) -> Additions:
        """Give the (draw, point, p) offsets of the true covariates."""
        widths = list(self.grouping.widths)
        x_scale = self.scaling.x_scale
        regressors = self.grouping.standard_regressors(x_scale)[points, None]  # (point, 1, k)
        index = self.index.reshape(len(self.index), len(widths), -1)[self.codes[points]]
        u = parameters["group_effect"][:, index]  # (draw, point, width, k)
        standard = parameters["group_x_slope_spread"][:, None] * (u * regressors).sum(axis=-1)
        return Additions(covariates=_times_design(standard, np.diag(x_scale)[widths]))


class GroupEffects:
    """The effects of all of a model's groupings, and what is reported of them."""

    def __init__(self, spec: Spec) -> None:
        self.groupings = spec.effects.groupings
        self.groups = spec.effects.groups
        self.scaling = spec.scaling
        self._on_coefficients: CoefficientEffect | None = None
        self._on_scatter: ScatterEffect | None = None
        self._on_covariates: dict[int, CovariateEffect] = {}  # by the grouping's number
        self._within_groups: list[Effect] = []  # on the true covariates' widths and slopes

        has_responses = len(self.scaling.y_scale) > 0
        for number, index in enumerate(effect_indices(self.groupings)):
            grouping = self.groupings[number]
            codes = grouping.codes
            ends = np.cumsum(grouping.effect_counts)
            by_kind = np.split(index, ends[:-1], axis=1)
            of_coefficients, of_scatters, of_covariates, of_widths, of_x_slopes = by_kind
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
            if grouping.widths:
                self._within_groups.append(WidthEffect(codes, of_widths, grouping, self.scaling))
            if grouping.effect_counts.x_slopes:
                self._within_groups.append(XSlopeEffect(codes, of_x_slopes, grouping, self.scaling))

    @property
    def _on_relation(self) -> list[GroupEffect]:
        effects = (self._on_coefficients, self._on_scatter)
        return [effect for effect in effects if effect is not None]

    @property
    def effects(self) -> list[Effect]:
        """Every effect of the groupings: on the coefficients, the scatter and the covariates."""
        return [*self._on_relation, *self._on_covariates.values(), *self._within_groups]

    def on_relation(self, parameters: Parameters) -> Additions:
        """Say how each group's relation differs from the mean one, as (draw, group, ...)."""
        return sum((effect.by_group(parameters) for effect in self._on_relation), start=Additions())

    def covariate_means(self, parameters: Parameters) -> dict[int, Array]:
        """Give the (draw, group, p) offsets of the true covariates, by grouping's number."""
        return {
            number: effect.by_group(parameters).covariates
            for number, effect in self._on_covariates.items()
        }

    def true_once(self, parameters: Parameters) -> Array:
        """Give the true values of the covariates that are measured once: (draw, group, once)."""
        assert self.groups is not None
        # The grouping of ``groups=`` is always number 0.
        means = self._on_covariates[0].by_group(parameters).covariates
        return (means + self.scaling.x_center)[..., list(self.groups.once)]

    def _group_values(
        self, groups: Grouping, parameters: Parameters, origin: np.ndarray
    ) -> dict[str, Array]:
        """Give each group's intercept (at x = ``origin``), slope and scatter, where they vary.

        Lines that share their intercept at x = 0 still differ at any other ``origin``.
        """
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
        """Give the quantities that a result reports of ``groups=``, by name.

        1. ``group_intercept``, ``group_slope`` and ``group_scatter``, for whichever vary.
        2. For free groups, ``intercept``, ``slope`` and ``scatter``: the averages of those over the
           groups.
        3. For pooled groups, ``intercept_spread`` and ``slope_spread``: the standard deviations
           between groups that ``group_cov`` implies.

        Intercepts are taken at x = ``origin``, which is zero by default.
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

    def correlations(self, group_cov: np.ndarray, r: int, origin: np.ndarray) -> np.ndarray:
        """Give the (draw, varying slope) correlations of response r's intercept with its slopes.

        They are between pooled groups, with the intercept taken at x = ``origin``.
        """
        assert self.groups is not None
        assert self._on_coefficients is not None
        to_height, to_slope = self._on_coefficients.design()
        to_intercept = (to_height + to_slope @ (origin - self.scaling.x_center))[:, [r]]
        to_slope = to_slope[:, r, list(self.groups.slopes)]
        cov = (to_intercept.T @ group_cov @ to_slope)[:, 0]
        return cov / (_spread(group_cov, to_intercept) * _spread(group_cov, to_slope))


def _spread(cov: Array, design: np.ndarray) -> Array:
    """Give sqrt(D' cov D), for a (draw, k, k) covariance and each D in a (k, ...) design."""
    products = outer(np.moveaxis(design, 0, -1))
    products = np.moveaxis(products, (-2, -1), (0, 1))  # (k, k, ...)
    new_axes = (None,) * (design.ndim - 1)
    return (cov[(..., *new_axes)] * products).sum(axis=(1, 2)) ** 0.5
