"""What a fit expects of each point, whatever its response was measured to be.

The checks weigh and order the residuals by these expectations. If the weights depended on the
measured response, a sound fit would show trends.

There are n points. r is an index among the responses, and j among all variables. ``table.values``
and ``table.error_sd`` are in fit units. ``table.raw`` holds the errors as the user quoted them, in
table units, and is None if all are normal in fit units.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.relation import FittedRelation
from pymc_lrgs.fitted.residuals.statistics import TINY
from pymc_lrgs.inputs.spread import centre_and_spread
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parameters import Values

# The parameters of a built-in mean relation. Each has the axes (draw, response, ...).
_OF_THE_MEAN = ("intercept", "slope", "curve_coefficients", "break_point")
# k parameters need k + 1 draws to span their changes. More are taken, as draws are correlated.
_DRAWS_PER_PARAMETER = 3
_SPARE_DRAWS = 10
_ROUNDING = 1e-9  # a singular value below this share of the largest is not a real direction
# The logarithm of a value is too noisy to regress on unless the value exceeds 2 sigma.
_LEAST_SIGNAL_TO_NOISE = 2.0
_FEWEST_FOR_POWER = 5  # points, for a regression with three coefficients


def shrunk_covariates(table: Table) -> np.ndarray:
    """Estimate the (n, p) true covariates from their measurements alone, by Kelley's formula.

        estimate = centre + (measured - centre) spread^2 / (spread^2 + error^2)

    The centre and spread are the location and standard deviation of the true values. A missing
    value is estimated by the centre.
    """
    x = np.zeros((table.n, table.p))
    for j in range(table.p):
        if table.missing[:, j].all():
            continue
        centre, spread = centre_and_spread(table, j)
        reliability = spread**2 / (spread**2 + table.error_sd[:, j] ** 2) if spread > 0 else 0.0
        x[:, j] = centre + np.nan_to_num((table.values[:, j] - centre) * reliability)
    return x


def mean_and_design(
    relation: FittedRelation, x: np.ndarray, r: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give response r's mean relation (n,) at x, and (n, k) columns that span its free changes.

    The columns are the principal components of the relation's draws at x. So they serve any
    relation, whatever is fixed or tied in it.
    """
    most_rank = _most_rank(relation.values, r)
    means = relation.means_at_points(x, _DRAWS_PER_PARAMETER * most_rank + _SPARE_DRAWS)[..., r]
    mean = means.mean(axis=0)
    _, singular_values, components = np.linalg.svd(means - mean, full_matrices=False)
    rank = int((singular_values > _ROUNDING * singular_values[0]).sum())
    return mean, components[: min(most_rank, rank)].T


def _most_rank(values: Values, r: int) -> int:
    """Count the parameters of response r's mean that vary between draws.

    No more principal components than that are kept. ``curve_input`` names a parameter of a function
    of the user's.
    """
    inputs = [values[name][:, r] for name in _OF_THE_MEAN if name in values]
    inputs += [draws for name, draws in values.items() if name.startswith("curve_input")]
    return sum(int((draws != draws[0]).any(axis=0).sum()) for draws in inputs)


def offset_and_scatter(
    relation: Relation, values: Values, effects: Additions, x: np.ndarray, r: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give response r's mean shift by random effects (n,), and its intrinsic variance (draw, n).

    The variance is Sigma_rr (t_i s_i)^2. Here t_i is the factor that a trend of the scatter with x
    puts on the standard deviation, and s_i is the factor that random effects put on it. Each is 1
    if the model lacks it. ``x`` is the (n, p) covariates.
    """
    variances = np.diagonal(values["scatter_cov"], axis1=1, axis2=2)[:, None]  # (draw, 1, m)
    no_offset = np.zeros((1, len(x), variances.shape[-1]))
    offset = no_offset + effects.offset_at(x - relation.scaling.x_center)  # (draw, n, m)
    factor = np.ones((len(x), 1))
    trend = relation.scatter_factor(x[None], values)
    if trend is not None:
        factor = factor * trend
    if effects.scatter is not None:
        factor = factor * effects.scatter
    return offset.mean(axis=0)[:, r], (variances * factor**2)[..., r]


def errors_are_normal(table: Table, j: int) -> bool:
    """Say whether variable j's errors are normal in fit units."""
    return table.raw is None or (not table.log[j] and bool(table.raw.forms[j].is_normal.all()))


def with_expected_errors(table: Table, j: int, expected: np.ndarray) -> Table:
    """Give a table with normal errors, in which those of variable j are taken at ``expected``.

    ``expected`` is (n,), in fit units. The correlations between the errors are kept.
    """
    expected = table.in_table_units(expected, j)
    errors = _errors_at(table, j, expected)
    if table.log[j]:  # d log10(y) = dy / (y ln 10)
        errors = errors / (np.log(10) * expected.clip(1e-100))
    stated = table.error_sd[:, j]
    factor = np.ones(table.values.shape)
    factor[:, j] = errors / np.where(stated > 0, stated, 1.0)
    return replace(table, cov=table.cov * factor[:, None] * factor[..., None], raw=None)


def _errors_at(table: Table, j: int, expected: np.ndarray) -> np.ndarray:
    """Give the errors that would have been quoted at the expected values, in table units.

    A form may settle them. Otherwise, quoted errors often grow as a power a of the measured value.
    That power is found by regression:

        ln error = a ln(measured / expected) + b ln(expected) + c.

    The term in b takes up any dependence on the true value, so a measures only the dependence on
    the noise. The regression uses the detections whose measured and expected values both exceed
    twice the error, and a is clipped between 0 (constant errors) and 1 (a percentage). The result
    is

        error (max(expected, error) / max(measured, error))^a.
    """
    assert table.raw is not None
    form = table.raw.forms[j]
    if (settled := form.sd_at(expected)) is not None:
        return settled
    error = form.rough_sd
    measured = table.stated_values[:, j]
    is_well_measured = np.minimum(measured, expected) > _LEAST_SIGNAL_TO_NOISE * error
    usable = (error > 0) & is_well_measured & table.detected[:, j]
    if usable.sum() < _FEWEST_FOR_POWER:
        return error
    floor = np.maximum(error, TINY)  # a value below its error counts as equal to it
    log_ratio = np.log(np.maximum(measured, floor) / np.maximum(expected, floor))
    design = np.column_stack([log_ratio[usable], np.log(expected[usable]), np.ones(usable.sum())])
    coefficients = np.linalg.lstsq(design, np.log(error[usable]))[0]
    power = np.clip(coefficients[0], 0, 1)
    return error * np.exp(-power * np.where(error > 0, log_ratio, 0.0))
