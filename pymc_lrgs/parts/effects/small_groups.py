"""Warn if free groups are too small for a cut on a response to be undone.

Each free group brings parameters of its own, which only its few points measure. These are Neyman
and Scott's (1948) *incidental parameters*. Under a cut their likelihood is skewed, since a group
may lie far below the cut and show only its tail. The skew has one sign in all groups, so the bias
does not fall with their number, while the errors do.

Take the response, in units of its standard deviation at fixed covariates, to be N(mu_i, 1). It is
kept with the chance Phi(t_i), where t_i = (mu_i - limit_i) / s_i and s_i^2 = 1 + width_i^2. With
h = phi(t) / Phi(t), a kept value has the second and third cumulants

    k2 = 1 - h (t + h) / s^2,        k3 = h ((t + h) (t + 2 h) - 1) / s^3.

Let K2 and K3 be their sums over a group. Under a flat prior, the posterior mean of its intercept
has the variance 1 / K2 and the bias -K3 / K2^2. In sigma, that bias is the skewness K3 / K2^1.5.
If all else were known, the mean of the intercepts would be biased by about sqrt(sum of skewness^2)
sigma. But the common slopes and scatter are pulled along, which lowers the intercepts further.

The t_i come from a quick truncated regression on the measured covariates.
"""

import numpy as np
from scipy import optimize, special

from pymc_lrgs.fitted.fit import Series
from pymc_lrgs.fitted.names import labels_of_response
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.spec import Spec

# The factor for that pull. It was 1 to 3 in simulated tables of 8 to 100 groups.
_AMPLIFICATION = 2.0
_NOTABLE_BIAS = 0.75  # in sigma. It cuts a 95% interval's coverage to 88%
# The quick fit gives its coefficients a normal prior of this width, in standard deviations of the
# kept responses. Without one, a group whose points all lie at the cut would sink without end.
_PRIOR_WIDTH = 2.0
_LOG_SCATTER_RANGE = (-8.0, 2.0)  # in the same units. It keeps points on a line from overflowing
_MOST_STEPS = 100  # bounds the time that the quick fit can take
_DEEPEST = -10.0  # a kept value is exponential below this t, and the cumulants would lose digits


def _hazard(t: np.ndarray) -> np.ndarray:
    return np.exp(-(t**2 + LOG_2_PI) / 2 - special.log_ndtr(t))


def _truncated_regression(
    codes: np.ndarray, x: np.ndarray, y: np.ndarray, limit: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fit y ~ N(intercept of the group + x slopes, sigma^2), kept if above the limit.

    Give the (n,) means, and sigma. All arguments are in standard units.
    """
    count = codes.max() + 1
    # Each coordinate is scaled by the root of its number of points, so that all are alike.
    units = np.sqrt(np.concatenate([np.bincount(codes).clip(1), np.full(x.shape[1] + 1, len(y))]))

    def means_and_sigma(vector: np.ndarray) -> tuple[np.ndarray, float]:
        log_sigma = np.clip(vector[-1], *_LOG_SCATTER_RANGE)
        return vector[codes] + x @ vector[count:-1], np.exp(log_sigma)

    def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        """Give minus the log posterior, and its gradient."""
        vector = scaled / units
        means, sigma = means_and_sigma(vector)
        z = (y - means) / sigma
        s = np.hypot(sigma, width)
        t = (means - limit) / s
        hazard = _hazard(t)
        value = (z**2 / 2 + np.log(sigma) + special.log_ndtr(t)).sum()
        by_mean = hazard / s - z / sigma
        by_log_sigma = (1 - z**2 - hazard * t * (sigma / s) ** 2).sum()
        gradient = np.concatenate([np.bincount(codes, by_mean), by_mean @ x, [by_log_sigma]])
        value += (vector[:-1] ** 2).sum() / (2 * _PRIOR_WIDTH**2)
        gradient[:-1] += vector[:-1] / _PRIOR_WIDTH**2
        return value, gradient / units

    start = np.zeros(len(units))
    options = {"maxiter": _MOST_STEPS}
    best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options)
    return means_and_sigma(best.x / units)


def incidental_bias(spec: Spec) -> float:
    """Estimate the largest bias of any result in sigma, or give 0 if the model has no such bias."""
    table = spec.table
    selection = spec.selection
    groups = spec.effects.groups
    if selection is None or groups is None or not selection.is_on_response(table):
        return 0.0
    (cut,) = selection.active  # groups are refused with several
    j = cut.variable
    r = j - table.p
    n_parameters = sum(response == r for response, _ in groups.coefficients)
    n_parameters += groups.scatters.count(r)
    if not n_parameters or np.ptp(table.values[:, j]) == 0:
        return 0.0

    # Standard units, with the sign for which the cut keeps what is above it.
    values = table.values[:, j]
    unit = cut.side * values.std()
    limit = (table.in_fit_units(cut.limit, j) - values.mean()) / unit
    width = cut.width / abs(unit)
    if table.log[j]:  # d log10(v) = dv / (v ln 10)
        width = width / (np.log(10) * table.in_table_units(values, j))
    x = np.ma.masked_invalid(table.values[:, : table.p])
    x = ((x - x.mean(axis=0)) / x.std(axis=0)).filled(0.0)
    y = (values - values.mean()) / unit
    means, sigma = _truncated_regression(groups.codes, x, y, limit, width)

    s = np.hypot(1, width / sigma)
    t = ((means - limit) / (sigma * s)).clip(_DEEPEST)
    h = _hazard(t)
    second = np.bincount(groups.codes, 1 - h * (t + h) / s**2)
    third = np.bincount(groups.codes, h * ((t + h) * (t + 2 * h) - 1) / s**3)
    squared_skewness = third[second > 0] ** 2 / second[second > 0] ** 3
    # One group's skewness is that of any fit under a cut, and its own interval shows it. Each
    # further parameter of a group, such as a slope, is taken to add as much as its intercept.
    of_further_groups = squared_skewness.sum() - squared_skewness.max()
    return float(_AMPLIFICATION * np.sqrt(n_parameters * of_further_groups))


def small_groups(spec: Spec) -> list[str]:
    """Give the one message if the bias is notable, and else an empty list."""
    bias = incidental_bias(spec)
    if bias < _NOTABLE_BIAS:
        return []
    groups = spec.effects.groups
    assert groups is not None
    return [
        f"selection: {groups.count} free groups of typically {np.median(groups.sizes):.0f} points "
        "are too small to undo this cut (incidental parameters). The mean intercept is biased "
        f"towards the objects that were cut out, by roughly {bias:.0f} sigma, and the slopes and "
        "scatter can be too large. Pooled groups cannot take a cut. Join the groups into a few "
        "large ones, or keep only a range of x in which the cut removes few objects."
    ]


def biased_labels(spec: Spec, series: Series) -> set[str]:
    """Give the labels of the response that was cut on, if the groups are too small for that cut."""
    if spec.selection is None or not small_groups(spec):
        return set()
    return labels_of_response(spec.table, series, spec.table.names[spec.selection.variables[0]])
