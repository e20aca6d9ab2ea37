"""What every likelihood shares: a point's density is a weighted sum of normal densities.

The terms of that sum run over the point's rows, over components (of the population, or the nodes of
a quadrature), and over kinds (the core, and any outliers). A subclass says what the terms are.
Arrays are in standard units and laid out as in ``gaussian``. Parameters have an axis of draws.
"""

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import places_among
from pymc_lrgs.likelihood.algebra import Parameters, backend, log_sum_exp, sum_runs
from pymc_lrgs.likelihood.gaussian import (
    Conditioned,
    condition,
    draw_normal,
    product,
    solve_seen,
    variables_first,
)
from pymc_lrgs.likelihood.orthant import log_likelihood_with_limits
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parts.effects.group_effects import Departures, GroupEffects
from pymc_lrgs.parts.effects.shared_effects import log_gains, shared_shifts
from pymc_lrgs.parts.errors.forms.scaled_normal import LOG_FACTORS
from pymc_lrgs.parts.errors.rows import ErrorMixture
from pymc_lrgs.parts.scatter.density import Scatter
from pymc_lrgs.spec import Spec

_LEAST_CHANCE = 1e-250  # one that is smaller must be summed in logarithms, which is slower


def after_zeros(a: Array, zeros: int, size: int) -> Array:
    """Put zeros before the ``size`` entries of the first axis, as covariates precede responses."""
    index = np.arange(-zeros, size)
    return a[index.clip(0)] * (index >= 0).reshape(-1, *[1] * (a.ndim - 1)) if zeros else a


class Terms(NamedTuple):
    """In each term, ``residual = loading @ (x - x_mean) + scatter + errors``, all normal.

    The true responses are ``y_mean + slope @ (x - x_mean) + scatter``.
    """

    log_weight: Array
    residual: Array
    error_cov: Array
    x_mean: Array = None
    y_mean: Array = None
    scatter_cov: Array = None  # of the responses, which are the last variables
    x_cov: Array = None  # None if the term fixes the true covariates
    loading: Array = None
    slope: Array = None
    unscored: np.ndarray | bool = False  # marks measurements that have no density of their own


class Truth(NamedTuple):
    """One draw of each point's true values, and of the term that it came from."""

    values: np.ndarray  # (draw, n, d), in the units of the fit
    measured: np.ndarray  # (draw, n, variable): likewise, with the measurement behind a first limit
    component: np.ndarray  # (draw, n)
    outlier: np.ndarray  # (draw, n)


class Marginal(ABC):
    """The likelihood of some points, before selection.

    The parameters ``measured`` and ``error_cov``, if present, replace those of the rows. The
    points have the shared errors and groups that they have ``among`` a spec, if one is given.
    """

    nodes_per_row = 1

    def __init__(
        self, mixture: ErrorMixture, scaling: Standardization, among: Spec | None = None
    ) -> None:
        self.mixture, self.scaling, self.shared = (
            mixture,
            scaling,
            among.effects.shared if among else None,
        )
        self.effects = GroupEffects(among, scaling) if among and among.effects.groupings else None
        # The rows may hold the responses alone.
        self.rows, self.columns = mixture.rows, slice(scaling.p - mixture.rows.p, None)
        self.further_limits = self.rows.further_limits[mixture.first[:-1]]

    @property
    def size(self) -> int:
        """The number of places at which one draw is evaluated, by which work is rationed."""
        return self.rows.n * self.nodes_per_row

    @abstractmethod
    def terms(self, parameters: Parameters) -> Terms: ...

    def by_row(self, by_point: Array) -> Array:
        """Repeat a (draw, n, ...) array for the rows of each point."""
        return by_point if self.mixture.plain else by_point[:, self.mixture.point]

    def departures(self, parameters: Parameters) -> Departures:
        """Say how each row's relation differs from the mean one."""
        if self.effects is None or (groups := self.effects.groups) is None:
            return Departures()
        return self.effects.departures(parameters).of(groups.codes[self.mixture.point])

    def group_means(self, parameters: Parameters) -> Array:
        """Give what groups add to the population's (draw, row, p) means, or None for nothing."""
        return self.effects and self.effects.covariate_shifts(parameters, self.mixture.point)

    def shared_shift(self, parameters: Parameters) -> Array:
        """Give the (draw, row, d) shifts that shared errors make, in the units of the fit."""
        assert self.shared is not None
        groupings = self.effects.groupings if self.effects else ()
        return self._for_rows(shared_shifts(self.shared, groupings, parameters))

    def log_gain(self, parameters: Parameters) -> Array:
        """Give the (draw, row, d) logarithms of the gains, or None if no error is relative."""
        if self.shared is None or self.shared.shares is None:
            return None
        return self._for_rows(log_gains(self.shared, parameters))

    def _for_rows(self, by_point: Array) -> Array:
        return (
            np.zeros((1, 1, len(self.scaling.scale))) if by_point is None else self.by_row(by_point)
        )

    def over_gain(self, values: Array, parameters: Parameters) -> Array:
        """Divide (draw, row, variable) values by their gains."""
        if (log_gain := self.log_gain(parameters)) is None:
            return values
        return values * backend(log_gain).exp(-log_gain[..., self.columns])

    def _rescaled(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Give what ``error_scale`` adds to the rows' log weights and values, and its factors.

        The first is (draw, row), and the others are (draw, row, variable).
        """
        d, log_weight, shift = len(self.rows.names), np.zeros((1, 1)), 0.0
        factor = (scale := parameters["error_scale"])[:, None, :d]
        xp, spacing = backend(scale), LOG_FACTORS[1] - LOG_FACTORS[0]
        for j, (changes, term) in self.mixture.by_scale.items():
            log_scale = xp.log(scale[:, j, None]).clip(LOG_FACTORS[0], LOG_FACTORS[-1])
            nearness = xp.maximum(1 - abs(log_scale - LOG_FACTORS) / spacing, 0.0)
            weight, centre, width = ((nearness @ each)[:, term] for each in changes)
            own, log_weight = np.eye(d)[j], log_weight + weight
            shift = shift + centre[..., None] * own
            factor = factor * (1 - own) + xp.exp(width)[..., None] * own
        return log_weight, shift, factor

    def values(self, parameters: Parameters) -> Array:
        """Give the rows' values less shared errors, with the measurements behind further limits."""
        rows, scale = self.rows, self.scaling.scale[self.columns]
        values = parameters.get("measured", rows.values[None])
        if self.mixture.by_scale:
            values = values + self._rescaled(parameters)[1]
        if rows.missing.any():
            values = backend(values).where(rows.missing, 0.0, values)
        values = (
            self.over_gain(values, parameters) - ~rows.missing * self.scaling.center[self.columns]
        )
        if self.shared:
            values = values - self.shared_shift(parameters)[..., self.columns]
        values = values / scale
        if self.further_limits.any():
            depths = self.by_row(parameters["limit_depth"][:, places_among(self.further_limits)])
            values = values - depths * rows.limits * rows.further_limits
        return variables_first(values[:, :, None, None], 1)

    def error_cov(self, parameters: Parameters) -> Array:
        """Give the rows' covariances, with any fitted factors and scatter of the covariates."""
        cov, d = parameters.get("error_cov", self.rows.cov[None]), len(self.rows.names)
        if "error_scale" in parameters:
            cov = cov * outer(self._rescaled(parameters)[2])
        if "x_scatter" in parameters:
            variances = (parameters["x_scatter"][..., None] ** 2 * np.eye(self.rows.p, d)).sum(
                axis=1
            )
            cov = cov + variances[:, None, None] * np.eye(d) * ~self.rows.missing[:, None]
        if self.log_gain(parameters) is not None:
            cov = cov * outer(self.over_gain(np.ones(d), parameters))
        return variables_first((cov / outer(self.scaling.scale[self.columns]))[:, :, None, None], 2)

    def standard_scatter(self, scatter: Scatter) -> tuple[Array, Array, Array]:
        """Put the kinds' log shares, means and covariances in standard units, variables first."""
        scale = self.scaling.y_scale
        parts = scatter.log_share, scatter.mean / scale, scatter.cov / outer(scale)
        log_share, mean, cov = (variables_first(part, k) for k, part in enumerate(parts))
        return log_share, mean, cov

    def _cov(self, terms: Terms) -> Array:
        """Add up the covariance of the residuals."""
        cov, p, m = terms.error_cov, self.scaling.p, self.rows.m
        if terms.scatter_cov is not None:
            half = after_zeros(terms.scatter_cov, self.rows.p, m)
            cov = cov + after_zeros(half.swapaxes(0, 1), self.rows.p, m)
        if terms.x_cov is not None:
            half = product(terms.loading, terms.x_cov, p)
            cov = cov + product(half, terms.loading.swapaxes(0, 1), p)
        return cov

    def _given_detections(self, terms: Terms, parameters: Parameters) -> tuple[Array, Conditioned]:
        """Condition each term on its row's detections, and give its log weight in table units."""
        rows, scored = self.rows, ~(self.rows.missing | terms.unscored)
        side = rows.limits * ~rows.further_limits * scored
        # Limits are probabilities, not densities, so they carry no unit.
        log_unit = (scored & rows.detected) @ np.log(self.scaling.scale[self.columns])
        given = condition(terms.residual, self._cov(terms), (scored & (side == 0)).T, side.T)
        log_weight = terms.log_weight + (self.mixture.log_weight - log_unit)
        if (log_gain := self.log_gain(parameters)) is not None:
            jacobian = (log_gain[..., self.columns] * (scored & rows.detected)).sum(axis=-1)
            log_weight = log_weight - jacobian[:, None, None]
        if self.mixture.by_scale:
            log_weight = log_weight + self._rescaled(parameters)[0][:, None, None]
        return log_weight, given

    def log_terms(self, parameters: Parameters) -> Array:
        """Give each term's part in its point's likelihood, as (draw, component, kind, row)."""
        log_weight, given = self._given_detections(self.terms(parameters), parameters)
        return log_weight + given.log_likelihood

    def _totals(self, log_terms: Array) -> Array:
        return sum_runs(log_sum_exp(log_sum_exp(log_terms, 2), 1), self.mixture.first, log=True)

    def _normalised(self, log_terms: Array) -> Array:
        totals = self.by_row(self._totals(log_terms))
        return backend(log_terms).exp(log_terms - totals[:, None, None])

    def log_likelihood(self, parameters: Parameters) -> Array:
        """Give each point's log likelihood, as (draw, n)."""
        return self._totals(self.log_terms(parameters))

    def over_all_limits(
        self, parameters: Parameters, log_factor: np.ndarray | None = None
    ) -> np.ndarray:
        """Give `log_likelihood` with the depths beyond further limits integrated out, in NumPy.

        ``log_factor`` (draw, n, component) changes the components' weights for each point.
        """
        depths = {"limit_depth": np.zeros((1, self.further_limits.sum()))}
        rows, terms = self.rows, self.terms({**parameters, **depths})
        log_weight, given = self._given_detections(terms, parameters)
        found = given.log_likelihood
        if len(several := np.flatnonzero(rows.further_limits.any(axis=1))):
            found, cov, d = found.copy(), self._cov(terms), len(rows.names)
            residual = np.broadcast_to(terms.residual, (d, *found.shape))
            cov = np.broadcast_to(cov, (d, d, *found.shape))
            states = np.hstack([rows.detected & ~np.asarray(terms.unscored), rows.limits])[several]
            for state in np.unique(states, axis=0):
                own = several[(states == state).all(axis=1)]
                parts = residual[..., own], cov[..., own], state[:d] == 1, state[d:]
                found[..., own] = log_likelihood_with_limits(*parts)
        if log_factor is not None:
            found = found + variables_first(self.by_row(log_factor)[..., None], 0)
        return self._totals(log_weight + found)

    def probabilities(self, parameters: Parameters) -> Array:
        """Give each term's posterior probability among those of its point."""
        return self._normalised(self.log_terms(parameters))

    def by_point(self, by_term: Array) -> Array:
        """Add up a (draw, component, kind, row) array over each point's terms."""
        return sum_runs(by_term.sum(axis=(1, 2)), self.mixture.first)

    def quadrature_errors(self, parameters: Parameters) -> Array:
        """Estimate the relative error of each point's likelihood, or give None if it is exact."""
        return None

    def tails(self, parameters: Parameters) -> np.ndarray:
        """Compare each point's limit with the measurement that its detections predict.

        The result is (3, draw, n): the log chances of passing and of failing the limit, and a
        typical variance of that measurement in standard units.
        """
        log_weight, given = self._given_detections(self.terms(parameters), parameters)
        log_terms = log_weight + given.log_density + 0 * given.margin
        weight, smaller = self._normalised(log_terms), special.ndtr(-abs(given.sigmas))
        passing = np.where(given.margin < 0, smaller, 1 - smaller)
        failing = np.where(given.margin < 0, 1 - smaller, smaller)
        chances = np.array([self.by_point(weight * each) for each in (passing, failing)])
        if chances.min() > _LEAST_CHANCE:
            logs = np.log(chances)
        else:
            sides = (log_terms + special.log_ndtr(sign * given.sigmas) for sign in (1, -1))
            logs = np.array([self._totals(each) for each in sides]) - self._totals(log_terms)
        return np.array([*logs, self._typical_variance(weight, given)])

    def _typical_variance(self, weight: np.ndarray, given: Conditioned) -> np.ndarray:
        # To average precisions keeps wide outliers from setting it.
        return 1 / self.by_point(weight / given.variance)

    def _choose_terms(self, rng: np.random.Generator, log_terms: np.ndarray) -> list[np.ndarray]:
        """Draw one term for each point, as (draw, n) indices into the four axes."""
        chance = self._normalised(log_terms).transpose(0, 3, 1, 2)
        count, cells, first = len(chance), chance[0, 0].size, self.mixture.first
        # Each point's terms are consecutive and add up to 1, so one cumulative sum serves for all.
        targets = np.arange(len(first) - 1) + rng.random((count, len(first) - 1))
        chosen = np.array(list(map(np.searchsorted, chance.reshape(count, -1).cumsum(1), targets)))
        chosen = chosen.clip(cells * first[:-1], cells * first[1:] - 1)
        row, component, kind = np.unravel_index(chosen, chance.shape[1:])
        return [np.arange(count)[:, None], component, kind, row]

    def draw_truth(self, rng: np.random.Generator, parameters: Parameters) -> Truth:
        """Draw each point's true values given its measurements, once for each draw.

        Within the chosen term, a draw from the prior is moved by the regression of the true values
        on what it leaves of the residuals (Matheron's rule), which allows exact values.
        """
        terms, count = self.terms(parameters), max(map(len, parameters.values()))
        log_weight, given = self._given_detections(terms, parameters)
        log_terms = log_weight + given.log_likelihood + np.zeros((count, 1, 1, 1))
        chosen = self._choose_terms(rng, log_terms)
        row, shape, k = chosen[3], chosen[3].shape, self.rows.p

        @cache
        def flat_index(sizes: tuple[int, ...]) -> np.ndarray:
            return np.ravel_multi_index(chosen, sizes, mode="clip")

        def pick(a: Array) -> np.ndarray:
            """Take each point's term. Its variables come last, but stay outermost in memory."""
            flat = a.reshape(*a.shape[:-4], math.prod(a.shape[-4:]))
            return np.moveaxis(flat.take(flat_index(a.shape[-4:]), axis=-1), (-2, -1), (0, 1))

        beyond = np.zeros(1)
        if given.limited.any():
            sigmas, sigma = pick(given.sigmas), np.sqrt(pick(given.variance))
            quantile = special.ndtri_exp(special.log_ndtr(sigmas) - rng.exponential(size=shape))
            side = self.rows.limits * ~self.rows.further_limits
            beyond = side[row] * (sigma * (sigmas - quantile))[..., None]
        own = Terms._make(each if np.ndim(each) < 4 else pick(each) for each in terms)
        left = own.residual - beyond - draw_normal(rng, own.error_cov, shape)
        if own.scatter_cov is not None:
            left[..., k:] -= (scatter := draw_normal(rng, own.scatter_cov, shape))
        if own.x_cov is not None:
            left -= _times(own.loading, deviation := draw_normal(rng, own.x_cov, shape))
        pull = solve_seen(
            pick(self._cov(terms)), left, ~self.rows.missing.T[:, row].transpose(1, 2, 0)
        )
        x, y = own.x_mean, own.y_mean
        if own.scatter_cov is not None:
            y = y + scatter + _times(own.scatter_cov, pull[..., k:])
        if own.x_cov is not None:
            deviation += _times(own.x_cov, _times(own.loading.swapaxes(-1, -2), pull))
            x, y = x + deviation, y + _times(own.slope, deviation)
        center, scale = self.scaling.center, self.scaling.scale
        measured = self.rows.values[row] - beyond * scale[self.columns]
        return Truth(center + scale * np.dstack([x, y]), measured, chosen[1], chosen[2] == 1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> Array:
    return sum(matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1]))
