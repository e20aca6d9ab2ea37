"""What every likelihood shares: the density of measurements with errors, gaps and limits.

Arrays here have variables first and (group, row) last, and are in standard units. A point has one
row, or one for each of its options if its errors are not normal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from ...data.dataset import Dataset, places_among
from ...data.reader import refuse_rows
from ...data.standardization import Standardization
from ...likelihood.algebra import Parents, Tensor, log_normal_cdf
from ...likelihood.errors.mixture import ErrorMixture, error_mixture_of, padded
from ...likelihood.relations.nodes import NEVER
from ...matrices import outer
from ...parameters import Values
from ..edits import REBUILD, check_finite_likelihood, check_values, edited_dataset
from .base import Distribution
from .vectors import LOG_2_PI


def sum_runs(logs: Tensor, first: np.ndarray, log_weight: np.ndarray) -> Tensor:
    """The log of weighted sums over runs of the last axis, which begin at ``first``."""
    if len(log_weight) == len(first) - 1:
        return logs + log_weight if log_weight.any() else logs
    index, real = padded(first)
    return pt.logsumexp(logs[..., index] + np.where(real, log_weight[index], NEVER), axis=-2)


def normal_logp(residual: Tensor, cov: Tensor, seen: np.ndarray, side: np.ndarray) -> Tensor:
    """(group, row) log densities of what is ``seen``, (variable, row).

    A row may have one limit, marked in ``side``. It is integrated out, as one more variable that
    is conditioned on the others.
    """
    limited = abs(side).sum(axis=0)
    if limited.any():
        row = (cov * side[:, None, None, :]).sum(axis=0)
        margin = (residual * side[:, None, :]).sum(axis=0)
        margin_variance = (row * side[:, None, :]).sum(axis=0) + (1 - limited)
    twice = 0.0
    for j, weight in enumerate(1.0 * seen):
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
            residual, cov = residual[1:] - gain * deviation, cov[1:, 1:] - gain[:, None] * column
    logp = -(twice + LOG_2_PI * seen.sum(axis=0)) / 2
    if limited.any():
        logp = logp + limited * log_normal_cdf(margin / pt.sqrt(margin_variance))
    return logp


def rows_logp(
    residual: Tensor,
    cov: Tensor,
    rows: Dataset,
    scale: np.ndarray,
    scored: np.ndarray,
    columns: np.ndarray,
) -> Tensor:
    """In the user's units. The arrays hold ``columns``, of which those ``scored`` count."""
    side = (rows.limits * ~rows.further_limits * scored).T[columns].astype(float)
    seen = scored.T[columns] & (side == 0)
    # Limits are probabilities, not densities, so they carry no unit.
    log_units = np.log(scale[columns]) @ (scored & (rows.limits == 0)).T[columns]
    return normal_logp(residual, cov, seen, side) - log_units


@dataclass(frozen=True, eq=False, kw_only=True)
class OnMeasurements(Distribution):
    dataset: Dataset
    scaling: Standardization
    rigid: bool = False  # more than the likelihood was built from the measurements

    def check(self, known: Values) -> None:
        self.dataset_with(known)

    def dataset_with(self, known: Values) -> Dataset:
        """Checked, with any edits among these fixed values."""
        check_values(known)
        dataset = edited_dataset(self.dataset, known, self.rigid)
        if "population_cov" not in self.parents and dataset.cov is not self.dataset.cov:
            exact = (dataset.errors == 0) & (self.dataset.errors > 0)
            refuse_rows(exact[:, : dataset.p], "error_cov", "a covariate becomes exact", REBUILD)
        check_finite_likelihood(dataset, self.scaling, known)
        return dataset

    @cached_property
    def options(self) -> ErrorMixture:
        return error_mixture_of(self.dataset)

    def by_row(self, by_point: Tensor) -> Tensor:
        """Along the last axis."""
        return by_point if self.options.plain else by_point[..., self.options.point]

    def by_point(self, logp: Tensor) -> Tensor:
        return sum_runs(logp, self.options.first, self.options.log_weight)

    def shared_shift(self, parents: Parents) -> Tensor:
        """(d, n), in standard units."""
        modes = self.dataset.shared
        assert modes is not None
        used, scale = modes.variables, self.scaling.scale
        flat = (modes.shifts[..., used] / scale[used]).T.reshape(-1, len(modes.labels))
        shift = (flat @ parents["shared_error"]).reshape((len(used), self.dataset.n))
        return pt.zeros((len(scale), self.dataset.n))[used].set(shift)

    def standard_values(self, value: Tensor, parents: Parents) -> Tensor:
        """(d, 1, row), less shared errors, and with the measurement behind each further limit."""
        dataset, rows, further = self.dataset, self.options.rows, self.dataset.further_limits.T
        if dataset.raw:
            value = pt.constant(np.nan_to_num(rows.values))
        z = ((value - self.scaling.center) / self.scaling.scale).T
        if rows.missing.any():
            z = pt.switch(rows.missing.T, 0.0, z)
        if dataset.shared:
            z = z - self.by_row(self.shared_shift(parents))
        if further.any():
            index = places_among(further.T).T
            sides = self.by_row(dataset.limits.T * further)
            z = z - parents["limit_depth"][self.by_row(index)] * sides
        return z[:, None, :]

    def standard_errors(self, parents: Parents) -> Tensor:
        """(d, d, 1, row)."""
        if "error_cov" not in parents:
            return np.zeros((1, 1, 1, 1))
        cov = self.options.rows.cov if self.dataset.raw else parents["error_cov"]
        return (cov / outer(self.scaling.scale)).transpose(1, 2, 0)[:, :, None, :]

    @property
    def further_limits(self) -> np.ndarray:
        return self.dataset.further_limits

    def depth_correction(self, parents: Parents) -> Tensor:
        """Cancels the Exponential(1) prior of ``limit_depth``, point by point."""
        if "limit_depth" not in parents:
            return 0.0
        points = np.nonzero(self.further_limits)[0]
        return pt.zeros(self.dataset.n)[points].inc(parents["limit_depth"])

    def log_passing(self, value: Tensor) -> Tensor:
        """The chance that a soft cut let each measurement through."""
        cut = self.dataset.cut
        if cut is None or not (soft := cut.width > 0).any():
            return 0.0
        excess = cut.side * (value[:, cut.variable] - cut.limit) / np.where(soft, cut.width, 1.0)
        return soft * log_normal_cdf(excess)
