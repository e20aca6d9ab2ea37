"""The distribution of the measurements for one draw of the parameters, in NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.dataset import Dataset
from ..likelihood.algebra import Parents, scatter_cov_from
from ..matrices import outer
from ..priors import OUTLIER_CORE_SHARE


@dataclass(frozen=True, eq=False)
class Groups:
    """A mixture of normals for each point. The last two axes are (group, point)."""

    log_weight: np.ndarray  # not normalised
    mean: np.ndarray  # (d, G, n)
    cov: np.ndarray  # (d, d, G, n)

    def given(self, j: int, values: np.ndarray, seen: np.ndarray) -> "Groups":
        """Condition the points that are ``seen`` on variable j. Its own entries are then void."""
        pivot = np.where(seen, self.cov[j, j], 1.0)
        deviation, gain = np.where(seen, values - self.mean[j], 0.0), self.cov[j] * (seen / pivot)
        return Groups(
            self.log_weight - (deviation**2 / pivot + np.log(pivot)) / 2,
            self.mean + gain * deviation,
            self.cov - gain[:, None] * self.cov[j],
        )


def scatter_by_width(
    parents: Parents, m: int, widening: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shares (W,), means (W, m) and covariances (W, m, m) of the core and of any outliers.

    With a ``widening`` (k, m) of the scatter, the covariances are (W, k, m, m).
    """
    scatter, zero = scatter_cov_from(parents, m), np.zeros(m)
    scatter = scatter if widening is None else scatter * outer(widening)
    if "outlier_scale" not in parents:
        return np.ones(1), zero[None], scatter[None]
    core = OUTLIER_CORE_SHARE * scatter + np.diag(parents["outlier_floor"] ** 2)
    wide, share = parents["outlier_scale"] ** 2 * core, parents["outlier_fraction"]
    offsets = np.array([zero, parents["outlier_offset"]])
    return np.array([1 - share, share]), offsets, np.array([scatter, wide])


def _components(dataset: Dataset, parents: Parents, held: bool) -> tuple[np.ndarray, ...]:
    """Weights (K,), means (p, K, n or 1) and covariances (p, p, K) of the true covariates."""
    p = dataset.p
    if held or "x_true" in parents:
        x = dataset.values[:, :p] if held else parents["x_true"]
        return np.ones(1), x.T[:, None], np.zeros((p, p, 1))
    means = parents["population_mean"]
    covs = parents.get("population_cov", np.zeros((len(means), p, p)))
    return parents.get("population_weight", np.ones(1)), means.T[..., None], covs.transpose(1, 2, 0)


def measurements_given(dataset: Dataset, parents: Parents, known: Sequence[int]) -> Groups:
    """Before selection, and given the detections of the ``known`` variables.

    A flat population has no draws, so under one the covariates are always known. ``parents``
    may leave out the relation if only the covariates are wanted. Errors are taken as normal, and
    shared ones are left out.
    """
    n, p, m = dataset.n, dataset.p, dataset.m * ("scatter_cov" in parents or "scatter" in parents)
    errors = dataset.cov[:, : p + m, : p + m].transpose(1, 2, 0)
    values, seen = dataset.values.T, dataset.detected.T
    is_known = np.isin(np.arange(p), known)[:, None] & seen[:p]
    variances = np.einsum("jjn->jn", errors[:p, :p])
    flat = not {"population_mean", "x_true"} & set(parents)
    held = flat or bool(is_known.all() and not variances.any())
    weight, x_mean, x_cov = _components(dataset, parents, held)

    # Responses are taken about the line at the measured covariates, where those are precise.
    # No digits are then lost when the scatter is tiny.
    anchored = is_known & (variances <= np.einsum("jjk->jk", x_cov).max(axis=1)[:, None]) | held
    slope = parents["slope"] if p and m else np.zeros((m, p))
    lift, across = np.zeros((p + m, p, n)), np.repeat(np.eye(p + m)[..., None], n, axis=2)
    lift[:p], lift[p:] = np.eye(p)[..., None], slope[..., None] * ~anchored
    across[p:, :p] = -slope[..., None] * anchored
    anchor = np.where(anchored[:, None], values[:p, None], x_mean)
    mean = np.concatenate([np.broadcast_to(x_mean, anchor.shape), np.tensordot(slope, anchor, 1)])
    errors = np.einsum("ikn,jkn->ijn", np.einsum("ijn,jkn->ikn", across, errors), across)
    cov = np.einsum("ibkn,jbn->ijkn", np.einsum("ian,abk->ibkn", lift, x_cov), lift)
    cov += errors[:, :, None]
    if m:
        mean[p:] += np.reshape(parents.get("intercept", 0.0), (-1, 1, 1))
        shares, offsets, scatters = scatter_by_width(parents, m)
        count, weight = len(weight), np.outer(weight, shares).ravel()
        mean, cov = np.repeat(mean, len(shares), axis=1), np.repeat(cov, len(shares), axis=2)
        mean[p:] += np.tile(offsets.T, count)[..., None]
        cov[p:, p:] += np.tile(scatters.transpose(1, 2, 0), count)[..., None]
    if held:
        cov[:p] = cov[:, :p] = 0.0
    groups = Groups(np.log(weight + 1e-300)[:, None] + np.zeros(n), mean, cov)
    for j in sorted(j for j in known if j >= p or not held):
        groups = groups.given(j, values[j], seen[j])
    return groups
