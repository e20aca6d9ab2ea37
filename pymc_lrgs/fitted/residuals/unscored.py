"""Find the variables whose ``Samples`` do not say how a repeated measurement would fall.

The checks need each measurement's *normal score*, Phi^-1(q). Here q is the measurement's quantile
among repeated measurements, and Phi is the standard normal CDF.

``Samples`` give only the likelihood of the one measurement that was made. If that likelihood is
normal, it is taken to be the error's distribution too. Any other shape, such as a normal cut off by
a prior's bound, may depend on where the measurement fell. To leave out only the points with such
shapes would then bias the scores of the rest. So the whole variable is left unscored.

``table.raw.samples`` holds each point's likelihood as a sum of normal terms, with a ``weight`` (n,
term), a ``centre`` (n, term, d) and a ``cov`` (n, term, d, d). Its ``covered`` (n, d) marks the
values that were given as samples.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.fitted.residuals.statistics import TINY
from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.inputs.table import Table

# Limits on `_non_normality`. The first is a convention: well above zero, for the noise of a few
# hundred samples. The second is about the skewness of the logarithm of a 6 sigma measurement.
_NEARLY_NORMAL = 0.15
_NEARLY_NORMAL_IN_DEX = 0.6
# Error bars are lopsided if their two sides differ by 5%, and by far more than chance allows.
_NOTABLE_ASYMMETRY = 0.05
_STANDARD_ERRORS = 4.0
_MOST_ASYMMETRY = 3.0  # of any one point, so that an error bar near zero does not decide
# Three Gauss-Hermite nodes give a normal's first four moments exactly.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(3)


def has_samples(table: Table, j: int) -> bool:
    """Say whether any measurement of variable j was given as ``Samples``."""
    return bool(table.raw and table.raw.samples and table.raw.samples.covered[:, j].any())


def unscored_variables(table: Table) -> list[int]:
    """List the variables whose samples are not normal, or were drawn jointly with such samples."""
    if not (table.raw and table.raw.samples):
        return []
    sums = table.raw.samples
    variables = range(len(table.names))
    not_normal = [has_samples(table, j) and normal_percentiles(table, j) is None for j in variables]
    # Two variables count as drawn jointly if any point's first term gives them a covariance.
    drawn_jointly = (sums.cov[:, 0] != 0).any(axis=0)  # (d, d)
    return np.flatnonzero((drawn_jointly & not_normal).any(axis=1)).tolist()


class Percentiles(NamedTuple):
    values: np.ndarray  # (3, n): the 16th, 50th and 84th
    in_dex: bool


def normal_percentiles(table: Table, j: int) -> Percentiles | None:
    """Give variable j's percentiles in the units in which its samples are near enough to normal.

    Those are fit units under condition 1, and else table units under 2. Otherwise give None.

    1. `_non_normality` is below _NEARLY_NORMAL, and the error bars are symmetric in fit units.
    2. Under ``log=``, it is below _NEARLY_NORMAL_IN_DEX, and they are symmetric in table units.
       This is a normal error in table units, small enough to be nearly normal in dex too.
    """
    assert table.raw is not None and table.raw.samples is not None
    sums = table.raw.samples
    sampled = sums.covered[:, j]
    minus, plus = table.error_bars(j)
    medians = table.stated_values[:, j]
    percentiles = np.array([medians - minus, medians, medians + plus])
    in_fit_units = table.in_fit_units(percentiles, j)
    shape = _non_normality(sums.subset(sampled, np.s_[:]), j)
    if shape < _NEARLY_NORMAL and not _is_lopsided(in_fit_units[:, sampled]):
        return Percentiles(in_fit_units, in_dex=bool(table.log[j]))
    if table.log[j] and shape < _NEARLY_NORMAL_IN_DEX and not _is_lopsided(percentiles[:, sampled]):
        return Percentiles(percentiles, in_dex=False)
    return None


def _non_normality(sums: JointSums, j: int) -> float:
    """Give sqrt(mean over points of skewness^2 + (kurtosis - 3)^2 / 4), as in Jarque and Bera.

    Each point's likelihood is a sum of normal terms, whose moments are found by quadrature.
    """
    # Both are (point, term, node).
    nodes = sums.centre[..., j, None] + np.sqrt(sums.cov[..., j, j, None]) * _NODES
    weights = sums.weight[..., None] * _NODE_WEIGHTS

    def expectation(values: np.ndarray) -> np.ndarray:
        return np.average(values, (1, 2), weights, keepdims=True)

    z = nodes - expectation(nodes)
    z /= np.sqrt(expectation(z**2))
    skewness = expectation(z**3)
    kurtosis = expectation(z**4)
    return float(np.sqrt(np.mean(skewness**2 + (kurtosis - 3) ** 2 / 4)))


def _is_lopsided(percentiles: np.ndarray) -> bool:
    """Say whether error bars are asymmetric, either on average or in a trend with the value.

    ``percentiles`` is (3, n): the 16th, 50th and 84th. Their differences are the bars minus and
    plus. Pooling the points shows a skew that is too slight to see in one. A point's asymmetry
    is a = ln(plus / minus). The statistic is hypot(mean(a), mean(a r)), where r is the rank of the
    median, scaled to mean 0 and variance 1. Each term has the standard error sd(a) / sqrt(n).
    The statistic must exceed both _NOTABLE_ASYMMETRY and _STANDARD_ERRORS times that error.
    """
    minus, plus = np.diff(percentiles, axis=0).clip(TINY)
    asymmetry = (np.log(plus) - np.log(minus)).clip(-_MOST_ASYMMETRY, _MOST_ASYMMETRY)
    n = len(asymmetry)
    ranks = (percentiles[1].argsort().argsort() + 0.5) / n - 0.5  # their variance is 1 / 12
    trend = np.sqrt(12) * (asymmetry * ranks).mean()
    threshold = max(_NOTABLE_ASYMMETRY, _STANDARD_ERRORS * asymmetry.std() / np.sqrt(n))
    return bool(np.hypot(asymmetry.mean(), trend) > threshold)
