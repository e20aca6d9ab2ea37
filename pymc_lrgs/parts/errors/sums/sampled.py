"""Turn each point's posterior draws into its likelihood, as a sum of normals.

The draws u_i of k variables, standardised to a mean of 0 and a variance of 1, were made under an
interim prior π(u). So

    likelihood(u) ∝ posterior(u) / π(u).

A Gaussian mixture Σ_m g_m(u) is fitted to the posterior by EM (Dempster, Laird & Rubin 1977), and
each of its terms is then divided by π. Across one term, log π is nearly quadratic, and that part is
divided out in closed form. To weight the draws by all of 1 / π instead would leave the fit to a few
draws in the prior's tails.

A likelihood from draws is known only up to a constant factor for each point, which does not affect
the posterior. So no Jacobian is applied to π when the draws are standardised.

Draw i has a weight c_i, its *count*. A point's counts add up to its effective sample size. A term
is g_m(u) = height exp(-|w|² / 2), where w = W (u - centre) is the whitened u. A term that has been
dropped has a log height of -inf.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.parts.errors.draws import Draws, PaddedDraws
from pymc_lrgs.parts.errors.sums.joint_terms import (
    JITTER,
    MOST_LOG_TERM,
    TINY,
    JointTerms,
    gradient_and_hessian,
    parameters_per_term,
    quadratic_basis,
)

# Each mixture splits all the terms of the last. Every term is a row that the sampler must visit.
_TERM_COUNTS = (1, 2, 4, 8)
# A mixture's score is its log likelihood, less this for each parameter. That is twice Akaike's
# penalty, so that noise in the draws seldom earns a further term.
_PENALTY = 2.0
# A gain in log likelihood that is too small to matter, beside that penalty.
_NEGLIGIBLE_GAIN = 0.1
# It bounds the time of EM, which converges slowly where terms overlap.
_MOST_EM_STEPS = 60
# A term is dropped unless its counts exceed this times k + 1, the fewest draws that give a
# covariance of full rank. With fewer, EM can collapse a term to a spike. The factor is heuristic.
_DRAWS_FOR_A_SHAPE = 4
# How far the halves of a split term start from its centre, in its sigma. It is heuristic.
_SPLIT_OFFSET = 0.8
# For normal draws in one variable, the sample kurtosis has 24 / 6 times the variance of the sample
# skewness. Their squares are compared on that footing.
_KURTOSIS_OVER_SKEWNESS = 4
# Log importance weights are clipped to ± this, a factor of 20, so that a few draws cannot dominate.
_MOST_LOG_WEIGHT = 3
# Dividing by the prior must leave at least this fraction of a term's precision, so a term widens at
# most 7 times. Draws that only repeat their prior would otherwise give a term of infinite width.
_LEAST_PRECISION = 0.02
# A mass that is added at every draw, so that a term with no draws still has moments.
_LEAST_MASS = 1e-200
# Points are fitted in batches whose draws have about this many numbers, to stay in the cache.
_BATCH_NUMBERS = 30_000


class _Expectation(NamedTuple):
    """The result of EM's E step."""

    counts: np.ndarray  # (n, term, draw): c_i g_m(u_i) / Σ_m g_m(u_i), each term's share of c_i
    w: np.ndarray  # (n, term, k, draw)
    log_likelihood: np.ndarray  # (n,): Σ_i c_i log Σ_m g_m(u_i)


def _e_step(terms: JointTerms, draws: PaddedDraws) -> _Expectation:
    term_values, w = terms.evaluate(draws.values)
    density = term_values.sum(axis=1)
    return _Expectation(
        counts=term_values * (draws.counts / density)[:, None],
        w=w,
        log_likelihood=(draws.counts * np.log(density)).sum(axis=1),
    )


def _from_moments(draws: PaddedDraws, masses: np.ndarray, kept: np.ndarray) -> JointTerms:
    """Match the moments of (n, term, draw) masses.

    Terms that are not ``kept`` get an extra variance of 1, only so that they can be factorised.
    """
    extra_variance = np.where(kept, JITTER, 1.0)[..., None]
    return JointTerms.from_moments(draws.values, masses + _LEAST_MASS, extra_variance)


def _m_step(draws: PaddedDraws, counts: np.ndarray) -> JointTerms:
    """Give each term the moments of its (n, term, draw) counts, and the mixture a mass of 1.

    A term with too few draws to have a shape is dropped, unless it is the largest.
    """
    k = draws.values.shape[1]
    by_term = counts.sum(axis=-1)
    largest = by_term == by_term.max(axis=1, keepdims=True)
    kept = (by_term > _DRAWS_FOR_A_SHAPE * (k + 1)) | largest
    terms = _from_moments(draws, counts, kept)
    log_total = np.log(np.where(kept, by_term, 0.0).sum(axis=1, keepdims=True))
    return terms._replace(log_height=terms.log_height - log_total).keeping(kept)


def _run_em(terms: JointTerms, draws: PaddedDraws) -> None:
    """Move the terms, in place, until each point's log likelihood settles."""
    log_likelihood = np.full(len(draws.counts), -np.inf)
    active = np.arange(len(draws.counts))  # the points whose fits have not ended
    for _ in range(_MOST_EM_STEPS):
        remaining = draws.of_points(active)
        expectation = _e_step(terms.of_points(active), remaining)
        terms.set_points(active, _m_step(remaining, expectation.counts))
        moving = abs(expectation.log_likelihood - log_likelihood[active]) > _NEGLIGIBLE_GAIN
        log_likelihood[active] = expectation.log_likelihood
        active = active[moving]
        if not len(active):
            break


def _least_normal_direction(terms: JointTerms, draws: PaddedDraws) -> np.ndarray:
    """Give the (n, term, k) direction of w in which each term's draws are least normal.

    It is that of their skewness E[|w|² w], or the leading axis of their excess kurtosis
    E[|w|² w w'] - (k + 2) I, whichever is the more significant. Both are zero for a normal.
    """
    k = draws.values.shape[1]
    counts, w, _ = _e_step(terms, draws)
    weights = counts / (counts.sum(axis=-1, keepdims=True) + TINY)
    weighted_cubes = w * (w * w).sum(axis=2, keepdims=True) * weights[:, :, None]
    skewness = weighted_cubes.sum(axis=-1)

    excess_kurtosis = weighted_cubes @ w.swapaxes(-1, -2) - (k + 2) * np.eye(k)
    eigenvalues, axes = np.linalg.eigh(excess_kurtosis)
    leading = abs(eigenvalues).argmax(axis=-1)[..., None, None]
    kurtosis = np.take_along_axis(axes * eigenvalues[..., None, :], leading, -1)[..., 0]

    skewed = _KURTOSIS_OVER_SKEWNESS * (skewness**2).sum(axis=-1) > (kurtosis**2).sum(axis=-1)
    return np.where(skewed[..., None], skewness, kurtosis)


def _fit_quadratic(
    w: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress (n, term, draw) values on each term's `quadratic_basis`, by weighted least squares.

    The results are the (n, term, basis) coefficients and the fitted values.
    """
    basis = quadratic_basis(w)
    weighted = basis * weights[:, :, None]
    gram = weighted @ basis.swapaxes(-1, -2) + JITTER * np.eye(basis.shape[2])
    coefficients = np.linalg.solve(gram, weighted @ values[..., None])
    return coefficients[..., 0], (coefficients * basis).sum(axis=2)


def _divide_by_prior(terms: JointTerms, draws: PaddedDraws) -> JointTerms:
    """Divide each term by π. Across the term, write

        -log π(u) = -mean + quadratic(u) + remainder(u),

    where the mean is that of log π over the term's draws, and the quadratic is a least-squares fit
    to those draws. The term is refitted with the importance weights exp(remainder), and then
    multiplied by exp(quadratic - mean) exactly.
    """
    k = draws.values.shape[1]
    kept = np.isfinite(terms.log_height)
    counts, w, _ = _e_step(terms, draws)
    log_prior = draws.log_prior[:, None]
    mean = (counts * log_prior).sum(axis=-1) / (counts.sum(axis=-1) + TINY)
    centred = mean[..., None] - log_prior
    _, quadratic = _fit_quadratic(w, centred, counts)

    remainder = (centred - quadratic).clip(-_MOST_LOG_WEIGHT, _MOST_LOG_WEIGHT)
    masses = counts * np.exp(remainder) / draws.counts.sum(axis=1)[:, None, None]
    reweighted = _from_moments(draws, masses, kept)

    # Write the same quadratic in the w of the new terms.
    _, new_w = reweighted.evaluate(draws.values)
    coefficients, _ = _fit_quadratic(new_w, quadratic, counts)
    gradient, hessian = gradient_and_hessian(coefficients, k)
    # The product has the precision I - hessian, which must stay positive.
    eigenvalues, axes = np.linalg.eigh(hessian)
    eigenvalues = eigenvalues.clip(max=1 - _LEAST_PRECISION)
    hessian = axes * eigenvalues[..., None, :] @ axes.swapaxes(-1, -2)
    constant = coefficients[..., 0] - mean
    return reweighted.times_exp_quadratic(constant, gradient, hessian).keeping(kept)


def _fit(draws: PaddedDraws) -> JointSums:
    """Give the likelihoods in u. A point's terms are split while its penalised fit improves."""
    n, k, _ = draws.values.shape
    sums = JointSums.zeros(n, _TERM_COUNTS[-1], k)
    last_score = np.full(n, -np.inf)
    active = np.arange(n)  # the points that may still gain terms; ``draws`` and ``terms`` follow it
    terms = _m_step(draws, draws.counts[:, None])
    for term_count in _TERM_COUNTS:
        if term_count > 1:
            terms = terms.split(_least_normal_direction(terms, draws), _SPLIT_OFFSET)
            _run_em(terms, draws)
        parameters = np.isfinite(terms.log_height).sum(axis=1) * parameters_per_term(k)
        score = _e_step(terms, draws).log_likelihood - _PENALTY * parameters
        better = score > last_score[active] + _NEGLIGIBLE_GAIN
        last_score[active] = score
        if not better.any():
            break
        active = active[better]
        draws = draws.of_points(better)
        terms = terms.of_points(better)

        likelihood = _divide_by_prior(terms, draws)
        sums.weight[active, :term_count] = np.exp(likelihood.log_weight.clip(max=MOST_LOG_TERM))
        sums.centre[active, :term_count] = likelihood.centre
        sums.cov[active, :term_count] = likelihood.cov
    return sums


def _likelihoods(draws: Draws, log: np.ndarray) -> JointSums:
    """Give the likelihoods of one set of joint draws, in fit units and among all d variables."""
    d = len(log)
    columns = list(draws.columns)
    sums = JointSums.zeros(len(draws.points), _TERM_COUNTS[-1], d)
    # A point with no draws keeps one term of weight 1 and zero covariance. Such a term involves no
    # variable, so multiplying the point's other likelihoods by it changes nothing.
    sums.weight[:, 0] = 1.0

    present = np.flatnonzero([point is not None for point in draws.points])
    most_numbers = max(point.values.size for point in draws.points if point is not None)
    batch_count = min(len(present), 1 + len(present) * most_numbers // _BATCH_NUMBERS)
    for batch in np.array_split(present, batch_count):
        padded = draws.in_fit_units(batch, log[columns])
        weights = padded.counts[:, None] / padded.counts.sum(axis=1)[:, None, None]
        mean = (weights * padded.values).sum(axis=2, keepdims=True)
        sd = np.sqrt((weights * (padded.values - mean) ** 2).sum(axis=2, keepdims=True))
        in_u = _fit(padded._replace(values=(padded.values - mean) / sd))
        fitted = in_u.embedded(origin=mean[..., 0], unit=sd[..., 0], columns=columns, d=d)
        sums.weight[batch] = fitted.weight
        sums.centre[batch] = fitted.centre
        sums.cov[batch] = fitted.cov
    return sums


def _multiply(first: JointSums, second: JointSums) -> JointSums:
    """Multiply sums that cover different variables, and put the heaviest terms first.

    Each sum has zero centres and covariances in the other's variables. So in the product of two
    terms the weights multiply, and the centres and covariances add.
    """
    n, _, d = first.centre.shape
    weight = (first.weight[:, :, None] * second.weight[:, None]).reshape(n, -1)
    centre = (first.centre[:, :, None] + second.centre[:, None]).reshape(n, -1, d)
    cov = (first.cov[:, :, None] + second.cov[:, None]).reshape(n, -1, d, d)
    most_terms = (weight > 0).sum(axis=1).max()
    order = np.argsort(-weight, axis=1, kind="stable")[:, :most_terms]
    kept = np.arange(n)[:, None], order
    return JointSums(weight[kept], centre[kept], cov[kept])


def sampled_sums(sets: list[Draws], log: np.ndarray) -> JointSums:
    """Multiply the likelihoods of independent sets of draws. ``log`` (d,) marks ``log=``."""
    product = JointSums.zeros(n=len(sets[0].points), terms=1, d=len(log))
    product.weight[:] = 1.0
    for draws in sets:
        product = _multiply(product, _likelihoods(draws, log))
    return product
