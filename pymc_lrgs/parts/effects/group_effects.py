"""What each group's standard normal effects do to its relation and its covariates.

For point i in group g, the true covariates are the group's mean plus a draw from the population,
and the true responses scatter about the group's own relation. Pooled groups' coefficients are
normal about the mean relation, with covariance ``group_cov``, and the means are normal with
covariance ``group_mean_cov``. Both are in standard units, with heights taken at the data's centre.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.likelihood.algebra import Parameters, backend, times_cholesky
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parts.effects.grouping import Grouping, effect_places
from pymc_lrgs.parts.scatter.density import scatter_cov_from, scatter_of
from pymc_lrgs.priors import FREE_LOG_SCATTER, NORMAL_WIDTH
from pymc_lrgs.spec import Spec


class Departures(NamedTuple):
    """How relations differ from the mean one. Axes begin (draw, group), or else (draw, row)."""

    height: Array = None  # (..., m): of the mean responses, at the covariates' centre
    slope: Array = None  # (..., m, p)
    scatter: Array = None  # (..., m): a factor

    def of(self, groups: np.ndarray) -> "Departures":
        """Repeat them for rows that are in these groups."""
        return Departures._make(None if each is None else each[:, groups] for each in self)

    def offset_at(self, x: Array) -> Array:
        """Give the departure of the mean responses, at covariates that are less their centre."""
        height = 0.0 if self.height is None else self.height
        return height if self.slope is None else height + (self.slope * x[..., None, :]).sum(-1)


def _spread_over(values: Array, places: np.ndarray) -> Array:
    """Multiply (..., k) values by a constant (k, ...) array, and sum over k."""
    return (values[(..., *[None] * (places.ndim - 1))] * places).sum(axis=-places.ndim)


class GroupEffects:
    """Its methods take parameters with a leading axis of draws, and give the units of the fit."""

    def __init__(self, spec: Spec, scaling: Standardization) -> None:
        self.groupings, self.groups, self.scaling = (
            spec.effects.groupings,
            spec.effects.groups,
            scaling,
        )
        # For each grouping, where its effects on coefficients, scatters and covariates are.
        self._places = [
            np.split(places, np.cumsum(each.parts)[:-1], axis=1)
            for each, places in zip(self.groupings, effect_places(self.groupings), strict=True)
        ]

    def _directions(self, groups: Grouping) -> tuple[np.ndarray, np.ndarray]:
        """Give what a unit of each varying coefficient adds to the heights and to the slopes."""
        scaling, (m, p) = self.scaling, self.scaling.slope_scale.shape
        chosen = np.zeros((len(groups.coefficients), m, 1 + p))
        for k, (r, term) in enumerate(groups.coefficients):
            chosen[k, r, term] = 1.0
        slope = chosen[..., 1:] * scaling.slope_scale
        if groups.intercept_varies:
            return chosen[..., 0] * scaling.y_scale, slope
        return slope @ scaling.x_center, slope  # the lines meet at x = 0

    def _mean_line(self, parameters: Parameters) -> tuple[Array, Array]:
        m, p = self.scaling.slope_scale.shape
        intercept = parameters.get("intercept", np.zeros((1, m)))
        return intercept[:, None], parameters.get("slope", np.zeros((1, m, p)))[:, None]

    def _coefficients(self, groups: Grouping, parameters: Parameters) -> tuple[Array, Array]:
        z, scaling = parameters["group_effect"][:, self._places[0][0]], self.scaling
        if groups.pooled:
            standard = times_cholesky(parameters["group_cov"][:, None], z, groups.parts[0])
        else:
            standard = NORMAL_WIDTH * z
        height, slope = (_spread_over(standard, each) for each in self._directions(groups))
        if not groups.pooled:
            # Free values stand alone, whichever line they are then set against.
            intercept, mean_slope = self._mean_line(parameters)
            height = height + scaling.y_center - intercept - (mean_slope * scaling.x_center).sum(-1)
            slope = slope - mean_slope
        return height, slope if groups.slopes else None

    def _scatter_factor(self, groups: Grouping, parameters: Parameters) -> Array:
        z = parameters["group_effect"][:, self._places[0][1]]
        if groups.pooled:
            spread = parameters["scatter_spread"][:, None]
            return backend(z, spread).exp(spread * z - spread**2 / 2)  # whose mean is 1
        m, (centre, width) = len(groups.scatters), FREE_LOG_SCATTER
        own = self.scaling.y_scale * backend(z).exp(centre + width * z)
        return own / scatter_of(scatter_cov_from(parameters, m), m)[:, None]

    def departures(self, parameters: Parameters) -> Departures:
        """Say how each group's relation differs from the mean relation among the parameters."""
        if (groups := self.groups) is None:
            return Departures()
        found = Departures()
        if groups.coefficients:
            found = Departures(*self._coefficients(groups, parameters))
        if groups.scatters:
            found = found._replace(scatter=self._scatter_factor(groups, parameters))
        return found

    def covariate_means(self, parameters: Parameters) -> dict[int, Array]:
        """Give each grouping's (draw, group, p) means of the true covariates, by its place.

        They add to the population's. One that is measured once is its true value less the centre.
        """
        found: dict[int, Array] = {}
        for place, grouping in enumerate(self.groupings):
            if not (size := grouping.parts[2]):
                continue
            z = parameters["group_effect"][:, self._places[place][2]]
            cov = parameters["group_mean_cov"][:, len(found), None, :size, :size]
            unit = np.diag(self.scaling.x_scale)
            own = _spread_over(
                times_cholesky(cov, z, size), unit[[*grouping.means, *grouping.once]]
            )
            if grouping.once:
                mean = _spread_over(parameters["group_once_mean"], unit[list(grouping.once)])
                own = own + mean[:, None]
            found[place] = own
        return found

    def covariate_shifts(self, parameters: Parameters, points: np.ndarray) -> Array:
        """Add up those means for these points, as (draw, point, p). Give None if there are none."""
        means = self.covariate_means(parameters)
        each = [own[:, self.groupings[place].codes[points]] for place, own in means.items()]
        return sum(each[1:], start=each[0]) if each else None

    def true_once(self, parameters: Parameters) -> Array:
        """Give the true values of the covariates that are measured once, as (draw, group, k)."""
        assert self.groups is not None
        return (self.covariate_means(parameters)[0] + self.scaling.x_center)[
            ..., list(self.groups.once)
        ]

    def reported(
        self, parameters: Parameters, origin: np.ndarray | None = None
    ) -> dict[str, Array]:
        """Give each group's own values and their spreads, or for free groups their plain means.

        Intercepts are taken where the covariates are ``origin``, which is zero by default.
        """
        if (groups := self.groups) is None:
            return {}
        origin = 0 * self.scaling.x_center if origin is None else origin
        own, found, step = self.departures(parameters), {}, origin - self.scaling.x_center
        intercept, slope = self._mean_line(parameters)
        if own.height is not None and (groups.intercept_varies or origin.any()):
            found["intercept"] = intercept + (slope * origin).sum(-1) + own.offset_at(step)
        if own.slope is not None:
            found["slope"] = slope + own.slope
        if own.scatter is not None:
            m = len(groups.scatters)
            found["scatter"] = scatter_of(scatter_cov_from(parameters, m), m)[:, None] * own.scatter
        reported = {f"group_{name}": values for name, values in found.items()}
        if not groups.pooled:
            return reported | {name: values.mean(axis=1) for name, values in found.items()}
        heights, slopes = self._directions(groups)
        for name, loading in (("intercept", heights + slopes @ step), ("slope", slopes)):
            if name in found:
                pairs = np.moveaxis(outer(np.moveaxis(loading, 0, -1)), (-2, -1), (0, 1))
                cov = parameters["group_cov"][(..., *[None] * (loading.ndim - 1))]
                reported[f"{name}_spread"] = (cov * pairs).sum(axis=(1, 2)) ** 0.5
        return reported
