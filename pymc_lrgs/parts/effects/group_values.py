"""Warn of tables on which the groups' one slope, or the mean of their own values, would be biased.

Within group g, the true x has some variance w_g (its "width"), the measured x adds an error, and y
is a line in the true x plus noise. There are two sources of bias:

1. In any grouping but the first, all groups have one width, w, and so one correction for the
   errors of x. That correction is wrong for a group whose w_g differs.
2. A free (unpooled) slope or scatter that few points measure has a skewed posterior. Its bias has
   the same sign in every group, and so does not average away.

Both are estimated from least squares within the k groups. For group g, of n_g points:

    e_g  the mean variance of the errors of x
    m_g  the variance of the measured x, which estimates w_g + e_g
    w    the mean of m_g - e_g over the groups, weighted by n_g - 1
    r_g  the reliability, w / (w + e_g): the factor by which errors flatten a least-squares slope
    b    the root mean square of the groups' least-squares slopes, divided by the mean r_g. It
         estimates the size of a typical true slope
    V    the variance of the residuals about each group's own line

``kind`` is "slope" or "scatter". ``NOTABLE_SHIFT`` is the least bias, in sigma, worth a warning.
In the code, a plain r is a response's index, and j is a covariate's.

Of a `Grouping`, ``codes`` gives each point's group. ``means`` and ``slopes`` list the covariates
whose mean or slope differs between groups, and ``scatters`` the responses whose scatter does.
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

    codes: np.ndarray  # (point,): its group, numbered from 0 to k - 1
    x: np.ndarray  # (point,): less its group's mean
    x_error_variance: np.ndarray  # (point,)
    sizes: np.ndarray  # n_g
    error_variance: np.ndarray  # e_g
    measured_variance: np.ndarray  # m_g, but at least e_g
    true_variance: float  # w
    reliability: np.ndarray  # r_g
    slope: float  # b
    residual_variance: float  # V

    def widths_differ(self) -> bool:
        """Say whether the groups' widths differ by more than chance.

        This is Levene's (1960) test: a one-way analysis of variance of |x| / sd. Here x is taken
        about its group's mean. If all groups have one width, x has the variance

            sd^2 = (w + the point's error variance) (1 - 1 / n_g),

        and the ratio of mean squares F = between / within is about F(k - 1, sum n_g - k).
        """
        sizes = self.sizes
        k = len(sizes)
        dof = sizes.sum() - k
        expected = (self.true_variance + self.x_error_variance) * (1 - 1 / sizes)[self.codes]
        distances = abs(self.x) / np.sqrt(expected.clip(1e-300))
        means = np.bincount(self.codes, distances) / sizes
        between = (sizes * (means - distances.mean()) ** 2).sum() / (k - 1)
        # Distances from a group's own mean are correlated (for two points they are equal). That
        # inflates `between`, by roughly n_g / (n_g - 2).
        between /= np.mean(sizes / (sizes - 2))
        within = ((distances - means[self.codes]) ** 2).sum() / dof
        ratio = between / (within + 1e-300)
        return bool(stats.f.sf(ratio, k - 1, dof) < _FALSE_ALARM)

    def bias_of_common_slope(self) -> float:
        """Give the bias, in sigma, of one slope for all groups. It is 0 if the widths may be equal.

        A group's least-squares slope has the expectation b (1 - e_g / m_g), and the variance
        V / ((n_g - 1) m_g). The model has w + e_g in place of m_g, which leaves the bias
        b e_g d_g / m_g, with d_g = m_g / (w + e_g) - 1. The one slope is the groups' mean, weighted
        by precision. Their biases cancel in it, unless the errors differ with the widths.
        """
        if not self.widths_differ():
            return 0.0
        excess = self.measured_variance / (self.true_variance + self.error_variance) - 1
        biases = self.slope * self.error_variance * excess / self.measured_variance
        precisions = (self.sizes - 1) * self.measured_variance / self.residual_variance
        return float(abs(precisions @ biases) / np.sqrt(precisions.sum()))

    def bias_of_mean(self, kind: str) -> float:
        """Give the rough bias of the unweighted mean of free slopes or scatters, in sigma.

        That is sum(bias_g) / sqrt(sum(variance_g)).

        - A scatter's relative bias and relative variance both go as 1 / (n_g - 2). So the ratio
          goes as sqrt(sum 1 / (n_g - 2)). Its coefficient, 1/2, is only rough.
        - A slope is a least-squares slope divided by r_g. V includes b^2 r_g e_g, so the likelihood
          is wider on the side of larger b, which moves its mean. Roughly,

              variance_g = V / (r_g^2 m_g (n_g - 1)),
              bias_g = variance_g (d ln V / db) = variance_g 2 b r_g e_g / V.
        """
        if kind == "scatter":
            # A scatter's relative bias and variance both go as 1 / (n_g - 2).
            return float(np.sqrt((1 / (self.sizes - 2)).sum()) / 2)
        information = self.reliability**2 * self.measured_variance * (self.sizes - 1)
        variances = self.residual_variance / information
        growth = 2 * self.slope * self.reliability * self.error_variance / self.residual_variance
        return float((growth * variances).sum() / np.sqrt(variances.sum()))


def _within_groups(table: Table, groups: Grouping, j: int, r: int) -> _WithinGroups | None:
    """Estimate the module's symbols for response r against covariate j.

    Only detections are used, in groups that have enough of them. Give None if fewer than two groups
    are left, or if x or the residuals have no spread.
    """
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


def _message_of_mean(groups: Grouping, kind: str) -> str:
    return (
        f"groups: there are {groups.count} free {kind}s, with too few points to each for "
        f"their plain mean to be trusted. It can be biased away from zero. Use pooled=True, or "
        f"take '{kind}' out of vary."
    )


def _messages_of_pair(table: Table, groups: Grouping, j: int, r: int) -> list[str]:
    """Give the messages for response r against covariate j.

    Slopes are tested if they vary by group and x is noisy, and scatters if they vary. The groups
    must be free, and enough of them that pooling is a remedy.
    """
    is_noisy = j in _noisy_covariates(table, groups)
    kinds = []
    if is_noisy and j in groups.slopes:
        kinds.append("slope")
    if groups.scatters:
        kinds.append("scatter")
    within = _within_groups(table, groups, j, r) if kinds and not groups.pooled else None
    if within is None or len(within.sizes) < _FEWEST_TO_POOL:
        return []
    biased = [kind for kind in kinds if within.bias_of_mean(kind) >= NOTABLE_SHIFT]
    return [_message_of_mean(groups, kind) for kind in biased]


def _messages_of_common_slope(table: Table, grouping: Grouping) -> list[str]:
    """Give a message for each noisy covariate whose one width for all groups biases a slope."""
    messages = []
    for j in _noisy_covariates(table, grouping):
        if j in grouping.widths:
            continue
        by_response = [_within_groups(table, grouping, j, r) for r in range(table.m)]
        if any(within and within.bias_of_common_slope() >= NOTABLE_SHIFT for within in by_response):
            messages.append(
                f"shared: {table.names[j]!r} is spread more widely in some groups than in "
                "others, and its errors differ with them. This model gives them one width, which "
                "biases the slope. Pass these groups as groups=, or fit each alone."
            )
    return messages


def biased_group_values(spec: Spec) -> list[str]:
    """Test each response against each numeric covariate, and give each distinct message once.

    A covariate that is measured once for each group has no width within a group, and is skipped.
    """
    table = spec.table
    groups = spec.effects.groups
    messages = []
    for grouping in spec.effects.groupings:
        messages += _messages_of_common_slope(table, grouping)
    if groups is None:
        return messages
    for j in table.numeric:
        if j not in groups.once:
            for r in range(table.m):
                messages += _messages_of_pair(table, groups, j, r)
    return list(dict.fromkeys(messages))
