"""Turn each object's posterior draws into its likelihood, as a sum of normals.

A mixture is fitted to the posterior by EM, and each of its terms is then divided by the prior. The
logarithm of the prior is nearly quadratic across a term, and that part is divided out in closed
form. To weight the draws by all of it instead would leave the fit to a few in the prior's tails.
"""

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.parts.errors.samples import Draws
from pymc_lrgs.parts.errors.sums.joint_terms import (
    JointTerms,
    gradient_and_hessian,
    quadratic_features,
)

_SIZES, _STEPS = (1, 2, 4, 8), 60
_PENALTY = 2.0  # in log likelihood, for each parameter of a further term
_SETTLED = 0.1  # a gain in log likelihood
_LEAST_PRECISION = 0.02  # that is left of the posterior's, once the prior is divided out
_CHUNK = 30_000  # numbers in the draws that are fitted together, so that they stay in the cache


def _shares(terms: JointTerms, places: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Share the draws out among the terms. Also give their w, and each object's log likelihood."""
    parts, w = terms.at(places)
    density = parts.sum(axis=1)
    return parts * (counts / density)[:, None], w, (counts * np.log(density)).sum(axis=1)


def _matching(places: np.ndarray, shares: np.ndarray) -> JointTerms:
    """Refit the terms. One with too few draws to have a shape gives them up."""
    count = shares.sum(axis=-1)
    enough = (count > 4 * (places.shape[1] + 1)) | (count == count.max(axis=1, keepdims=True))
    terms = JointTerms.matching(places, shares + 1e-200, np.where(enough, 1e-9, 1)[..., None])
    total = np.log((count * enough).sum(axis=1, keepdims=True))
    return terms._replace(log_height=np.where(enough, terms.log_height - total, -np.inf))


def _doubled(terms: JointTerms, places: np.ndarray, counts: np.ndarray) -> JointTerms:
    """Split each term where its draws are least normal, and climb by EM."""
    shares, w, _ = _shares(terms, places, counts)
    k, weighted = (
        places.shape[1],
        (shares / (shares.sum(axis=-1, keepdims=True) + 1e-300))[:, :, None],
    )
    weighted = w * (w * w).sum(axis=2, keepdims=True) * weighted
    excess, axes = np.linalg.eigh(weighted @ w.swapaxes(-1, -2) - (k + 2) * np.eye(k))
    kurtosis = np.take_along_axis(
        axes * excess[..., None, :], abs(excess).argmax(-1)[..., None, None], -1
    )
    skewness = weighted.sum(axis=-1)
    skewed = 4 * (skewness**2).sum(axis=-1) > (kurtosis**2).sum(axis=(-1, -2))
    terms = terms.halved(np.where(skewed[..., None], skewness, kurtosis[..., 0]), apart=0.8)
    rows, score = np.arange(len(places)), np.full(len(places), -np.inf)
    for _ in range(_STEPS):
        shares, _, new = _shares(terms.of_points(rows), places[rows], counts[rows])
        for whole, part in zip(terms, _matching(places[rows], shares), strict=True):
            whole[rows] = part
        moving, score[rows] = abs(new - score[rows]) > _SETTLED, new
        if not len(rows := rows[moving]):
            break
    return terms


def _over_prior(
    terms: JointTerms, places: np.ndarray, counts: np.ndarray, log_prior: np.ndarray
) -> JointTerms:
    """Divide each term by the prior: by weighting for what is not quadratic, and then exactly."""
    k, alive = places.shape[1], np.isfinite(terms.log_height)
    shares, w, _ = _shares(terms, places, counts)
    level = (shares * log_prior[:, None]).sum(axis=-1) / (shares.sum(axis=-1) + 1e-300)

    def regress(w: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        features = quadratic_features(w)
        weighted = features * shares[:, :, None]
        normal = weighted @ features.swapaxes(-1, -2) + 1e-9 * np.eye(features.shape[2])
        coefficients = np.linalg.solve(normal, weighted @ values[..., None])
        return coefficients[..., 0], (coefficients * features).sum(axis=2)

    values = level[..., None] - log_prior[:, None]
    smooth = regress(w, values)[1]
    masses = shares * np.exp((values - smooth).clip(-3, 3)) / counts.sum(axis=1)[:, None, None]
    terms = JointTerms.matching(places, masses + 1e-200, np.where(alive, 1e-9, 1.0)[..., None])
    coefficients = regress(terms.at(places)[1], smooth)[0]
    gradient, hessian = gradient_and_hessian(coefficients, k)
    curvature, axes = np.linalg.eigh(hessian)
    hessian = axes * curvature.clip(max=1 - _LEAST_PRECISION)[..., None, :] @ axes.swapaxes(-1, -2)
    terms = terms.times_exp(coefficients[..., 0] - level, gradient, hessian)
    return terms._replace(log_height=np.where(alive, terms.log_height, -np.inf))


def _fit(places: np.ndarray, counts: np.ndarray, log_prior: np.ndarray) -> JointSums:
    """Fit objects whose (n, k, draw) places each stand for ``counts`` independent draws."""
    n, k, _ = places.shape
    shape = n, _SIZES[-1]
    found = JointSums(np.zeros(shape), np.zeros((*shape, k)), np.zeros((*shape, k, k)))
    rows, best, terms = np.arange(n), np.full(n, -np.inf), _matching(places, counts[:, None])
    for size in _SIZES:
        own = places[rows], counts[rows]
        terms = _doubled(terms, *own) if size > 1 else terms
        parameters = np.isfinite(terms.log_height).sum(axis=1) * (k + 1) * (k + 2) / 2
        score = _shares(terms, *own)[2] - _PENALTY * parameters
        better, best[rows] = score > best[rows] + _SETTLED, score
        if not len(rows := rows[better]):
            break
        terms = terms.of_points(better)
        final = _over_prior(terms, places[rows], counts[rows], log_prior[rows])
        for whole, part in zip(found, (final.log_weight, final.centre, final.cov), strict=True):
            whole[rows, :size] = part
        found.weight[rows, :size] = np.exp(final.log_weight.clip(max=200))
    return found


def _one_set(draws: Draws, log: np.ndarray, d: int) -> JointSums:
    """Give the likelihoods of one set of joint draws, among d variables."""
    n, columns = len(draws.objects), np.array(draws.columns)
    shape = n, _SIZES[-1]
    found = JointSums(np.zeros(shape), np.zeros((*shape, d)), np.zeros((*shape, d, d)))
    found.weight[:, 0] = 1.0
    present = np.array([i for i, each in enumerate(draws.objects) if each is not None])
    longest = max(each.values.size for each in draws.objects if each is not None)
    for chunk in np.array_split(present, min(len(present), 1 + len(present) * longest // _CHUNK)):
        values, counts, log_prior = draws.in_fit_units(chunk, log[columns])
        shares = counts[:, None] / counts.sum(axis=1)[:, None, None]
        origin = (shares * values).sum(axis=2, keepdims=True)
        unit = np.sqrt((shares * (values - origin) ** 2).sum(axis=2, keepdims=True))
        sums = _fit((values - origin) / unit, counts, log_prior)
        embedding = unit.swapaxes(1, 2)[:, None] * np.eye(d)[:, columns]
        centre = (embedding @ sums.centre[..., None])[..., 0] + origin.swapaxes(1, 2) @ np.eye(d)[
            columns
        ]
        found.weight[chunk], found.centre[chunk] = sums.weight, centre
        found.cov[chunk] = embedding @ sums.cov @ embedding.swapaxes(-1, -2)
    return found


def sampled_sums(sets: list[Draws], log: np.ndarray) -> JointSums:
    """Multiply the likelihoods of independent sets of draws. ``log`` is by variable."""
    n, d = len(sets[0].objects), len(log)
    found = JointSums(np.ones((n, 1)), np.zeros((n, 1, d)), np.zeros((n, 1, d, d)))
    for draws in sets:
        own = _one_set(draws, log, d)
        weight, centre, cov = (
            join(a[:, :, None], b[:, None]).reshape(n, -1, *a.shape[2:])
            for join, a, b in zip((np.multiply, np.add, np.add), found, own, strict=True)
        )
        order = np.argsort(-weight, axis=1, kind="stable")[:, : (weight > 0).sum(axis=1).max()]
        found = JointSums(*(each[np.arange(n)[:, None], order] for each in (weight, centre, cov)))
    return found
