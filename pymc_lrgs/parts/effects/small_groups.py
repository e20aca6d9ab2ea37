"""Warn if free groups are too small for a cut on a response, or for its limits.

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

Limits skew a group's likelihood in the same way. A limit's factor is Phi(t), which adds h (t + h)
to K2 and the k3 above to K3. A detection adds 1 to K2. Each limit is taken to have t = 0.
"""

import numpy as np
from scipy import optimize, special

from pymc_lrgs.fitted.fit import Series
from pymc_lrgs.fitted.names import labels_of_response
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.spec import Spec

# The factor for that pull. It was 1 to 3 in simulated tables of 8 to 100 groups.
_AMPLIFICATION = 2.0
_AMPLIFICATION_BY_LIMITS = 4.0  # it was 4 to 5 for 100 to 400 groups, of which half were limits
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


def _bias_of_skewness(spec: Spec, j: int, second: np.ndarray, third: np.ndarray) -> float:
    """Give the bias in sigma, before amplification, from the groups' K2 and K3 for variable j."""
    groups = spec.effects.groups
    assert groups is not None
    r = j - spec.table.p
    n_parameters = sum(response == r for response, _ in groups.coefficients)
    n_parameters += groups.scatters.count(r)
    squared_skewness = third[second > 0] ** 2 / second[second > 0] ** 3
    # One group's skewness is that of any such fit, and its own interval shows it. Each further
    # parameter of a group, such as a slope, is taken to add as much as its intercept.
    of_further_groups = squared_skewness.sum() - squared_skewness.max(initial=0.0)
    return float(np.sqrt(n_parameters * of_further_groups))


def _biases_by_limits(spec: Spec) -> dict[int, float]:
    """Give each response whose limits cause a notable bias, with that bias in sigma."""
    table = spec.table
    groups = spec.effects.groups
    if groups is None or groups.pooled:
        return {}
    h = _hazard(np.zeros(1))
    biases = {}
    for j in range(table.p, table.p + table.m):
        n_limits = np.bincount(groups.codes, table.limits[:, j] != 0)
        second = np.bincount(groups.codes, table.detected[:, j]) + n_limits * h**2
        third = n_limits * h * (2 * h**2 - 1)
        biases[j] = _AMPLIFICATION_BY_LIMITS * _bias_of_skewness(spec, j, second, third)
    return {j: bias for j, bias in biases.items() if bias >= _NOTABLE_BIAS}


def _bias_by_cut(spec: Spec) -> float:
    """Estimate the largest bias of any result in sigma, or give 0 if the model has no such bias."""
    table = spec.table
    selection = spec.selection
    groups = spec.effects.groups
    if selection is None or groups is None or not selection.is_on_response(table):
        return 0.0
    (cut,) = selection.active  # groups are refused with several
    j = cut.variable
    if np.ptp(table.values[:, j]) == 0:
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
    return _AMPLIFICATION * _bias_of_skewness(spec, j, second, third)


def small_groups(spec: Spec) -> list[str]:
    """Give a message for each notable bias."""
    groups = spec.effects.groups
    if groups is None:
        return []
    these = f"{groups.count} free groups of typically {np.median(groups.sizes):.0f} points"
    messages = [
        f"groups: {these} are too small for the limits on {spec.table.names[j]!r} (incidental "
        f"parameters). The mean intercept is biased towards the limits' side, by roughly "
        f"{bias:.0f} sigma, and the slopes can be too steep. Use pooled=True."
        for j, bias in _biases_by_limits(spec).items()
    ]
    bias = _bias_by_cut(spec)
    if bias >= _NOTABLE_BIAS:
        messages.append(
            f"selection: {these} are too small to undo this cut (incidental parameters). The mean "
            f"intercept is biased towards the objects that were cut out, by roughly {bias:.0f} "
            "sigma, and the slopes and scatter can be too large. Pooled groups cannot take a cut. "
            "Join the groups into a few large ones, or keep only a range of x in which the cut "
            "removes few objects."
        )
    return messages


def biased_labels(spec: Spec, series: Series) -> set[str]:
    """Give the labels of each response for whose cut or limits the groups are too small."""
    variables = set(_biases_by_limits(spec))
    if spec.selection is not None and _bias_by_cut(spec) >= _NOTABLE_BIAS:
        variables.add(spec.selection.variables[0])
    names = [spec.table.names[j] for j in variables]
    return set().union(*(labels_of_response(spec.table, series, name) for name in names))
