"""The nodes at which a curve's likelihood is summed over the one uncertain covariate, x.

Each row has a grid of its own, for the trapezoid rule. On a normal integrand of width s, that rule
has a relative error of at most

    2 exp(-2 pi^2 s^2 / step^2),

with a sign that differs from point to point. The nodes are evenly spaced in a variable t, and two
smooth changes of variable take t to x. Their derivatives go into the weights.

1. t to u. These differ by a constant, unless the integrand jumps at an exact limit. Then
   u = limit - side * b * softplus((t - t_0) / b), so that the nodes crowd towards the limit and the
   integrand fades. Here b is _SOFTPLUS_STEPS steps, and t_0 is _LIMIT_NODES steps into the grid.
   (In `lay_nodes`, ``t`` is this t in units of the step.)
2. u to x. These are nearly equal between the resolution's ends. Beyond them x grows exponentially,
   so that a few nodes hold all of a population that reaches far past the data. `_stretch` has
   the equation.

The `Resolution` gives the settings that all rows share: ``covariate``, the index j of x; its
``spread``, roughly its standard deviation; ``ends`` = (low, high), which enclose the data; the
curve's rough ``gradients``, tabulated evenly between those ends; a low estimate of each response's
``scatter``; and the user's factor ``refine``. A *tail* is the part of a grid beyond an end. An
*exact limit* is a limit on x with no error. A limit's side is +1 if it is an upper one, and -1 if a
lower.

``rows.table`` has one entry for each row, ``rows.point`` gives each row's point, and
``rows.log_weight`` its weight in that point's sum. ``covariate`` is None if no covariate needs a
grid. Each row then has one node, at its measured covariates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.capacity import check_nodes
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import NEVER
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.parts.relations.forms.covariate_errors import CovariateErrors
from pymc_lrgs.parts.relations.forms.resolution import Resolution

BLOCK = 8  # nodes that the kernels handle at once

# The step. Constants with no derivation beside them are conventions that trade time for accuracy.
_STEP_IN_WIDTHS = 1.4  # step / s; the formula above then gives an error of 1e-4
_FINEST_POPULATION = 0.12  # components as narrow as this times the spread are resolved
_FINEST_RESPONSE = 0.04  # y's factor is resolved down to this times min(error of x, spread)
_MOST_NODES = 2000  # between one row's ends, before any refinement; it bounds the cost
# The gradient is the largest of three: at the middle of a row's range, and at this fraction of the
# range's length to either side. A detection's range is 11 sigma long.
_PROBE_OF_DETECTION = 0.15  # 1.65 sigma, within which 90% of its likelihood lies
_PROBE_OF_OTHERS = 0.5  # the ends
_TINY = 1e-300  # makes 0 / 0 zero

# The range.
_SIGMAS = 5.5  # of a measurement, beyond which lies 4e-8 of its likelihood
# The next two are in spreads. With them, x reaches 0.5 exp(1 + 1.7 / 0.5) = 40 spreads past an end.
_TAIL_UNIT = 0.5  # the length in u over which the step in x grows by e
_TAIL_LENGTH = 1.7  # in u
_LARGEST_EXPONENT = 50  # in the tails, against overflow
_NEWTON_STEPS = 20  # a step lowers the exponent by about 1, and it starts below 8

# At an exact limit. The first node lies exp(-16 / 1.5) = 2e-5 softplus units from it.
# In spreads. A limit with a smaller error is a step that _MOST_NODES could not resolve, and under
# 1e-4 of its likelihood lies beyond it. So it gets the grid of an exact limit.
_SHARP_LIMIT = 1e-4
_LIMIT_NODES = 16  # that are added
_SOFTPLUS_STEPS = 1.5  # the softplus's unit, in steps

_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, modulo 1, are spread most evenly


@dataclass(frozen=True, eq=False)
class Nodes:
    """The grids of some rows, cut into blocks. Those of one row are consecutive."""

    row: np.ndarray  # (block,)
    x: np.ndarray  # (block, node, p): the true covariates
    log_step: np.ndarray  # (block, node): log(the quadrature's weight in x, times the row's weight)
    # (block, node): 1 and -1 by turns, to estimate the rule's error; 0 if x is exact
    parity: np.ndarray
    edge: np.ndarray  # (block, node): 1 at the ends of a grid, which could be too short


def _ranges(table: Table, resolution: Resolution, j: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's range of plausible true values of covariate j, as (start, end).

    It is the measurement -/+ _SIGMAS sqrt(refine) errors. It is open below for an upper limit, open
    above for a lower limit, and open on both sides for a missing value.
    """
    x = table.values[:, j]
    side = table.limits[:, j]
    missing = table.missing[:, j]
    reach = _SIGMAS * resolution.refine**0.5 * table.error_sd[:, j]
    start = np.where(missing | (side > 0), -np.inf, x - reach)
    end = np.where(missing | (side < 0), np.inf, x + reach)
    return start, end


def _has_no_error(table: Table, resolution: Resolution, j: int) -> np.ndarray:
    """Mark the rows in which covariate j has no error, or is a limit with next to none."""
    negligible = np.where(table.limits[:, j] != 0, _SHARP_LIMIT * resolution.spread, 0.0)
    return table.error_sd[:, j] <= negligible


def _steps(
    table: Table, resolution: Resolution, j: int, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Choose each row's step from the width s of its integrand, whose factors' precisions add.

    1 / s^2 = 1 / (population's width)^2 + 1 / (error of x)^2 + sum of gradient^2 / Var(y | x).

    The population's width is _FINEST_POPULATION spreads, and the sum is over the responses that are
    not missing. Var(y | x) is the scatter's variance plus that of y's error given x's. It is raised
    if need be, so that sqrt(Var) / gradient is at least _FINEST_RESPONSE min(error of x, spread).
    Then

        step = max(_STEP_IN_WIDTHS s, (end - start) / _MOST_NODES) / refine.
    """
    errors = CovariateErrors(table)
    x_error = np.where(_has_no_error(table, resolution, j), np.inf, table.error_sd[:, j])
    precision = (_FINEST_POPULATION * resolution.spread) ** -2 + x_error**-2

    low, high = resolution.ends
    tabulated_at = np.linspace(low, high, len(resolution.gradients))
    middle = (start + end) / 2
    probe = (end - start) * np.where(table.detected[:, j], _PROBE_OF_DETECTION, _PROBE_OF_OTHERS)
    for r, gradients in enumerate(np.transpose(resolution.gradients)):
        nearby = [np.interp(middle + k * probe, tabulated_at, gradients) for k in (-1, 0, 1)]
        # If the errors are correlated, the mean error of y changes with the true x too.
        # That mean is loading @ whitening @ (measured x - true x), which is the regression
        # M_yx M_xx^-1 (measured x - true x) for the error covariance M.
        from_correlation = abs(errors.loading[:, r, j] * errors.whitening[:, j, j])
        gradient = np.max(nearby, axis=0) + from_correlation
        variance = errors.responses.cov[:, r, r] + resolution.scatter[r] ** 2
        least_sd = _FINEST_RESPONSE * gradient * np.minimum(x_error, resolution.spread)
        variance = np.maximum(variance, least_sd**2 + _TINY)
        precision += np.where(table.missing[:, table.p + r], 0.0, gradient**2 / variance)

    step = np.maximum(_STEP_IN_WIDTHS / np.sqrt(precision), (end - start) / _MOST_NODES)
    return step / resolution.refine


def _stretch(
    u: np.ndarray, below: np.ndarray, above: np.ndarray, resolution: Resolution
) -> tuple[np.ndarray, np.ndarray]:
    """Give x - u and its derivative, for rows that have a tail ``below``, ``above`` or both.

    x - u = unit exp(1 + (u - high) / unit) - unit exp(1 + (low - u) / unit).

    The first term is present only with a tail above, and the second only with a tail below. The
    unit is _TAIL_UNIT spreads.
    """
    low, high = resolution.ends
    unit = _TAIL_UNIT * resolution.spread
    down = np.where(below, np.exp((1 + (low - u) / unit).clip(max=_LARGEST_EXPONENT)), 0.0)
    up = np.where(above, np.exp((1 + (u - high) / unit).clip(max=_LARGEST_EXPONENT)), 0.0)
    return unit * (up - down), up + down


def _unstretched(
    x: np.ndarray, below: np.ndarray, above: np.ndarray, resolution: Resolution
) -> np.ndarray:
    """Solve u + stretch(u) = x by Newton's method, with u kept within two tails of the ends."""
    low, high = resolution.ends
    margin = 2 * _TAIL_LENGTH * resolution.spread
    u = x.clip(low - margin, high + margin)
    for _ in range(_NEWTON_STEPS):
        stretch, derivative = _stretch(u, below, above, resolution)
        u = u - (u + stretch - x) / (1 + derivative)
        u = u.clip(low - margin, high + margin)
    return u


class _Grids(NamedTuple):
    """One grid for each row. Lengths are in u."""

    start: np.ndarray
    end: np.ndarray
    step: np.ndarray
    exact: np.ndarray  # x is known, so one node serves
    below: np.ndarray  # it has a tail below the resolution's ends
    above: np.ndarray
    limit_side: np.ndarray  # the side of an exact limit at which the grid ends, or 0
    limit: np.ndarray  # the value of u at that limit


def _plan_grids(rows: Rows, resolution: Resolution, j: int, finer: np.ndarray | None) -> _Grids:
    """Choose each row's range and step.

    The range is that of `_ranges`, cut off _TAIL_LENGTH spreads beyond the ends. If the row has an
    exact limit inside those bounds, the grid starts or ends at the limit.
    """
    table = rows.table
    low, high = resolution.ends
    start, end = _ranges(table, resolution, j)
    below = start < low
    above = end > high
    step = _steps(table, resolution, j, start.clip(low, high), end.clip(low, high))
    if finer is not None:
        step = step / finer[rows.point]

    tail = _TAIL_LENGTH * resolution.spread
    no_error = _has_no_error(table, resolution, j)
    u = _unstretched(np.nan_to_num(table.values[:, j]), below, above, resolution)
    within_tails = (low - tail < u) & (u < high + tail)
    limit_side = np.where(no_error & within_tails, table.limits[:, j], 0)
    return _Grids(
        start=np.where(limit_side < 0, u, start.clip(low - tail, high)),
        end=np.where(limit_side > 0, u, end.clip(low, high + tail)),
        step=step,
        exact=table.detected[:, j] & no_error,
        below=below,
        above=above,
        limit_side=limit_side,
        limit=u,
    )


def lay_nodes(
    rows: Rows, resolution: Resolution, phase: float = 0.0, finer: np.ndarray | None = None
) -> Nodes:
    """Give each row a grid of its own.

    ``phase`` shifts every grid by that share of its step, and ``finer`` divides each point's step.
    """
    table = rows.table
    j = resolution.covariate
    measured_x = np.nan_to_num(table.values[:, None, : table.p])
    if j is None:
        zero = np.zeros((table.n, 1))
        return Nodes(np.arange(table.n), measured_x, rows.log_weight[:, None], zero, zero)

    grids = _plan_grids(rows, resolution, j, finer)
    n_steps = np.ceil((grids.end - grids.start) / grids.step)
    n_nodes = n_steps + 1 + np.where(grids.limit_side != 0, _LIMIT_NODES, 0)
    n_nodes = np.where(grids.exact, 1, n_nodes)
    check_nodes(int(n_nodes.sum()), table.p + table.m)

    # Round each grid up to whole blocks. From here on, arrays are (block, node).
    n_blocks = np.ceil(n_nodes / BLOCK).astype(int)
    row = np.repeat(np.arange(table.n), n_blocks)
    block_in_row = np.arange(len(row)) - (n_blocks.cumsum() - n_blocks)[row]
    index = BLOCK * block_in_row[:, None] + np.arange(BLOCK)
    last_index = (BLOCK * n_blocks - 1)[row, None]
    grid = _Grids._make(by_row[row, None] for by_row in grids)
    ends_at_limit = grid.limit_side != 0

    # The code's t counts steps from the grid's first node, plus an offset in [-0.5, 0.5) that
    # differs from row to row. If the grids lined up, a component of the population could collapse
    # onto a shared node, with an unbounded likelihood.
    t = index + ((row * _GOLDEN + phase) % 1)[:, None] - 0.5

    # 1. t to u. The derivative of the softplus is the logistic function.
    centred = (grid.start + grid.end) / 2 + grid.step * (t - last_index / 2)
    inward = (t - _LIMIT_NODES) / _SOFTPLUS_STEPS
    from_limit = grid.step * _SOFTPLUS_STEPS * np.logaddexp(0, inward)
    u = np.where(ends_at_limit, grid.limit - grid.limit_side * from_limit, centred)
    log_crowding = np.where(ends_at_limit, special.log_expit(inward), 0.0)

    # 2. u to x.
    stretch, derivative = _stretch(u, grid.below, grid.above, resolution)
    log_step = np.log(grid.step * (1 + derivative)) + log_crowding

    # An exact x is the first node of its block, and has all the weight.
    log_step = np.where(grid.exact, np.where(index == 0, 0.0, NEVER), log_step)
    x = np.repeat(measured_x[row], BLOCK, axis=1)
    x[..., j] = np.where(grid.exact, x[..., j], u + stretch)
    # The first node of a grid at an exact limit is no edge, since no integrand lies beyond it.
    is_end = ((index == 0) & ~ends_at_limit) | (index == last_index)
    return Nodes(
        row=row,
        x=x,
        log_step=log_step + rows.log_weight[row, None],
        parity=np.where(grid.exact, 0.0, 1.0 - 2 * (index % 2)),
        edge=np.where(is_end & ~grid.exact, 1.0, 0.0),
    )
