"""Warn of tables on which the groups' own slopes or scatters, or their mean, would be biased.

There are two faults. All groups share one width of the true covariates, and so one correction for
the errors of x, which is wrong for a group of another width. And a free value that few points
measure has a lopsided posterior, whose bias does not average away.

The sizes of both are estimated from least squares within the groups. For group g, of n_g points:

    e_g  the mean variance of the errors of x
    m_g  the variance of the measured x
    w    the variance of the true x, which the model takes to be the same in all groups
    r_g  the reliability, w / (w + e_g): the factor by which errors flatten a least-squares slope
    b    the root mean square of the groups' slopes, corrected for that
    V    the variance of the residuals about each group's own line
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.effects.grouping import Grouping
from pymc_lrgs.parts.errors.misreadings.trial import NOTABLE_SHIFT
from pymc_lrgs.spec import Spec

# The chance that groups of one width are taken to differ.
_FALSE_ALARM = 1e-3
# A group's own line leaves a residual only if it has this many points.
_LEAST_POINTS = 3
# Pooling is the remedy, and the usual rule is that a spread needs about five groups.
_FEWEST_TO_POOL = 5
# Keeps b finite if the errors account for all of the spread of x.
_LEAST_RELIABILITY = 0.05


@dataclass(frozen=True, eq=False)
class _WithinGroups:
    """One response against one covariate, about the means of the groups that have enough points."""

    codes: np.ndarray  # (point,): its group, among those
    x: np.ndarray  # (point,): less its group's mean
    x_error_variance: np.ndarray  # (point,)
    sizes: np.ndarray  # n_g
    error_variance: np.ndarray  # e_g
    measured_variance: np.ndarray  # m_g, but at least e_g
    true_variance: float  # w
    reliability: np.ndarray  # r_g
    slope: float  # b
    residual_variance: float  # V

    def real_share_of_widths(self) -> float:
        """Give the share of the widths' differences that is not chance, or 0 if all may be.

        This is Levene's (1960) test: an analysis of variance of |x|, each over its expected size.
        With k groups of one width, the ratio F is about F(k - 1, n - k). The share is 1 - 1 / F.
        """
        sizes = self.sizes
        k = len(sizes)
        dof = sizes.sum() - k
        expected = (self.true_variance + self.x_error_variance) * (1 - 1 / sizes)[self.codes]
        distances = abs(self.x) / np.sqrt(expected.clip(1e-300))
        means = np.bincount(self.codes, distances) / sizes
        between = (sizes * (means - distances.mean()) ** 2).sum() / (k - 1)
        # A group's distances go together, as they are taken from its own mean.
        between /= np.mean(sizes / (sizes - 2))
        within = ((distances - means[self.codes]) ** 2).sum() / dof
        ratio = between / (within + 1e-300)
        return 1 - 1 / ratio if stats.f.sf(ratio, k - 1, dof) < _FALSE_ALARM else 0.0

    def bias_from_widths(self, kind: str) -> np.ndarray:
        """Give the bias of each group's slope or scatter, in units of its error.

        Let d_g = m_g / (w + e_g) - 1 be the group's excess of variance. To first order, its
        least-squares slope is off by b e_g d_g / m_g, and has the variance V / ((n_g - 1) m_g). Its
        residual variance is off by (b e_g)^2 d_g / (w + e_g), and has the variance
        2 V^2 / (n_g - 1).
        """
        expected = self.true_variance + self.error_variance
        excess = self.measured_variance / expected - 1
        dof = self.sizes - 1
        if kind == "slope":
            precision = dof / self.measured_variance / self.residual_variance
            return self.slope * self.error_variance * excess * np.sqrt(precision)
        unexplained = (self.slope * self.error_variance) ** 2 / expected
        return unexplained * excess * np.sqrt(dof / 2) / self.residual_variance

    def widths_mislead(self, kind: str) -> bool:
        """Say whether the real differences in width would bias the slopes or scatters notably.

        The mean square of the biases, in sigma, is set against two bounds. A typical group is off
        by a notable shift if it reaches that shift squared. It also adds to the variance between
        the k groups, which is measured to about sqrt(2 / k) in these units.
        """
        mean_square = self.real_share_of_widths() * np.mean(self.bias_from_widths(kind) ** 2)
        error_of_spread = np.sqrt(2 / len(self.sizes))
        return bool(mean_square >= NOTABLE_SHIFT * min(NOTABLE_SHIFT, error_of_spread))

    def bias_of_mean(self, kind: str) -> float:
        """Give the rough bias of the unweighted mean of free slopes or scatters, in sigma.

        That is the sum of the groups' biases, over the root of the sum of their variances.
        """
        if kind == "scatter":
            # A scatter's relative bias and variance both go as 1 / (n_g - 2).
            return float(np.sqrt((1 / (self.sizes - 2)).sum()) / 2)
        information = self.reliability**2 * self.measured_variance * (self.sizes - 1)
        variances = self.residual_variance / information
        # ln V grows with the slope at this rate, which skews the slope's posterior by about the
        # rate times its variance.
        growth = 2 * self.slope * self.reliability * self.error_variance / self.residual_variance
        return float((growth * variances).sum() / np.sqrt(variances.sum()))


def _within_groups(table: Table, groups: Grouping, j: int, r: int) -> _WithinGroups | None:
    """Fit response r against covariate j, if the table has enough to do so."""
    usable = table.detected[:, : table.p].all(axis=1) & table.detected[:, table.p + r]
    usable &= np.bincount(groups.codes, usable, groups.count)[groups.codes] >= _LEAST_POINTS
    codes = np.unique(groups.codes[usable], return_inverse=True)[1]
    sizes = np.bincount(codes)
    if len(sizes) < 2:
        return None
    dof = sizes - 1
    values = table.values[usable]
    centred = values - groups.of_points(usable).mean_of(values)[groups.codes[usable]]
    covariates = centred[:, : table.p]
    x = covariates[:, j]
    y = centred[:, table.p + r]
    squares = np.bincount(codes, x**2)
    if not squares.all():
        return None

    # One plane for all groups, and then what each adds to its slope on x.
    common_slopes = np.linalg.lstsq(covariates, y)[0]
    residuals = y - covariates @ common_slopes
    added_slopes = np.bincount(codes, x * residuals) / squares
    residual_variance = ((residuals - added_slopes[codes] * x) ** 2).sum() / (dof - 1).sum()

    x_error_variance = table.cov[usable, j, j]
    error_variance = np.bincount(codes, x_error_variance) / sizes
    true_variance = max(np.average(squares / dof - error_variance, weights=dof), 0.0)
    expected = true_variance + error_variance
    if not (residual_variance > 0 and expected.all()):
        return None
    reliability = (true_variance / expected).clip(_LEAST_RELIABILITY)
    mean_square_slope = np.average((common_slopes[j] + added_slopes) ** 2, weights=squares)
    return _WithinGroups(
        codes=codes,
        x=x,
        x_error_variance=x_error_variance,
        sizes=sizes,
        error_variance=error_variance,
        measured_variance=np.maximum(squares / dof, error_variance),
        true_variance=true_variance,
        reliability=reliability,
        slope=np.sqrt(mean_square_slope) / np.average(reliability, weights=dof),
        residual_variance=residual_variance,
    )


def _noisy_covariates(table: Table, groups: Grouping) -> list[int]:
    """List the covariates that have errors, and a mean for each group."""
    return [j for j in groups.means if table.error_sd[:, j].any()]


def misleading_widths(spec: Spec, kind: str, r: int) -> list[str]:
    """Name the noisy covariates whose widths alone would make slopes or scatters seem to differ."""
    groups = spec.effects.groups
    assert groups is not None
    names = []
    for j in _noisy_covariates(spec.table, groups):
        within = _within_groups(spec.table, groups, j, r)
        if within is not None and within.widths_mislead(kind):
            names.append(spec.table.names[j])
    return names


def _message_of_widths(name: str, kind: str) -> str:
    return (
        f"groups: {name!r} has errors, and is spread more widely in some groups than in others. "
        f"The model gives all groups one width, so their {kind}s can seem to differ when they do "
        f"not. To compare {kind}s, fit each group's rows in a model of its own. For one {kind} "
        f"for all, take '{kind}' out of vary."
    )


def _message_of_mean(groups: Grouping, kind: str) -> str:
    return (
        f"groups: there are {groups.count} free {kind}s, with too few points to each for "
        f"their plain mean to be trusted. It can be biased away from zero. Use pooled=True, or "
        f"take '{kind}' out of vary."
    )


def _messages_of_pair(table: Table, groups: Grouping, j: int, r: int) -> list[str]:
    """Give the messages for response r against covariate j."""
    is_noisy = j in _noisy_covariates(table, groups)
    kinds = []
    if is_noisy and j in groups.slopes:
        kinds.append("slope")
    if groups.scatters:
        kinds.append("scatter")
    within = _within_groups(table, groups, j, r) if kinds else None
    if within is None:
        return []

    messages = []
    if is_noisy:
        misled = [kind for kind in kinds if within.widths_mislead(kind)]
        messages += [_message_of_widths(table.names[j], kind) for kind in misled]
    if not groups.pooled and len(within.sizes) >= _FEWEST_TO_POOL:
        biased = [kind for kind in kinds if within.bias_of_mean(kind) >= NOTABLE_SHIFT]
        messages += [_message_of_mean(groups, kind) for kind in biased]
    return messages


def biased_group_values(spec: Spec) -> list[str]:
    """Give each message once, however many pairs of variables lead to it."""
    table = spec.table
    groups = spec.effects.groups
    if groups is None:
        return []
    messages = []
    for j in table.numeric:
        if j not in groups.once:
            for r in range(table.m):
                messages += _messages_of_pair(table, groups, j, r)
    return list(dict.fromkeys(messages))
