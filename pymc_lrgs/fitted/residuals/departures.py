"""Posterior predictive p-values for particular ways in which normal scores can go wrong.

Each function gives p-values by the name of what was looked at, with a weighted Bonferroni
correction: each test's p-value is divided by its share of the level.
"""

from itertools import combinations

import numpy as np
from scipy import special, stats

from pymc_lrgs.fitted.residuals.scores import Residuals, Scores

_MEAN_SIZE, _SIZE_SPREAD = np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi)  # of |z|
_MOST_CROSSED = 5
_POWERS, _SHARES_OF_POWERS = range(2, 9), (0.75, 0.25)
_WAVES = np.arange(2, 10)
# No mixture is exactly right. A smaller misfit than this is not worth reporting at any n.
_NEGLIGIBLE_WAVE = 0.05


def calibrated(statistic: np.ndarray) -> float:
    """Reduce draws of a statistic that is standard normal in replicated data to one deviate.

    What varies from draw to draw, through the parameters and the limits, is missing from the
    variance of the draws' mean. A plain posterior predictive p-value ignores that, and so is too
    seldom small (Robins, van der Vaart and Ventura 2000).
    """
    count, variance = len(statistic), statistic.var()
    explained = min(variance * max(1 - np.sqrt(2 / count), 0), 0.75)
    return statistic.mean() / np.sqrt(1 - explained + variance / count)


def two_sided(statistic: np.ndarray) -> float:
    return 2 * special.ndtr(-abs(calibrated(statistic)))


def orthogonal_part(basis: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """Give the unit vector along a column's part outside an orthonormal basis, if it has one."""
    rest = column - basis @ (basis.T @ column)
    length = np.linalg.norm(rest)
    return rest / length if length > 1e-6 * np.linalg.norm(column) else None


def size_trend(z: np.ndarray, weight: np.ndarray, along: np.ndarray) -> np.ndarray | None:
    """Measure the weighted trend of |z| along a variable, as a standard normal for each draw."""
    direction = orthogonal_part((weight / np.linalg.norm(weight))[:, None], weight * along)
    return None if direction is None else (abs(z) - _MEAN_SIZE) @ direction / _SIZE_SPREAD


def centred_ranks(values: np.ndarray) -> np.ndarray:
    return (stats.rankdata(values) - 0.5) / len(values) - 0.5


def scatter_weight(own: Residuals) -> np.ndarray:
    """Weigh down the points with large errors, which say little about the scatter."""
    return np.minimum(own.weight**2 / np.quantile(own.weight**2, 0.75), 1.0)


def products(own: Residuals) -> dict[str, np.ndarray]:
    """Give the products of two numeric covariates, or of two that stand for categories."""
    names, numeric = own.spec.table.covariates, own.spec.table.numeric
    return {
        f"{own.name} along {names[i]} and {names[j]}": own.x[:, i] * own.x[:, j]
        for i, j in combinations(range(len(names)), 2)
        if len(names) <= _MOST_CROSSED and (i in numeric) == (j in numeric)
    }


def curvature(own: Residuals) -> dict[str, float]:
    """Test for trends with products of covariates, and the two lowest powers not fitted."""
    line, tests = own.basis(np.ones(len(own.x)), own.x), []
    for name, x in zip(own.spec.table.covariates, own.x.T, strict=True):
        basis, shares = line, list(_SHARES_OF_POWERS)
        for power in _POWERS:
            if shares and (direction := orthogonal_part(basis, own.weight * x**power)) is not None:
                tests.append((f"{own.name} along {name}", direction, shares.pop(0)))
                basis = np.column_stack([basis, direction])
    for label, product in products(own).items():
        if (direction := orthogonal_part(line, own.weight * product)) is not None:
            tests.append((label, direction, 0.5))
    chances, total = dict[str, float](), sum(share for *_, share in tests)
    for label, direction, share in tests:
        chances[label] = min(chances.get(label, 1.0), two_sided(own.z @ direction) * total / share)
    return chances


def changing_scatter(own: Residuals) -> dict[str, float]:
    """Test for residuals whose size changes along a covariate, or towards both of its ends."""
    names, weight, chances = own.spec.table.covariates, scatter_weight(own), dict[str, float]()
    for name, column in zip(names, own.x.T, strict=True):
        along, label = centred_ranks(column), f"{own.name} along {name}"
        for shape, share in ((along, 0.8), (along**2, 0.2)):
            if (trend := size_trend(own.z, weight, shape)) is not None:
                chance = two_sided(trend) * len(names) / share
                chances[label] = min(chances.get(label, 1.0), chance)
    return chances


def fixed_slopes(own: Residuals) -> dict[str, float]:
    """Test for a trend along each covariate whose slope was fixed."""
    basis, chances = own.basis(np.ones(len(own.x))), {}
    fixed = own.fixed_slopes
    for j in fixed:
        if (direction := orthogonal_part(basis, own.weight * own.x[:, j])) is not None:
            label = f"{own.name} along {own.spec.table.covariates[j]}"
            chances[label] = two_sided(own.z @ direction) * len(fixed)
    return chances


def fixed_intercept(own: Residuals) -> dict[str, float]:
    """Test for residuals that a free intercept would have taken up."""
    direction = orthogonal_part(own.basis(), own.weight) if "intercept" in own.fixed else None
    return {} if direction is None else {own.name: two_sided(own.z @ direction)}


def heavy_tails(scores: Residuals) -> dict[str, float]:
    """Test the largest residual, and the kurtosis (Anscombe and Glynn 1983)."""
    count = scores.spec.table.n
    beyond = 2 * special.ndtr(-abs(scores.z).max(axis=1))
    chance = -special.expm1(count * special.log1p(-beyond)).mean() / 0.2
    if count >= 20:
        kurtosis = stats.kurtosistest(scores.z, axis=1).statistic
        chance = min(chance, special.ndtr(-calibrated(kurtosis)) / 0.8)
    return {scores.name: chance}


def misfit(scores: Scores) -> dict[str, float]:
    """Test for waves in the density of the quantiles, which should be flat (Neyman 1937)."""
    quantiles, count = special.ndtr(scores.z), scores.spec.table.n
    chance = 1.0
    for wave in _WAVES:
        # Not calibrated: a mixture's draws vary in ways that its prior, and not the data, allows.
        amplitude = abs(np.sqrt(2) * np.cos(np.pi * wave * quantiles).mean())
        if amplitude > _NEGLIGIBLE_WAVE:
            chance = min(chance, 2 * special.ndtr(-amplitude * np.sqrt(count)) * len(_WAVES))
    return {scores.name: chance}
