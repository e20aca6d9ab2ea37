"""Find whether the true covariates depend on the size of the errors, and the fit is biased by it.

The model draws every true x from one population, whatever the point's errors. But faint objects
often have the larger errors. A noisy x is then shrunk towards the wrong mean, and most of all where
it is shrunk most. A response's errors do the same, by setting which points have the most weight.

Two things must hold for a variable's errors to be reported:

1. The dependence is real. Under the model a covariate's normal scores z are independent of any
   errors, so z and |z| are tested for a trend with their rank. The scores allow for random effects,
   limits and a cut, each of which can tie the measured values to the errors in a sound table.
2. It matters: one of the `expected_biases` is notable.

An error that is read as a function of the true value has that growth in the model already. But the
function may differ from point to point, as a percentage or an exposure does. So the errors are then
compared at one common value. ``Samples`` are tested only if they are nearly normal, and their skew
does not show that their widths grow with the value.

A covariate that is measured once for several points has a population of its own, and no scores. It
is tested in the same way, in a table with one row for each of its measurements.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_lrgs.fitted.findings import COMMON_LEVEL
from pymc_lrgs.fitted.fit import Fit, thinned
from pymc_lrgs.fitted.residuals.scores import Scores, nuisance_draws
from pymc_lrgs.fitted.residuals.statistics import TINY
from pymc_lrgs.fitted.residuals.unscored import has_samples, normal_percentiles
from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.inputs.table import Table, evenly
from pymc_lrgs.likelihood.density import Densities
from pymc_lrgs.matrices import outer
from pymc_lrgs.parts.populations.scores import covariate_scores
from pymc_lrgs.spec import Spec

SIZE_OF_ERRORS = "the size of the errors"  # the label under which the check then fails
# In sigma. A mixture takes up some of the dependence, so real biases are 0.4 to 1 of the estimate.
_NOTABLE_BIAS = 1.0
_FEWEST_POINTS = 20  # the tests' normal approximations need about so many
_MOST_POINTS = 5000  # in `expected_biases`, whose cost then does not grow with the table
# Errors whose standard deviation is below this share of their mean are taken to be equal.
_LEAST_SPREAD = 0.02
# If the exact covariates leave less than this share of the variance of the errors' ranks, the
# population already follows the errors, as it does once the advice has been taken.
_LEAST_UNEXPLAINED = 1e-3
# If an error sigma grows with the true value t, the likelihood's bars have ln(plus / minus) of
# about c d sigma / dt. The factor c is 2/3 for counts in dex, 1 for a log-normal and 2 for a
# percentage. This is half the least of those.
_LEAST_ASYMMETRY_OF_GROWTH = 1 / 3
_EM_STEPS = 20  # the estimate of a bias need only be rough
_LEAST_VARIANCE = 1e-6  # in standard units. It keeps every matrix invertible
_MEAN_OF_ABS_Z = np.sqrt(2 / np.pi)
_SD_OF_ABS_Z = np.sqrt(1 - 2 / np.pi)


class Dependence(NamedTuple):
    """A dependence of the true covariates on one variable's errors."""

    variable: int  # whose errors
    p_value: float
    responses: list[str]  # those whose relation it biases notably
    # Whether a covariate that is measured once follows its errors in width, and not in mean.
    of_width: bool = False


def grows_with_value(table: Table, j: int) -> bool:
    """Say whether variable j's errors are read as a function of its true value."""
    if table.raw is None:
        return False
    form = table.raw.forms[j]
    return form.moved_to(table.stated_values[:, j]) is not form


def _widths_of_samples(table: Table, j: int) -> np.ndarray | None:
    """Give the (n,) widths of variable j's ``Samples``, or None if they cannot be tested."""
    percentiles = normal_percentiles(table, j)
    if percentiles is None:
        return None
    low, median, high = percentiles.values
    widths = (high - low) / 2
    usable = table.detected[:, j] & (low < median) & (median < high)
    if usable.sum() < _FEWEST_POINTS or np.ptp(median[usable]) == 0:
        return None
    growth = stats.linregress(median[usable], widths[usable]).slope
    asymmetry = np.log((high - median)[usable] / (median - low)[usable]).mean()
    is_explained = asymmetry * growth > _LEAST_ASYMMETRY_OF_GROWTH * growth**2
    return None if is_explained else widths


def _errors_at_one_value(form: ErrorForm, values: np.ndarray) -> np.ndarray:
    """Give the (n,) errors that these measurements would have, if all had their mean true value."""
    common_value = np.full(len(values), np.nanmean(abs(form.estimate(values))))
    errors = form.sd_at(common_value)
    return form.moved_to(common_value).rough_sd if errors is None else errors


def _error_sizes(table: Table, j: int) -> np.ndarray | None:
    """Give variable j's (n,) errors as they were stated, or None if they are equal or not tested.

    A gap has no error. Limits that all have one error were given it as a filler, and so it says
    only that they are limits. Those points get the median error.
    """
    sizes: np.ndarray | None = np.mean(table.error_bars(j), axis=0)
    if has_samples(table, j):
        sizes = _widths_of_samples(table, j)
    elif table.raw is not None and grows_with_value(table, j):
        sizes = _errors_at_one_value(table.raw.forms[j], table.stated_values[:, j])
    if sizes is None:
        return None
    is_limit = table.limits[:, j] != 0
    has_error = (
        table.detected[:, j] if len(np.unique(sizes[is_limit])) < 2 else ~table.missing[:, j]
    )
    if not has_error.any() or sizes[has_error].std() <= _LEAST_SPREAD * sizes[has_error].mean():
        return None
    return np.where(has_error, sizes, np.median(sizes[has_error]))


def _typical_errors(table: Table, j: int) -> np.ndarray:
    """Give (n,) errors in fit units that do not depend on where each measurement happened to fall.

    An error in dex is e / (value ln 10). So it is replaced by a smooth function of e's rank.
    If errors grow with the value, the model allows for that growth, and so only their ratios at one
    common value count.
    """
    errors = table.error_sd[:, j]
    sizes = _error_sizes(table, j)
    is_noisy = table.detected[:, j] & (errors > 0)
    if not is_noisy.any():
        return np.zeros(table.n)
    if sizes is None:
        return np.full(table.n, np.median(errors[is_noisy]))
    if not table.log[j]:
        return sizes
    if grows_with_value(table, j):
        return sizes * np.median(errors[is_noisy]) / np.median(sizes[is_noisy])
    powers = np.vander(stats.rankdata(sizes) / table.n, 3)
    coefficients = np.linalg.lstsq(powers[is_noisy], np.log(errors[is_noisy]))[0]
    return np.where(sizes > 0, np.exp(powers @ coefficients), 0.0)


def _bias_of_line(
    x: np.ndarray, y: np.ndarray, x_variance: np.ndarray, y_variance: np.ndarray
) -> float:
    """Give the largest bias of a height, slope or scatter, in sigma. x is (n, p) and y is (n,).

    Take the true covariates t as N(0, T), with errors of covariance M_i, and y as b't plus noise.
    With K_i = M_i (T + M_i)^-1, the fit is nearly a regression of y on u_i = (I - K_i) x_i, with
    the weights w_i = 1 / (b'K_i T b + the variances of the scatter and of the error of y).

    Suppose that, given its errors, t_i really has the mean m_i and the second moment T + D_i. The
    fit's estimating equations then have the expectations

        height     sum of w_i b'K_i m_i
        slopes     sum of w_i (I - K_i) D_i K_i'b
        variance   sum of w_i^2 b'K_i D_i K_i'b / 2,    whose information is the sum of w_i^2 / 2.

    Unbiased estimates of m_i and D_i are x_i and x_i x_i' - M_i - T, so the form of the dependence
    need not be known. With equal errors, all three sums vanish.
    """
    n, p = x.shape
    error_cov = x_variance[:, :, None] * np.eye(p)
    ridge = _LEAST_VARIANCE * np.eye(p)
    # The population's mean and covariance T, by expectation-maximisation.
    cov = np.cov(x.T).reshape(p, p) + ridge
    for _ in range(_EM_STEPS):
        precision = np.linalg.inv(cov + error_cov)
        x = x - np.linalg.solve(precision.sum(axis=0), np.einsum("nij,nj->i", precision, x))
        shrinkage = error_cov @ precision  # K
        estimates = x - np.einsum("nij,nj->ni", shrinkage, x)  # u
        posterior_cov = shrinkage @ cov
        cov = (outer(estimates) + posterior_cov).mean(axis=0) + ridge

    design = np.column_stack([np.ones(n), estimates])
    weight = np.ones(n)
    for _ in range(_EM_STEPS):
        line_cov = np.linalg.pinv(design.T @ (weight[:, None] * design))
        line = line_cov @ (design.T @ (weight * y))
        from_errors = y_variance + line[1:] @ posterior_cov @ line[1:]
        scatter_variance = np.average((y - design @ line) ** 2 - from_errors, weights=weight**2)
        weight = 1 / (from_errors + max(scatter_variance, _LEAST_VARIANCE))

    loadings = line[1:] @ shrinkage  # (n, p): K'b
    excess = np.einsum("nij,nj->ni", outer(x) - error_cov - cov, loadings)  # D K'b
    of_height = weight @ (loadings * x).sum(axis=1)
    of_slopes = weight @ (excess - np.einsum("nij,nj->ni", shrinkage, excess))
    of_line = line_cov @ np.r_[of_height, of_slopes] / np.sqrt(np.diag(line_cov).clip(TINY))
    of_scatter = weight**2 @ (loadings * excess).sum(axis=1) / np.sqrt(2 * weight @ weight)
    return float(max(abs(of_line).max(), abs(of_scatter)))


def _without_random_effects(fit: Fit) -> np.ndarray:
    """Give the (n, d) values less the random effects of one posterior draw, in standard units.

    A draw leaves the points as widely spread as the model has them, which a mean would not. What an
    effect adds to the covariates is taken out of the responses too, by their least-squares slopes.
    """
    spec = fit.spec
    p = spec.table.p
    added = Densities(spec).additions(
        thinned(nuisance_draws(fit) | fit.relation_draws(), 1), np.arange(spec.table.n)
    )
    values = spec.table.values - spec.scaling.center
    if added.shift is not None:
        values -= added.shift[0]
    x, y = np.hsplit(values, [p])  # views
    y -= np.broadcast_to(added.offset_at(x[None]), (1, *y.shape))[0]
    if added.covariates is not None:
        is_complete = ~np.isnan(values).any(axis=1)
        design = np.column_stack([np.ones(len(x)), x, added.covariates[0]])[is_complete]
        slopes = np.linalg.lstsq(design, y[is_complete])[0]
        y -= added.covariates[0] @ (slopes[1 : 1 + p] + slopes[1 + p :])
        x -= added.covariates[0]
    return values / spec.scaling.scale


def expected_biases(fit: Fit) -> dict[str, float]:
    """Estimate, for each response, the largest bias in sigma from a dependence on the errors.

    The estimate is that for a straight line with no cut, and takes a limit as a value.
    """
    spec = fit.spec
    table = spec.table
    values = _without_random_effects(fit)
    errors = np.column_stack([_typical_errors(table, j) for j in range(table.p + table.m)])
    variances = (errors / spec.scaling.scale) ** 2
    covariates = spec.per_point_variables[: -table.m]
    biases = {}
    for j, name in enumerate(table.responses, start=table.p):
        usable = np.flatnonzero(~np.isnan(values[:, [*covariates, j]]).any(axis=1))
        if len(usable) < _FEWEST_POINTS:
            continue
        points = usable[evenly(len(usable), _MOST_POINTS)]
        of_x = np.ix_(points, covariates)
        bias = _bias_of_line(values[of_x], values[points, j], variances[of_x], variances[points, j])
        biases[name] = bias * np.sqrt(len(usable) / len(points))
    return biases


def _scores_to_test(fit: Fit) -> list[Scores]:
    """Give scores that are independent of the errors if the model is right.

    Under a Dirichlet process, a measurement is scored given its sampled true value, which says
    nothing of the population. The normal scores of the true values' ranks then take its place.
    """
    found = []
    for scores in covariate_scores(fit, with_known_responses=True):
        z = scores.z
        if "x_true" in scores.values:
            true = scores.values["x_true"][..., scores.predictive.variable]  # (draw, point)
            z = special.ndtri(stats.rankdata(true, axis=1) / (len(scores.points) + 1))
        found.append(scores._replace(z=z))
    return found


def _trend_p_values(scores: Scores, sizes: np.ndarray) -> list[float]:
    """Test z and |z| for a trend with the normal scores u of the errors' ranks.

    Given the errors, sum(u z) / |u| is standard normal. Its mean over the draws varies less, so the
    test is conservative. The fit leaves z no trend with the exact covariates that it is predicted
    from, so those are projected out of u.
    """
    spec = scores.predictive.spec
    n = len(scores.points)
    sizes = sizes[scores.points]
    if n < _FEWEST_POINTS or np.ptp(sizes) == 0:
        return []
    exact = [j for j in scores.predictive.known if j < spec.table.p and spec.exact[:, j].all()]
    known = spec.table.values[:, exact]
    ranks = special.ndtri(stats.rankdata(np.column_stack([sizes, known]), axis=0) / (n + 1))
    design = np.column_stack(
        [np.ones(n), ranks[:, 1:], (known - spec.scaling.center[exact]) / spec.scaling.scale[exact]]
    )
    u = ranks[:, 0] - design @ np.linalg.lstsq(design, ranks[:, 0])[0]
    if u.var() < _LEAST_UNEXPLAINED * ranks[:, 0].var():
        return []
    of_size = (abs(scores.z) - _MEAN_OF_ABS_Z) / _SD_OF_ABS_Z
    trends = np.array([scores.z.mean(axis=0) @ u, of_size.mean(axis=0) @ u]) / np.linalg.norm(u)
    return list(2 * special.ndtr(-abs(trends)))


def _scores_of_one_normal(x: np.ndarray, variance: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Give the (n,) normal scores of x ~ N(design b, T + variance), with b and T fitted."""
    weight = np.ones(len(x))
    for _ in range(_EM_STEPS):
        root = np.sqrt(weight)
        residuals = x - design @ np.linalg.lstsq(root[:, None] * design, root * x)[0]
        true_variance = np.average(residuals**2 - variance, weights=weight**2)
        weight = 1 / (variance + max(true_variance, _LEAST_VARIANCE))
    return residuals * np.sqrt(weight)


def _dependence_if_measured_once(spec: Spec, j: int) -> Dependence | None:
    """Test covariate j, which is measured once, on the averages of the points that share it.

    Its mean may follow the exact covariates, so those are projected out of the errors' ranks in the
    test of z. Its width follows nothing, so they stay in the test of |z|.
    """
    table = spec.table
    sizes = _error_sizes(table, j)
    if sizes is None:
        return None
    errors = np.column_stack([_typical_errors(table, k) for k in range(table.p + table.m)])
    values = spec.effects.averaged((table.values - spec.scaling.center) / spec.scaling.scale)
    variances = spec.effects.variance_of_average((errors / spec.scaling.scale) ** 2)
    x, y = np.hsplit(values, [table.p])
    x_variance, y_variance = np.hsplit(variances, [table.p])
    has_x = ~np.isnan(x).any(axis=1)
    biased = []
    for r, name in enumerate(table.responses):
        rows = np.flatnonzero(has_x & ~np.isnan(y[:, r]))
        if len(rows) < _FEWEST_POINTS:
            continue
        if (
            _bias_of_line(x[rows], y[rows, r], x_variance[rows], y_variance[rows, r])
            > _NOTABLE_BIAS
        ):
            biased.append(name)
    if not biased:
        return None

    n = has_x.sum()
    exact = x[has_x][:, spec.exact[:, : table.p].all(axis=0)]
    design = np.column_stack([np.ones(n), exact])
    z = _scores_of_one_normal(x[has_x, j], x_variance[has_x, j], design)
    sizes = spec.effects.averaged(sizes[:, None])[has_x]
    ranks = special.ndtri(stats.rankdata(np.column_stack([sizes, exact]), axis=0) / (n + 1))
    u = ranks[:, 0] - ranks[:, 0].mean()
    design = np.column_stack([design, ranks[:, 1:]])
    unexplained = u - design @ np.linalg.lstsq(design, u)[0]
    n_tests = 2 * len(spec.effects.once)  # for Bonferroni's correction

    def p_of_trend(scores: np.ndarray, pattern: np.ndarray) -> float:
        if pattern.var() <= _LEAST_UNEXPLAINED * u.var():
            return 1.0
        return float(n_tests * 2 * special.ndtr(-abs(scores @ pattern) / np.linalg.norm(pattern)))

    # A trend of the mean makes one of |z| too, so it is tested first.
    if (p_value := p_of_trend(z, unexplained)) < COMMON_LEVEL:
        return Dependence(j, p_value, biased)
    if (p_value := p_of_trend(abs(z) / _SD_OF_ABS_Z, u)) < COMMON_LEVEL:
        return Dependence(j, p_value, biased, of_width=True)
    return None


def dependence_on_errors(fit: Fit) -> Dependence | None:
    """Give the variable whose errors the true covariates follow most clearly, if that matters."""
    spec = fit.spec
    if fit.needs_model or not fit.complete or fit.has_lost_points() or not spec.table.m:
        return None
    found = [_dependence_if_measured_once(spec, j) for j in spec.effects.once]
    found.append(_dependence_of_points(fit))
    return min(filter(None, found), key=lambda dependence: dependence.p_value, default=None)


def _dependence_of_points(fit: Fit) -> Dependence | None:
    """Test the covariates that are measured anew at each point."""
    spec = fit.spec
    table = spec.table
    if spec.population.is_flat or not spec.per_point.table.uncertain_covariates:
        return None
    sizes = {j: _error_sizes(table, j) for j in spec.per_point_variables}
    varying = {j: of_variable for j, of_variable in sizes.items() if of_variable is not None}
    if not varying:
        return None
    biased = [name for name, bias in expected_biases(fit).items() if bias > _NOTABLE_BIAS]
    if not biased:
        return None

    tests = [
        (p_value, j)
        for scores in _scores_to_test(fit)
        for j in varying
        for p_value in _trend_p_values(scores, varying[j])
    ]
    p_value, j = min(tests, default=(1.0, 0))
    p_value *= max(len(tests), 1)  # Bonferroni's correction
    return Dependence(j, float(p_value), biased) if p_value < COMMON_LEVEL else None
