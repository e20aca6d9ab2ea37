"""A curve's points at their nodes, in NumPy: the distribution of y there, and the true values."""

import numpy as np
from scipy import special

from ..data.dataset import Dataset
from ..graph.distributions.vectors import draw_normal_rows
from ..graph.predictive import Groups, scatter_by_width
from ..likelihood.errors.mixture import ErrorMixture
from ..likelihood.relations.curve import CurveForm
from ..likelihood.relations.nodes import NO_GRID, CovariateErrors, lay_nodes
from ..matrices import outer
from ..parameters import Values


def _log_population(x: np.ndarray, draw: Values, scale: np.ndarray) -> np.ndarray:
    """Up to a constant."""
    root = np.linalg.cholesky(draw["population_cov"] / outer(scale))
    white = (x - draw["population_mean"][:, None]) / scale @ np.linalg.inv(root).swapaxes(1, 2)
    height = np.log(draw.get("population_weight", 1.0) / np.diagonal(root, 0, 1, 2).prod(axis=1))
    each = height[:, None] - (white * white).sum(axis=-1) / 2
    return each.max(axis=0) + np.log(np.exp(each - each.max(axis=0)).sum(axis=0))


class AtNodes:
    """Each node is a row of ``rows``, which has the responses alone."""

    def __init__(
        self, form: CurveForm, dataset: Dataset, options: ErrorMixture, phase: float = 0.0
    ) -> None:
        self.form, self.dataset = form, dataset
        self._nodes = nodes = lay_nodes(options, form.resolution or NO_GRID, phase)
        self._errors, width = CovariateErrors(nodes.rows), nodes.places.shape[1]
        self.rows = self._errors.responses.rows(np.repeat(nodes.row, width))
        self.point, self.first = np.repeat(nodes.point[nodes.row], width), nodes.first[:-1] * width
        self._measured = self._errors.at(nodes.row, nodes.places)

    def groups(self, draw: Values) -> tuple[Groups, np.ndarray, np.ndarray]:
        """Of the measured responses. Also the true covariates, and the mean error of y."""
        form, dataset, nodes, p = self.form, self.dataset, self._nodes, self.dataset.p
        shift = np.zeros((len(self.point), p + dataset.m))
        if dataset.shared:
            shift = np.tensordot(draw["shared_error"], dataset.shared.shifts, 1)[self.point]
        if "x_true" in draw:
            x = draw["x_true"][self.point]
            log_weight, error = self._errors.at(nodes.row, (x + shift[:, :p])[:, None])
        else:
            x, (log_weight, error) = nodes.places.reshape(-1, p) - shift[:, :p], self._measured
        log_weight = (log_weight + nodes.log_step).ravel()
        error = error.reshape(len(x), -1) + shift[:, p:]
        if "population_mean" in draw and "x_true" not in draw:
            log_weight = log_weight + _log_population(x, draw, form.scaling.x_scale)
        widening = form.widening(x, draw) if form.trend else np.ones((1, dataset.m))
        shares, offsets, covs = scatter_by_width(draw, dataset.m, widening)
        mean = (form.mean(x, draw) + error + offsets[:, None]).transpose(2, 0, 1)
        cov = (covs + self.rows.cov).transpose(2, 3, 0, 1)
        return Groups(np.log(shares)[:, None] + log_weight, mean, cov), x, error

    def _values(self, draw: Values) -> np.ndarray:
        """With the measurement behind each further limit."""
        further = self.dataset.responses_alone().further_limits
        depths = np.zeros(further.shape)
        depths[further] = draw.get("limit_depth", 0.0)
        return self.rows.values - self.rows.limits * depths[self.point] * self.form.scaling.y_scale

    def draw_truth(self, rng: np.random.Generator, draw: Values) -> tuple[np.ndarray, np.ndarray]:
        """True values (n, d), and which points are outliers."""
        (prior, x, error), rows, values = self.groups(draw), self.rows, self._values(draw)
        side, given = rows.limits * ~rows.further_limits, prior
        for r in range(rows.m):
            given = given.given(r, values[:, r], ~rows.missing[:, r] & (side[:, r] == 0))
        sigma = np.sqrt(np.einsum("rrgn->rgn", given.cov).clip(1e-300))
        passing = np.zeros(given.mean.shape)
        r, node = np.nonzero(side.T)
        passing[r, :, node] = special.log_ndtr(
            side[node, r, None]
            * (values[node, r, None] - given.mean[r, :, node])
            / sigma[r, :, node]
        )
        score = given.log_weight + passing.sum(axis=0) + rng.gumbel(size=given.log_weight.shape)
        best = score.max(axis=0)
        winners = np.flatnonzero(best == np.maximum.reduceat(best, self.first)[self.point])
        node = winners[np.unique(self.point[winners], return_index=True)[1]]
        wide = score[:, node].argmax(axis=0)
        middle, sigma, passing = (each[:, wide, node].T for each in (given.mean, sigma, passing))
        beyond = special.ndtri_exp(passing - rng.exponential(size=passing.shape))
        measured = np.where(side[node], middle + side[node] * sigma * beyond, values[node])
        mean, cov = prior.mean[:, wide, node].T, prior.cov[:, :, wide, node].transpose(2, 0, 1)
        residual = _draw_scatter_given(rng, cov - rows.cov[node], rows.cov[node], measured - mean)
        return np.hstack([x[node], mean - error[node] + residual]), wide == 1


def _draw_scatter_given(
    rng: np.random.Generator, scatter: np.ndarray, errors: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """Given its sum with the errors, where that is not NaN: draw both, and mend the difference."""
    seen = ~np.isnan(total)
    own, noise = (draw_normal_rows(rng, cov, len(total)) for cov in (scatter, errors))
    both = np.where(outer(seen), scatter + errors, np.eye(total.shape[1]))
    mended = np.linalg.solve(both, np.nan_to_num(total - own - noise)[..., None])
    return own + (scatter @ mended)[..., 0]
