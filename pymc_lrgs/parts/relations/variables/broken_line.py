"""Add the coefficients and the break of a ``BrokenLine``.

The mean of each response is a straight line, plus a multiple of the hinge max(x - break_point, 0),
where x is the first covariate. Each response's ``break_point`` has a uniform prior over one range.
The hinge's multiple is the change of slope, and is the last of the ``curve_coefficients``. Those
have the normal prior of a polynomial's coefficients, which `add_coefficients` gives them.
"""

from functools import partial

import numpy as np
import pymc as pm

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.vectors import PyMCPrior
from pymc_lrgs.graph.starting import LEAST_VARIANCE
from pymc_lrgs.inputs.standardization import informative
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import convert_new_value, unit_of
from pymc_lrgs.likelihood.pilot import PilotFit, fit_pilot
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.relations.variables.curve import add_curve_variables, curve_of
from pymc_lrgs.parts.relations.variables.polynomial import (
    add_coefficients,
    add_reported_coefficients,
)
from pymc_lrgs.spec import Spec

# The default range leaves points on each side of the break, so that both slopes are measured.
# `_default_range` gives the rule. These four numbers are conventions.
_SHARE_BEYOND = 0.05
_FEWEST_BEYOND = 3
_MOST_BEYOND = 8
_GREATEST_SHARE_BEYOND = 0.4
_FEWEST_VALUES = 4  # distinct values of x: two for each straight segment
_TRIAL_BREAKS = 21  # this many are even in x, and twice as many are quantiles. A convention
# In log likelihood. A chain crosses a shallower valley between two breaks by itself. A break so far
# below the best is not tried, with a wide margin since least squares ignores the errors.
_SHALLOWEST_VALLEY = 2.0
_HOPELESS = 30.0
_ROUNDING = 1e-12  # how far, as a share of the range, a break may seem to lie outside it


def add_broken_line_variables(builder: Builder) -> None:
    add_curve_variables(builder, _add_mean)
    builder.edit_checks.append(_check_break)


def _add_mean(builder: Builder) -> tuple[str, ...]:
    """Add the coefficients and the breaks, and name them as inputs of the likelihood."""
    table = builder.spec.table
    scaling = builder.scaling
    x = _measured_x(builder)
    between = builder.spec.relation.description.between
    low, high = _given_range(table, x, between) if between else _default_range(table, x)
    builder.update_relation(breaks=(low, high))

    # Each response starts at the trial break that leaves it the least residual variance. The
    # fits are by least squares, on ``builder.core``: all points but any that a robust fit set
    # aside.
    trials = np.unique(_trial_breaks(x, low, high))
    fits = [fit_pilot(builder.core, scaling, partial(_basis, builder, trial)) for trial in trials]
    coefficients = np.array([fit.coefficients for fit in fits])  # (trial, m, coefficient)
    variance = np.array([fit.variance for fit in fits])  # (trial, m)
    best = variance.argmin(axis=0)
    responses = np.arange(table.m)
    add_coefficients(builder, PilotFit(coefficients[best, responses], variance[best, responses]))

    # The start and the prior are in fit units. The sampler's coordinate is the logit of the break's
    # place between the ends, which that transform takes in standard units.
    standard_range = (np.array([low, high]) - scaling.x_center[0]) / scaling.x_scale[0]
    builder.parameter(
        PyMCPrior,
        "break_point",
        trials[best],
        transform_options={"ends": standard_range},
        family=pm.Uniform,
        arguments=(low, high),
    )
    builder.other_starts = _candidates(builder, trials, coefficients, variance)
    add_reported_coefficients(builder)
    return ("curve_coefficients", "break_point")


def _candidates(
    builder: Builder, trials: np.ndarray, coefficients: np.ndarray, variance: np.ndarray
) -> tuple[Values, ...]:
    """Offer the best breaks as a start, and each response's other likely breaks in turn.

    The (trial,) breaks increase, and a break's log likelihood is -n log(variance) / 2.
    """
    responses = np.arange(variance.shape[1])
    best = variance.argmin(axis=0)
    choices = [best]
    for r in responses:
        log_likelihood = -builder.spec.table.n * np.log(variance[:, r] + LEAST_VARIANCE) / 2
        others = [peak for peak in _peaks(log_likelihood) if peak != best[r]]
        choices += [np.where(responses == r, peak, best) for peak in others]
    return tuple(
        {"curve_coefficients": coefficients[choice, responses], "break_point": trials[choice]}
        for choice in choices
    )


def _peaks(log_likelihood: np.ndarray) -> list[int]:
    """List the trial breaks that a valley parts from every better one, the best first."""
    order = np.argsort(-log_likelihood, kind="stable")
    peaks = [order[0]]
    for rank, trial in enumerate(order[1:], 1):
        height = log_likelihood[trial]
        if height < log_likelihood[order[0]] - _HOPELESS:
            break
        between = (slice(min(trial, other), max(trial, other) + 1) for other in order[:rank])
        if all(log_likelihood[span].min() < height - _SHALLOWEST_VALLEY for span in between):
            peaks.append(trial)
    return peaks


def _basis(builder: Builder, break_point: float, x: np.ndarray) -> list[np.ndarray]:
    """Take (n, p) x in fit units to the basis functions in standard units. The hinge is last."""
    hinge = np.maximum(x[:, 0] - break_point, 0) / builder.scaling.x_scale[0]
    return [*curve_of(builder).basis_functions(x), hinge]


def _trial_breaks(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """Space breaks evenly in x, and also by rank, since a long tail crowds the points together."""
    even = np.linspace(max(low, x.min()), min(high, x.max()), _TRIAL_BREAKS + 2)[1:-1]
    inside = np.unique(x[(low < x) & (x < high)])
    if not len(inside):
        return even
    # The levels sin^2(angle) are closest together near 0 and 1. That helps to find a break that
    # has only a few points beyond it.
    angles = np.linspace(0, np.pi / 2, 2 * _TRIAL_BREAKS + 2)[1:-1]
    return np.r_[even, np.quantile(inside, np.sin(angles) ** 2)]


def _measured_x(builder: Builder) -> np.ndarray:
    """Give the values of the first covariate from which the break's range and start are chosen.

    A detection is *informative* if its error is at most twice the covariate's scale. The values are
    the informative detections, if those are more than half of all. Otherwise all are used.
    """
    table = builder.spec.table
    detected = table.values[table.detected[:, 0], 0]
    well_measured = table.values[informative(table, builder.scaling)[:, 0], 0]
    x = well_measured if 2 * len(well_measured) > len(detected) else detected
    if 0 not in table.numeric or len(np.unique(x)) < _FEWEST_VALUES:
        raise _too_few_values(table)
    return x


def _too_few_values(table: Table) -> ValueError:
    return ValueError(
        "relation: BrokenLine breaks in the first covariate, and "
        f"{table.covariates[0]!r} has too few values for that. Put another first."
    )


def _default_range(table: Table, x: np.ndarray) -> tuple[float, float]:
    """Give the quantiles of x at q and 1 - q, which leave a share q of the points beyond each end.

    For n values, q n is 5% of n, but at least 3 points and at most 8. Also q is at most 0.4, so
    that a very small table still has a range.
    """
    points_beyond = np.clip(_SHARE_BEYOND * len(x), _FEWEST_BEYOND, _MOST_BEYOND)
    share = min(points_beyond / len(x), _GREATEST_SHARE_BEYOND)
    low, high = np.quantile(x, [share, 1 - share]).tolist()
    if low == high:
        raise _too_few_values(table)
    return low, high


def _given_range(table: Table, x: np.ndarray, between: tuple[float, float]) -> tuple[float, float]:
    """Bring ``between`` to the units of the fit, and check it against the data."""
    argument = "BrokenLine: between"
    name = table.covariates[0]

    def in_table_units(end: float) -> float:
        number = float(getattr(end, "value", end))  # it may be a Quantity
        return convert_new_value(number, unit_of(end), table, name, argument)

    ends = np.array([in_table_units(end) for end in between])
    if not ends[0] < ends[1]:
        raise ValueError(
            f"{argument} must be (low, high) in the units of {name!r}, not {between!r}. Put "
            "the lower first. To fix the break, use pm.do."
        )
    if table.log[0] and ends[0] <= 0:
        raise ValueError(
            f"{argument} is in the table's units under log= too, so it must be positive, not "
            f"{between!r}. Give values of {name!r}, and not their logarithms."
        )
    low, high = table.in_fit_units(ends, 0).tolist()
    if high <= x.min() or low >= x.max():
        least, most = table.in_table_units(np.array([x.min(), x.max()]), 0)
        raise ValueError(
            f"{argument} is {between!r}, but {name!r} runs from {least:.4g} to {most:.4g}. "
            "Give a range with points on both sides, in the table's units."
        )
    return low, high


def _check_break(spec: Spec, fixed: Values) -> None:
    """Refuse a break that is fixed outside the range of its prior."""
    if "break_point" not in fixed:
        return
    value = fixed["break_point"]
    low, high = spec.relation.bounds()["break_point"]
    slack = _ROUNDING * (high - low)
    if ((value < low - slack) | (value > high + slack)).any():
        unit = ", which are in dex" if spec.table.log[0] else ""
        raise ValueError(
            f"break_point: must be from {low:.6g} to {high:.6g}{unit}, not {value}. Correct "
            "it, or build the model with a BrokenLine(between=(low, high)) that holds it."
        )
