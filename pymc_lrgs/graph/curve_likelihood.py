"""The likelihood about a curve: a weighted sum over nodes, at each of which y is normal.

Arrays have variables first and (node, chunk) last. With outliers the nodes come twice, for the core
and then for the outliers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from ..data.dataset import Dataset, places_among
from ..data.standardization import Standardization
from ..likelihood.algebra import (
    Parents,
    Tensor,
    inverse_and_log_det,
    log_normal_cdf,
    log_sum_exp,
    scatter_cov_from,
)
from ..likelihood.errors.mixture import padded
from ..likelihood.relations.curve import CurveForm
from ..likelihood.relations.nodes import NO_GRID, CovariateErrors, Nodes, nodes_of, quadrature_error
from ..likelihood.simulate import draw_measurements
from ..matrices import outer
from ..parameters import Values
from ..priors import OUTLIER_CORE_SHARE
from .distributions.measurements import OnMeasurements, rows_logp, sum_runs
from .distributions.vectors import LOG_2_PI
from .edits import check_finite_likelihood, check_values, edited_dataset


@dataclass(frozen=True, eq=False, kw_only=True)
class AboutCurve(OnMeasurements):
    """It scores x and y together, as ``Marginal`` does, unless ``x_true`` is a parent."""

    label = "MarginalCurve"
    form: CurveForm
    n_components: int
    sampler: str
    modes: tuple[Parents, ...] = ()

    @cached_property
    def nodes(self) -> Nodes:
        return nodes_of(self.dataset, self.options, self.form.resolution or NO_GRID)

    @cached_property
    def covariate_errors(self) -> CovariateErrors:
        return CovariateErrors(self.nodes.rows)

    @property
    def further_limits(self) -> np.ndarray:
        return self.dataset.responses_alone().further_limits

    def dataset_with(self, known: Values) -> Dataset:
        check_values(known)
        scaling = Standardization(self.scaling.y_center, self.scaling.y_scale, 0)
        scatter = {name: value for name, value in known.items() if name.startswith("scatter")}
        check_finite_likelihood(self.dataset.responses_alone(), scaling, scatter)
        return edited_dataset(self.dataset, known, rigid=True)

    def _by_chunk(self, by_point: Tensor) -> Tensor:
        return by_point[self.nodes.point[self.nodes.row]]

    def _shared(self, parents: Parents) -> Tensor:
        """(chunk, 1, d), in the units of the fit."""
        return self._by_chunk(self.shared_shift(parents).T * self.scaling.scale)[:, None]

    def true_covariates(self, parents: Parents) -> Tensor:
        """(chunk, node, p). A grid is laid about its measurement, so a shared error moves it."""
        if "x_true" in parents:
            return self._by_chunk(parents["x_true"])[:, None]
        if self.dataset.shared and self.dataset.shared.shifts[..., : self.dataset.p].any():
            return self.nodes.places - self._shared(parents)[..., : self.dataset.p]
        return self.nodes.places

    def _measured_covariates(self, parents: Parents) -> tuple[Tensor, Tensor]:
        if "x_true" not in parents:
            return self.covariate_errors.at(self.nodes.row, self.nodes.places)
        places = self.true_covariates(parents)
        if self.dataset.shared:
            places = places + self._shared(parents)[..., : self.dataset.p]
        return self.covariate_errors.at(self.nodes.row, places, log_normal_cdf)

    def _residuals(self, parents: Parents, x: Tensor, expected_error: Tensor) -> Tensor:
        rows, scale = self.covariate_errors.responses.rows(self.nodes.row), self.scaling.y_scale
        y = np.nan_to_num(rows.values)[:, None] - expected_error
        if self.dataset.shared:
            y = y - self._shared(parents)[..., self.dataset.p :]
        if (further := self.further_limits).any():
            point = self.nodes.point[self.nodes.row].clip(max=len(further) - 1)
            depths = parents["limit_depth"][places_among(further)[point]]
            y = y - (depths * (rows.limits * rows.further_limits * scale))[:, None]
        return ((y - self.form.mean(x, parents, pt)) / scale).T

    def node_terms(self, parents: Parents) -> Tensor:
        """(width, node, chunk): each node's log likelihood, but for the population's factor."""
        m, scale, x = self.dataset.m, self.scaling.y_scale, self.true_covariates(parents)
        rows = self.covariate_errors.responses.rows(self.nodes.row)
        log_x, expected_error = self._measured_covariates(parents)
        residual = self._residuals(parents, x, expected_error)
        errors = (rows.cov / outer(scale)).T[:, :, None]
        scatter = (scatter_cov_from(parents, m) / outer(scale))[:, :, None, None]
        if self.form.trend:
            widening = self.form.widening(x, parents, pt).T
            scatter = scatter * widening * widening[:, None]

        def logp(residual: Tensor, cov: Tensor) -> Tensor:
            found = rows_logp(residual, cov + errors, rows, scale, ~rows.missing, np.arange(m))
            return found + (log_x + self.nodes.log_step).T

        if "outlier_scale" not in parents:
            return logp(residual, scatter)[None]
        floor = (np.eye(m) * (parents["outlier_floor"] / scale) ** 2)[:, :, None, None]
        wide = parents["outlier_scale"] ** 2 * (OUTLIER_CORE_SHARE * scatter + floor)
        apart = residual - (parents["outlier_offset"] / scale)[:, None, None]
        share = parents["outlier_fraction"]
        return pt.stack(
            [pt.log1p(-share) + logp(residual, scatter), pt.log(share) + logp(apart, wide)]
        )

    def _log_population(self, parents: Parents) -> Tensor:
        """(node, chunk)."""
        if "population_mean" not in parents:
            return 0.0
        p, scale = self.dataset.p, self.scaling.x_scale
        precision, log_det = inverse_and_log_det(parents["population_cov"] / outer(scale), p)
        u = self.form.standard(self.true_covariates(parents)).T
        means = self.form.standard(parents["population_mean"])
        deviation = u - means[:, :, None, None]
        products = precision[..., None, None] * deviation[:, None] * deviation[:, :, None]
        form = products.sum(axis=(1, 2))
        height = pt.log(parents.get("population_weight", 1.0)) - (log_det + p * LOG_2_PI) / 2
        return log_sum_exp(height[:, None, None] - form / 2) - np.log(scale).sum()

    def _terms_and_totals(self, parents: Parents) -> tuple[Tensor, Tensor]:
        terms, first = self.node_terms(parents) + self._log_population(parents), self.nodes.first
        return terms, sum_runs(pt.logsumexp(terms, axis=(0, 1)), first, np.zeros(first[-1]))

    def logp(self, value: Tensor, parents: Parents) -> Tensor:
        totals = self._terms_and_totals(parents)[1]
        logp = totals[: self.dataset.n] + self.depth_correction(parents)
        if self.dataset.cut is None:
            return logp
        above, below = self.nodes.chances
        return logp + self.log_passing(value) - totals[above] + totals[below]

    def reports(self, parents: Parents) -> dict[str, Tensor]:
        """The error of any quadrature, and each point's chance of being an outlier."""
        (terms, totals), (index, real) = self._terms_and_totals(parents), padded(self.nodes.first)
        shares, found = pt.exp(terms - self._by_chunk(totals)), {}

        def by_point(shares: Tensor) -> Tensor:
            return (shares.sum(axis=0)[index] * real).sum(axis=0)

        if self.nodes.parity.any():
            sums = (
                by_point(shares.sum(axis=0) * each.T)
                for each in (self.nodes.parity, self.nodes.edge)
            )
            found["quadrature_error"] = quadrature_error(*sums)
        if "outlier_scale" in parents:
            found["outlier_probability"] = by_point(shares[1])[: self.dataset.n]
        return found

    def draw(self, rng: np.random.Generator, parents: Parents) -> np.ndarray:
        return draw_measurements(rng, self.dataset, parents, self.form)
