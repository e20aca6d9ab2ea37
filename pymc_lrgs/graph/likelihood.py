"""The likelihood of each point, with its true values integrated out.

Arrays here have variables first and (group, point) last, and are in standard units. A group is
a component of the population, split in two when there are outliers.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from ..data.columns import refuse_rows
from ..data.sample import Sample
from ..data.units import Units
from ..kernels.populations.base import Population
from ..parameters import Values
from ..priors import OUTLIER_CORE_SHARE
from .algebra import Parents, Tensor, log_normal_cdf, log_sum_exp, outer, scatter_cov_from
from .edits import REBUILD, check_finite_likelihood, check_values, edited_sample
from .predictive import draw_measurements
from .term import Law
from .vector_laws import LOG_2_PI, draw_normal_rows


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnMeasurements(Law):
    sample: Sample
    units: Units

    rigid: bool = False  # more than the likelihood was built from the measurements

    def check(self, known: Values) -> None:
        self.sample_with(known)

    def sample_with(self, known: Values) -> Sample:
        """Checked, with any edits among these fixed values."""
        check_values(known)
        sample = edited_sample(self.sample, known, self.rigid)
        if "population_cov" not in self.parents and sample.cov is not self.sample.cov:
            exact = (sample.errors == 0) & (self.sample.errors > 0)
            refuse_rows(exact[:, : sample.p], "error_cov", "a covariate becomes exact", REBUILD)
        check_finite_likelihood(sample, self.units, known)
        return sample

    @cached_property
    def first_limits(self) -> np.ndarray:
        return (self.sample.limits * ~self.sample.further_limits).T.astype(float)

    def standard_values(self, value: Tensor, parents: Parents) -> Tensor:
        """(d, 1, n), with each further limit replaced by the measurement behind it."""
        sample, further = self.sample, self.sample.further_limits
        z = (value - self.units.center) / self.units.scale
        if sample.missing.any():
            z = pt.switch(sample.missing, 0.0, z)
        if further.any():
            index = (further.cumsum().reshape(further.shape) - 1).clip(0)
            z = z - parents["limit_depth"][index] * (sample.limits * further)
        return z.T[:, None, :]

    def standard_errors(self, parents: Parents) -> Tensor:
        if "error_cov" not in parents:
            return np.zeros((1, 1, 1, 1))
        return (parents["error_cov"] / outer(self.units.scale)).transpose(1, 2, 0)[:, :, None, :]

    def normal_logp(
        self, residual: Tensor, cov: Tensor, unseen: np.ndarray, skip: int = 0
    ) -> Tensor:
        """(group, point) log densities of the variables from ``skip`` on.

        The first limit of a point is integrated out, as one more row that is conditioned on the
        others. ``unseen`` (point, variable) marks what else is left out.
        """
        side = (self.first_limits * ~unseen.T)[skip:]
        seen = (~unseen.T[skip:] & (side == 0)).astype(float)
        limited = abs(side).sum(axis=0)
        if limited.any():
            row = (cov * side[:, None, None, :]).sum(axis=0)
            margin = (residual * side[:, None, :]).sum(axis=0)
            margin_variance = (row * side[:, None, :]).sum(axis=0) + (1 - limited)
        twice = 0.0
        for j, weight in enumerate(seen):
            pivot, deviation = cov[0, 0], residual[0]
            if weight.all():
                inverse = 1 / pivot
            else:
                pivot = pivot * weight + (1 - weight)
                inverse = weight / pivot
            twice = twice + deviation * deviation * inverse + pt.log(pivot)
            if limited.any():
                margin = margin - row[0] * inverse * deviation
                margin_variance = margin_variance - row[0] * inverse * row[0]
            if j + 1 < len(seen):
                column = cov[1:, 0]
                gain = column * inverse
                row = row[1:] - gain * row[0] if limited.any() else None
                residual, cov = (
                    residual[1:] - gain * deviation,
                    cov[1:, 1:] - gain[:, None] * column,
                )
        # Limits are probabilities, not densities, so they carry no unit.
        log_units = np.log(self.units.scale) @ (~unseen & (self.sample.limits == 0)).T
        log_units -= np.log(self.units.scale[:skip]).sum()
        logp = -(twice + LOG_2_PI * seen.sum(axis=0)) / 2 - log_units
        if limited.any():
            logp = logp + limited * log_normal_cdf(margin / pt.sqrt(margin_variance))
        return logp

    def depth_correction(self, parents: Parents) -> Tensor:
        """Cancels the Exponential(1) prior of ``limit_depth``, point by point."""
        if "limit_depth" not in parents:
            return 0.0
        points = np.nonzero(self.sample.further_limits)[0]
        return pt.zeros(self.sample.n)[points].inc(parents["limit_depth"])


@dataclass(frozen=True, eq=False, kw_only=True)
class Marginal(_OnMeasurements):
    """Under a flat population it is the density of y given x, and otherwise of both."""

    label = "MarginalNormal"
    n_components: int
    sampler: type[Population]  # the Gibbs updates of the population
    modes: tuple[Parents, ...] = ()  # where else chains might begin, if there are outliers

    def _relation(self, parents: Parents) -> tuple[Tensor, Tensor, Tensor]:
        """The map from covariates to all variables, its offset, and the scatter in each width."""
        p, m, units = self.sample.p, self.sample.m, self.units
        if not m:
            return np.eye(p), np.zeros(p), np.zeros((p, p, 1))
        level = parents.get("intercept", 0.0) - units.y_center
        lift = np.zeros((m, 0))
        if p:
            level = level + (parents["slope"] * units.x_center).sum(axis=-1)
            lift = pt.concatenate([np.eye(p), parents["slope"] / units.slope_scale])
        scatter = scatter_cov_from(parents, m) / outer(units.y_scale)
        scatter = pt.zeros((p + m, p + m))[p:, p:].set(scatter)[:, :, None]
        if "outlier_scale" in parents:
            floor = pt.zeros(p + m)[p:].set(parents["outlier_floor"] / units.y_scale) ** 2
            scatter = scatter + (floor * np.eye(p + m))[:, :, None] * np.array(
                [0.0, 1 / OUTLIER_CORE_SHARE]
            )
            scatter = scatter * pt.stack([1.0, OUTLIER_CORE_SHARE * parents["outlier_scale"] ** 2])
        return lift, pt.zeros(p + m)[p:].set(level / units.y_scale), scatter

    def groups(self, parents: Parents) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights (G, 1), means (d, G, 1 or n) and covariances (d, d, G, 1) of the truth."""
        units, (lift, level, scatter) = self.units, self._relation(parents)
        mean, cov = pt.as_tensor(level)[:, None, None], pt.as_tensor(scatter)[:, :, None, :]
        log_weight, count = pt.zeros((1, 1)), 1
        if "x_true" in parents:
            x = (parents["x_true"] - units.x_center) / units.x_scale
            mean = mean + (lift[:, None, :] * x).sum(axis=-1)[:, None, :]
        elif "population_mean" in parents:
            count = self.n_components
            x = (parents["population_mean"] - units.x_center) / units.x_scale
            mean = mean + (lift[:, None, :] * x).sum(axis=-1)[:, :, None]
        if "population_weight" in parents:
            log_weight = pt.log(parents["population_weight"])[:, None]
        if "population_cov" in parents:
            spread = parents["population_cov"] / outer(units.x_scale)
            half = (lift[:, None, None, :] * spread).sum(axis=-1)
            cov = cov + (half[:, None] * lift[:, None, :]).sum(axis=-1)[..., None]
        # So far the last two axes of cov and log_weight are component and width.
        if "outlier_fraction" not in parents:
            return log_weight, mean, cov
        fraction = parents["outlier_fraction"]
        log_weight = (log_weight + pt.log(pt.stack([1 - fraction, fraction]))).reshape((-1, 1))
        d = len(units.scale)
        cov = pt.broadcast_to(cov, (d, d, count, 2)).reshape((d, d, 2 * count, 1))
        offset = pt.zeros(d)[units.p :].set(parents["outlier_offset"] / units.y_scale)
        component, wide = np.divmod(np.arange(2 * count), 2)
        return log_weight, mean[:, component] + offset[:, None, None] * wide[:, None], cov

    def joint_with_groups(self, value: Tensor, parents: Parents) -> Tensor:
        """(group, point) log densities, weights included."""
        log_weight, mean, cov = self.groups(parents)
        residual = self.standard_values(value, parents) - mean
        cov, p = cov + self.standard_errors(parents), self.sample.p
        if not (self.sampler.flat and p):
            return log_weight + self.normal_logp(residual, cov, self.sample.missing)
        across = pt.concatenate([-self._relation(parents)[0][p:], np.eye(self.sample.m)], axis=1)
        residual = (across[:, :, None, None] * residual).sum(axis=1)
        half = (across[:, :, None, None, None] * cov).sum(axis=1)
        cov = (half[:, None] * across[:, :, None, None]).sum(axis=2)
        return log_weight + self.normal_logp(residual, cov, self.sample.missing, skip=p)

    def _log_selection(self, value: Tensor, parents: Parents) -> Tensor:
        """The chance of selection at the given covariates, over that at the whole measurement."""
        cut, units = self.sample.cut, self.units
        assert cut is not None
        sample, (log_weight, mean, cov) = self.sample, self.groups(parents)
        j, cov = sample.p + cut.response, cov + self.standard_errors(parents)
        index = np.array([*cut.given, j])
        known = np.nan_to_num(np.column_stack([sample.values[:, index[:-1]], cut.limit]))
        known = (known - units.center[index]) / units.scale[index]
        residual, cov = known.T[:, None, :] - mean[index], cov[index][:, index]
        for seen in 1.0 * ~sample.missing[:, index[:-1]].T:
            pivot = cov[0, 0] * seen + (1 - seen)
            log_weight = log_weight - (seen * residual[0] ** 2 / pivot + pt.log(pivot)) / 2
            gain = cov[1:, 0] * (seen / pivot)
            residual = residual[1:] - gain * residual[0]
            cov = cov[1:, 1:] - gain[:, None] * cov[1:, 0]
        margin = -cut.side * residual[0] / pt.sqrt(cov[0, 0] + (cut.width / units.scale[j]) ** 2)
        chance = log_sum_exp(log_weight + log_normal_cdf(margin))
        chance = chance - log_sum_exp(log_weight) if cut.given else chance
        if not (soft := cut.width > 0).any():
            return chance
        excess = cut.side * (value[:, j] - cut.limit) / np.where(soft, cut.width, 1.0)
        return chance - soft * log_normal_cdf(excess)

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        logp = log_sum_exp(self.joint_with_groups(value, parents)) + self.depth_correction(parents)
        return logp if self.sample.cut is None else logp - self._log_selection(value, parents)

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return draw_measurements(rng, self.sample, parents)


class GivenTruth(_OnMeasurements):
    """The measurements given explicit true values. An exact one fixes those, and scores zero."""

    label = "MvNormal"

    def _truth(self, parents: Parents, xp: ModuleType) -> Tensor:
        y = parents["y_true"].reshape((self.sample.n, self.sample.m))
        return xp.concatenate([parents["x_true"], y], axis=1)

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        truth = ((self._truth(parents, pt) - self.units.center) / self.units.scale).T[:, None, :]
        residual = self.standard_values(value, parents) - truth
        logp = self.normal_logp(residual, self.standard_errors(parents), self.sample.errors == 0)
        return logp[0] + self.depth_correction(parents)

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return self._truth(parents, np) + draw_normal_rows(rng, parents["error_cov"], self.sample.n)
