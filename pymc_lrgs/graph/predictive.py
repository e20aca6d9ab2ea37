"""Simulate measurements from the linear model."""

import numpy as np
from scipy import special

from ..data.sample import Sample
from .algebra import scatter_cov_from
from .vector_laws import Parents, draw_normal_rows


def _choose(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)


def _lift(parents: Parents, p: int, m: int) -> np.ndarray:
    return np.vstack([np.eye(p), parents["slope"] if p and m else np.zeros((m, p))])


def group_moments(parents: Parents, p: int, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights (G,), means (G, d) and covariances (G, d, d) of the true values."""
    lift, level, scatter = _lift(parents, p, m), np.zeros(p + m), np.zeros((p + m, p + m))
    if m:
        level[p:], scatter[p:, p:] = parents.get("intercept", 0.0), scatter_cov_from(parents, m)
    means = parents.get("population_mean", np.zeros((1, p)))
    covs = parents.get("population_cov", np.zeros((len(means), p, p)))
    weights = parents.get("population_weight", np.ones(1))[:, None]
    inflation = np.ones(1)
    if "outlier_scale" in parents:
        weights = weights * [1 - parents["outlier_fraction"], parents["outlier_fraction"]]
        inflation = np.array([1.0, parents["outlier_scale"] ** 2])
    mean = np.repeat(level + means @ lift.T, len(inflation), axis=0)
    cov = (lift @ covs @ lift.T)[:, None] + inflation[:, None, None] * scatter
    return weights.ravel(), mean, cov.reshape(-1, p + m, p + m)


def draw_measurements(rng: np.random.Generator, sample: Sample, parents: Parents) -> np.ndarray:
    """New values for every entry, gaps and limits included. They obey the selection."""
    n, p, m = sample.n, sample.p, sample.m
    errors, lift = parents.get("error_cov", sample.cov), _lift(parents, p, m)
    weights, mean, cov = group_moments(parents, p, m)
    with np.errstate(divide="ignore"):
        log_weights = np.tile(np.log(weights), (n, 1))

    cut = sample.cut
    if cut is not None:
        j = p + cut.response
        spread = np.sqrt(cov[:, j, j] + (errors[:, j, j] + cut.width**2)[:, None])
        log_chance = special.log_ndtr(cut.side * (mean[:, j] - cut.limit[:, None]) / spread)
        log_weights += log_chance
    group = _choose(rng, log_weights)
    total = cov[group] + errors
    deviation = draw_normal_rows(rng, total, n)
    if cut is not None:
        # Draw the blurred response beyond its limit, and move the rest with it.
        spread, log_chance = spread[np.arange(n), group], log_chance[np.arange(n), group]
        wanted = -cut.side * spread * special.ndtri_exp(log_chance - rng.exponential(size=n))
        blurred = deviation[:, j] + cut.width * rng.normal(size=n)
        deviation += total[:, j] * ((wanted - blurred) / spread**2)[:, None]

    if "x_true" in parents:
        deviation += parents["x_true"] @ lift.T
    elif "population_mean" not in parents:
        # A flat population has no draws. Keep the measured x, and infer the true one from it.
        deviation += (sample.values[:, :p] - deviation[:, :p]) @ lift.T
    return mean[group] + deviation
