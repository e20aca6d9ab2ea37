"""What the tests of normal scores have in common.

z is a (draw, point) array of normal scores: residuals, transformed so that at a posterior draw
they are independent standard normals if the model is right. So for a unit vector u that does not
depend on them, T = z . u is standard normal too. Most tests choose a u that is orthogonal to every
change that the fit was free to make, and compute T at each draw. `calibrated` then reduces the
draws of T to one number. Phi is the standard normal CDF.
"""

import numpy as np
from scipy import linalg, special, stats

TINY = 1e-300  # about the least positive float: it keeps logarithms and quotients finite
# A direction counts as dependent on others if less than this share of its length is outside them.
# What is left is then mostly rounding error.
_RANK_TOLERANCE = 1e-6
# Allowing for the draws' variance may at most double a deviate, since 1 / sqrt(1 - 0.75) = 2.
_MOST_VARIANCE_BETWEEN_DRAWS = 0.75
_MEAN_OF_ABS_Z = np.sqrt(2 / np.pi)
_SD_OF_ABS_Z = np.sqrt(1 - 2 / np.pi)


def calibrated(statistic: np.ndarray) -> float:
    """Reduce S draws of a standard normal statistic T to one standard normal deviate.

    A plain posterior predictive p-value is too seldom small (Robins, van der Vaart and Ventura
    2000). If T has the variance v between draws, then by the law of total variance its posterior
    mean has only the variance 1 - v between data sets. The mean of S draws adds v / S. So

        deviate = mean(T) / sqrt(1 - v + v / S).

    An overestimate of v would inflate the deviate, and fail a sound fit. So in the term 1 - v, v is
    lowered by its standard error v sqrt(2 / S), and is capped at 0.75.
    """
    n_draws = len(statistic)
    variance = statistic.var()
    lowered = variance * max(1 - np.sqrt(2 / n_draws), 0)
    lowered = min(lowered, _MOST_VARIANCE_BETWEEN_DRAWS)
    return statistic.mean() / np.sqrt(1 - lowered + variance / n_draws)


def two_sided(statistic: np.ndarray) -> float:
    """Give the p-value 2 Phi(-|deviate|) for draws of a standard normal statistic."""
    return 2 * special.ndtr(-abs(calibrated(statistic)))


def orthonormal_basis(columns: np.ndarray) -> np.ndarray:
    """Give an orthonormal basis (n, rank) of (n, k) columns, whatever their lengths."""
    lengths = np.linalg.norm(columns, axis=0)
    unit_columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return linalg.orth(unit_columns, _RANK_TOLERANCE) if unit_columns.size else unit_columns


def orthogonal_part(basis: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """Give the unit vector along a column's part outside an orthonormal basis, if it has one."""
    outside = column - basis @ (basis.T @ column)
    length = np.linalg.norm(outside)
    return outside / length if length > _RANK_TOLERANCE * np.linalg.norm(column) else None


def size_trend(z: np.ndarray, weight: np.ndarray, along: np.ndarray) -> np.ndarray | None:
    """Measure the trend of |z| along a variable, as in Glejser's test of heteroscedasticity.

        T = (|z| - sqrt(2 / pi)) . u / sqrt(1 - 2 / pi),

    where u is the unit vector along the part of ``weight * along`` that is orthogonal to
    ``weight``. T has mean 0 and variance 1, and is normal by the central limit theorem.

    ``along`` (n,) is the variable. ``weight`` (n,) is each point's sensitivity to a change in the
    variance, so a change that is the same for all points moves the mean of |z| along ``weight``,
    and leaves the mean of T at 0. The result is (draw,), or None if ``along`` is constant.
    """
    constant = weight / np.linalg.norm(weight)
    direction = orthogonal_part(constant[:, None], weight * along)
    if direction is None:
        return None
    return (abs(z) - _MEAN_OF_ABS_Z) @ direction / _SD_OF_ABS_Z


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Replace values by their ranks, spread evenly over (-1/2, 1/2)."""
    return (stats.rankdata(values) - 0.5) / len(values) - 0.5
