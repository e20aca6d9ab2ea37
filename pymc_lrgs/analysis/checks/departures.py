"""Posterior predictive p-values for particular ways in which normal scores can go wrong.

Each function gives p-values by the name of what was looked at, with a weighted Bonferroni
correction: each test's p-value is divided by its share of the level.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy import special, stats

from ...data.dataset import Dataset
from ...data.spread import centre_and_spread
from ...likelihood.errors import GrowingSides, ProportionalError
from .drawn import has_draws
from .scores import Scores

Departure = Callable[[Scores], dict[str, float]]
# Five checks at these levels give a false alarm in one fit of forty. Tails are hardest to see.
LEVEL, LEVEL_FOR_TAILS = 0.005, 0.012
_MEAN_SIZE, _SIZE_SPREAD = np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi)  # of |z|
_MOST_CROSSED = 5
_WAVES = np.arange(2, 10)
# No mixture is exactly right. A smaller misfit than this is not worth reporting at any n.
_NEGLIGIBLE_WAVE = 0.05
_ROUNDING_SPREAD = 0.25  # rounding to one figure spreads the logarithms of errors by less


def _calibrated(statistic: np.ndarray) -> float:
    """Reduce draws of a statistic that is standard normal in replicated data to one deviate.

    What varies from draw to draw, through the parameters and the limits, is missing from the
    variance of the draws' mean. A plain posterior predictive p-value ignores that, and so is too
    seldom small (Robins, van der Vaart and Ventura 2000).
    """
    count, variance = len(statistic), statistic.var()
    explained = min(variance * max(1 - np.sqrt(2 / count), 0), 0.75)
    return statistic.mean() / np.sqrt(1 - explained + variance / count)


def _two_sided(statistic: np.ndarray) -> float:
    return 2 * special.ndtr(-abs(_calibrated(statistic)))


def _orthogonal_part(basis: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """Give the unit vector along a column's part outside an orthonormal basis, if it has one."""
    rest = column - basis @ (basis.T @ column)
    length = np.linalg.norm(rest)
    return rest / length if length > 1e-9 * np.linalg.norm(column) else None


def _shrunk_covariates(dataset: Dataset) -> np.ndarray:
    """Standardise the covariates, and shrink each towards the centre as far as it is uncertain."""
    x = np.zeros((dataset.n, dataset.p))
    for j in np.flatnonzero(~dataset.missing[:, : dataset.p].all(axis=0)).tolist():
        centre, spread = centre_and_spread(dataset, j)
        if spread > 0:
            variance = spread**2 + dataset.errors[:, j] ** 2
            x[:, j] = np.nan_to_num((dataset.values[:, j] - centre) * spread / variance)
    return x


def _size_trend(scores: Scores, weight: np.ndarray, along: np.ndarray) -> np.ndarray | None:
    """Measure the weighted trend of |z| along a variable, as a standard normal for each draw."""
    direction = _orthogonal_part((weight / np.linalg.norm(weight))[:, None], weight * along)
    return None if direction is None else (abs(scores.z) - _MEAN_SIZE) @ direction / _SIZE_SPREAD


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    return (stats.rankdata(values) - 0.5) / len(values) - 0.5


def _order_follows_values(dataset: Dataset, j: int) -> bool:
    """Say whether the measured values may be what decides which of like errors are the largest.

    Draws narrow near a prior's bound, and growing errors follow the value, as does their rounding.
    """
    if has_draws(dataset, j):
        return True
    form = dataset.raw.forms[j] if dataset.raw else None
    if not isinstance(form, GrowingSides | ProportionalError) or not form.size.any():
        return False
    own = form.rows(form.size > 0)
    at_one_value = own.moved_to(np.full(len(own.size), np.median(own.reference)))
    return bool(np.log(at_one_value.size).std() < _ROUNDING_SPREAD)


def overstated_errors(scores: Scores) -> dict[str, float]:
    """Test for residuals that are too small: all of them, or those with the largest errors."""
    dataset, count = scores.dataset, scores.dataset.n
    if not dataset.cov.any():
        return {}
    chance = special.chdtr(count, (scores.z**2).sum(axis=1)).mean() / 0.7
    variances = np.diagonal(dataset.cov, axis1=1, axis2=2)
    j = dataset.names.index(scores.name)
    if _order_follows_values(dataset, j):
        return {scores.name: chance}
    error_variance = variances[:, j]
    # Rounding must not decide the order of equal errors.
    along = error_variance if np.ptp(error_variance) else np.round(np.log(scores.variance), 6)
    trend = _size_trend(scores, np.ones(count), _centred_ranks(along))
    if trend is not None and np.ptp(variances, axis=0).any():
        chance = min(chance, special.ndtr(_calibrated(trend)) / 0.3)
    return {scores.name: chance}


def curvature(scores: Scores) -> dict[str, float]:
    """Test for trends of the residuals with squares, cubes and products of the covariates."""
    names, x = scores.dataset.covariates, _shrunk_covariates(scores.dataset)
    weight, p = scores.variance**-0.5, len(names)
    basis = np.linalg.qr(weight[:, None] * np.column_stack([np.ones(len(x)), x]))[0]
    terms = [(name, x[:, j] ** 2, 0.75) for j, name in enumerate(names)]
    terms += [(name, x[:, j] ** 3, 0.25) for j, name in enumerate(names)]
    if p <= _MOST_CROSSED:
        pairs = combinations(range(p), 2)
        terms += [(f"{names[i]} and {names[j]}", x[:, i] * x[:, j], 0.5) for i, j in pairs]
    chances: dict[str, float] = {}
    total = sum(share for *_, share in terms)
    for name, term, share in terms:
        if (direction := _orthogonal_part(basis, weight * term)) is not None:
            label, chance = f"{scores.name} along {name}", _two_sided(scores.z @ direction)
            chances[label] = min(chances.get(label, 1.0), chance * total / share)
    return chances


def changing_scatter(scores: Scores) -> dict[str, float]:
    """Test for residuals whose size changes along a covariate, or towards both of its ends."""
    names, x = scores.dataset.covariates, _shrunk_covariates(scores.dataset)
    # A point with a large error says little about the scatter.
    weight = np.minimum(np.quantile(scores.variance, 0.25) / scores.variance, 1.0)
    chances: dict[str, float] = {}
    for name, column in zip(names, x.T, strict=True):
        along, label = _centred_ranks(column), f"{scores.name} along {name}"
        for shape, share in ((along, 0.8), (along**2, 0.2)):
            if (trend := _size_trend(scores, weight, shape)) is not None:
                chance = _two_sided(trend) * len(names) / share
                chances[label] = min(chances.get(label, 1.0), chance)
    return chances


def heavy_tails(scores: Scores) -> dict[str, float]:
    """Test the largest residual, and the kurtosis (Anscombe and Glynn 1983)."""
    count = scores.dataset.n
    beyond = 2 * special.ndtr(-abs(scores.z).max(axis=1))
    chance = -special.expm1(count * special.log1p(-beyond)).mean() / 0.2
    if count >= 20:
        kurtosis = stats.kurtosistest(scores.z, axis=1).statistic
        chance = min(chance, special.ndtr(-_calibrated(kurtosis)) / 0.8)
    return {scores.name: chance}


def misfit(scores: Scores) -> dict[str, float]:
    """Test for waves in the density of the quantiles, which should be flat (Neyman 1937)."""
    quantiles, count = special.ndtr(scores.z), scores.dataset.n
    chance = 1.0
    for wave in _WAVES:
        # Not calibrated: a mixture's draws vary in ways that its prior, and not the data, allows.
        amplitude = abs(np.sqrt(2) * np.cos(np.pi * wave * quantiles).mean())
        if amplitude > _NEGLIGIBLE_WAVE:
            chance = min(chance, 2 * special.ndtr(-amplitude * np.sqrt(count)) * len(_WAVES))
    return {scores.name: chance}


def p_values(departure: Departure, variables: list[Scores]) -> dict[str, float]:
    """Run one test on each variable's scores, and correct for the number of variables."""
    tested = [item for scores in variables for item in departure(scores).items()]
    return {name: float(min(chance * len(variables), 1.0)) for name, chance in tested}
