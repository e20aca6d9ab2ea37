"""The likelihood of each point, with its true values integrated out.

Arrays are laid out as in ``measurements``. A group is a component of the population, split in two
when there are outliers.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from ..likelihood.algebra import Parents, Tensor, log_normal_cdf, log_sum_exp, scatter_cov_from
from ..likelihood.errors.mixture import selection_options
from ..likelihood.simulate import add_errors, draw_measurements
from ..matrices import outer
from ..priors import OUTLIER_CORE_SHARE
from .distributions.measurements import OnMeasurements, rows_logp, sum_runs


@dataclass(frozen=True, eq=False, kw_only=True)
class Marginal(OnMeasurements):
    """Under a flat population it is the density of y given x, and otherwise of both."""

    label = "MarginalNormal"
    n_components: int
    sampler: str  # the Gibbs updates of the population
    modes: tuple[Parents, ...] = ()  # where else chains might begin, if there are outliers

    def _relation(self, parents: Parents) -> tuple[Tensor, Tensor, Tensor]:
        """The map from covariates to all variables, its offset, and the scatter in each width."""
        p, m, scaling = self.dataset.p, self.dataset.m, self.scaling
        if not m:
            return np.eye(p), np.zeros(p), np.zeros((p, p, 1))
        level = parents.get("intercept", 0.0) - scaling.y_center
        lift = np.zeros((m, 0))
        if p:
            level = level + (parents["slope"] * scaling.x_center).sum(axis=-1)
            lift = pt.concatenate([np.eye(p), parents["slope"] / scaling.slope_scale])
        scatter = scatter_cov_from(parents, m) / outer(scaling.y_scale)
        scatter = pt.zeros((p + m, p + m))[p:, p:].set(scatter)[:, :, None]
        if "outlier_scale" in parents:
            floor = pt.zeros(p + m)[p:].set(parents["outlier_floor"] / scaling.y_scale) ** 2
            only_wide = np.array([0.0, 1 / OUTLIER_CORE_SHARE])
            scatter = scatter + (floor * np.eye(p + m))[:, :, None] * only_wide
            scatter = scatter * pt.stack([1.0, OUTLIER_CORE_SHARE * parents["outlier_scale"] ** 2])
        return lift, pt.zeros(p + m)[p:].set(level / scaling.y_scale), scatter

    def groups(self, parents: Parents) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights (G, 1), means (d, G, 1 or n) and covariances (d, d, G, 1) of the truth."""
        scaling, (lift, level, scatter) = self.scaling, self._relation(parents)
        mean, cov = pt.as_tensor(level)[:, None, None], pt.as_tensor(scatter)[:, :, None, :]
        log_weight, count = pt.zeros((1, 1)), 1
        if "x_true" in parents:
            x = (parents["x_true"] - scaling.x_center) / scaling.x_scale
            mean = mean + (lift[:, None, :] * x).sum(axis=-1)[:, None, :]
        elif "population_mean" in parents:
            count = self.n_components
            x = (parents["population_mean"] - scaling.x_center) / scaling.x_scale
            mean = mean + (lift[:, None, :] * x).sum(axis=-1)[:, :, None]
        if "population_weight" in parents:
            log_weight = pt.log(parents["population_weight"])[:, None]
        if "population_cov" in parents:
            spread = parents["population_cov"] / outer(scaling.x_scale)
            half = (lift[:, None, None, :] * spread).sum(axis=-1)
            cov = cov + (half[:, None] * lift[:, None, :]).sum(axis=-1)[..., None]
        # So far the last two axes of cov and log_weight are component and width.
        if "outlier_fraction" not in parents:
            return log_weight, mean, cov
        fraction = parents["outlier_fraction"]
        log_weight = (log_weight + pt.log(pt.stack([1 - fraction, fraction]))).reshape((-1, 1))
        d = len(scaling.scale)
        cov = pt.broadcast_to(cov, (d, d, count, 2)).reshape((d, d, 2 * count, 1))
        offset = pt.zeros(d)[scaling.p :].set(parents["outlier_offset"] / scaling.y_scale)
        component, wide = np.divmod(np.arange(2 * count), 2)
        return log_weight, mean[:, component] + offset[:, None, None] * wide[:, None], cov

    def _joint_by_row(self, value: Tensor, parents: Parents) -> Tensor:
        """(group, row) log densities, with the groups' weights."""
        log_weight, mean, cov = self.groups(parents)
        residual = self.standard_values(value, parents) - (
            self.by_row(mean) if "x_true" in parents else mean
        )
        cov, p, rows = cov + self.standard_errors(parents), self.dataset.p, self.options.rows
        columns = np.arange(p * (self.sampler == "flat"), p + self.dataset.m)
        if (self.sampler == "flat") and p:
            across = pt.concatenate([-self._relation(parents)[0][p:], np.eye(rows.m)], axis=1)
            residual = (across[:, :, None, None] * residual).sum(axis=1)
            half = (across[:, :, None, None, None] * cov).sum(axis=1)
            cov = (half[:, None] * across[:, :, None, None]).sum(axis=2)
        return log_weight + rows_logp(
            residual, cov, rows, self.scaling.scale, ~rows.missing, columns
        )

    def group_shares(self, value: Tensor, parents: Parents) -> Tensor:
        """Each point's chance of being in each group, as (component, width, point)."""
        joint = self.by_point(self._joint_by_row(value, parents))
        return pt.special.softmax(joint, axis=0).reshape((self.n_components, -1, joint.shape[-1]))

    def _log_selection(self, parents: Parents) -> Tensor:
        """The chance of selection at the given covariates."""
        dataset, cut, scaling = self.dataset, self.dataset.cut, self.scaling
        assert cut is not None
        options, index = selection_options(dataset), np.array([*cut.given, cut.variable])
        (log_weight, mean, cov), rows = self.groups(parents), options.rows
        if dataset.raw:
            cov, blur = cov + (rows.cov / outer(scaling.scale)).transpose(1, 2, 0)[:, :, None], 0.0
        else:
            cov = cov + self.standard_errors(parents)
            blur = (cut.width / scaling.scale[index[-1]]) ** 2
        known = np.nan_to_num((rows.values - scaling.center) / scaling.scale)[:, index]
        residual, cov = known.T[:, None, :] - mean[index], cov[index][:, index]
        for seen in 1.0 * rows.detected[:, index[:-1]].T:
            pivot = cov[0, 0] * seen + (1 - seen)
            log_weight = log_weight - (seen * residual[0] ** 2 / pivot + pt.log(pivot)) / 2
            gain = cov[1:, 0] * (seen / pivot)
            residual = residual[1:] - gain * residual[0]
            cov = cov[1:, 1:] - gain[:, None] * cov[1:, 0]
        margin = -cut.side * residual[0] / pt.sqrt(cov[0, 0] + blur)
        chance = log_sum_exp(log_weight + log_normal_cdf(margin))
        chance = chance - log_sum_exp(log_weight) if cut.given else chance
        return sum_runs(chance, options.first, options.log_weight)

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        logp = self.by_point(log_sum_exp(self._joint_by_row(value, parents)))
        logp = logp + self.depth_correction(parents)
        if self.dataset.cut is None:
            return logp
        return logp + self.log_passing(value) - self._log_selection(parents)

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return draw_measurements(rng, self.dataset, parents)


class GivenTruth(OnMeasurements):
    """The measurements given explicit true values. An exact one fixes those, and scores zero."""

    label = "MvNormal"

    def _truth(self, parents: Parents, xp: ModuleType) -> Tensor:
        y = parents["y_true"].reshape((self.dataset.n, self.dataset.m))
        return xp.concatenate([parents["x_true"], y], axis=1)

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        scaling, rows = self.scaling, self.options.rows
        truth = self.by_row(((self._truth(parents, pt) - scaling.center) / scaling.scale).T)
        residual = self.standard_values(value, parents) - truth[:, None]
        cov = self.standard_errors(parents)
        logp = rows_logp(
            residual, cov, rows, scaling.scale, rows.errors > 0, np.arange(len(scaling.scale))
        )
        return self.by_point(logp[0]) + self.depth_correction(parents)

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return add_errors(rng, self.dataset, self._truth(parents, np), parents)
