"""Each point's error likelihood, as a weighted sum of normal terms, which are called rows.

For point i with true values z,

    p(measurements of i | z) = sum over its rows r of  w_r N(v_r | z, M_r).

A point whose errors are normal has one row, of weight 1. So everything that uses rows needs to
know only normal errors, limits and gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.algebra import backend, sum_runs
from pymc_lrgs.matrices import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of n points. Those of one point are consecutive."""

    table: Table  # v_r and M_r, with the limits and gaps of the row's point
    point: np.ndarray  # (row,): the point that it belongs to
    log_weight: np.ndarray  # (row,): log w_r
    misfit: np.ndarray  # (n,): roughly the mean of (sum over rows / exact likelihood - 1)^2
    # By variable, how its rows change with ``error_scale``. Only the errors' part reads this.
    by_scale: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of_normal(cls, table: Table) -> "Rows":
        """Give the rows of a table whose errors are normal: one for each point, of weight 1."""
        n = table.n
        return cls(table, point=np.arange(n), log_weight=np.zeros(n), misfit=np.zeros(n))

    @property
    def n_points(self) -> int:
        return len(self.misfit)

    @cached_property
    def first(self) -> np.ndarray:
        """Where each point's rows begin, and then where the last ends, as (n + 1,)."""
        return np.searchsorted(self.point, np.arange(self.n_points + 1))

    @property
    def one_per_point(self) -> bool:
        """Whether every point has one row."""
        return len(self.point) == self.n_points

    def of_points(self, points: np.ndarray) -> "Rows":
        """Keep only the points with these increasing indices, and number them from 0."""
        kept = np.flatnonzero(np.isin(self.point, points))
        return Rows(
            table=self.table.of_points(kept),
            point=np.searchsorted(points, self.point[kept]),
            log_weight=self.log_weight[kept],
            misfit=self.misfit[points],
        )

    def by_row(self, by_point: Array) -> Array:
        """Repeat a (draw, n, ...) array for the rows of each point."""
        return by_point if self.one_per_point else by_point[:, self.point]

    def sum_by_point(self, by_row: Array, log: bool = False) -> Array:
        """Add up a (..., row) array over each point's rows. With ``log`` it holds logarithms."""
        return sum_runs(by_row, self.first, log=log)


class Limit(NamedTuple):
    """A limit that takes the place of one variable's measurement."""

    variable: int
    value: np.ndarray  # (n,), in the table's units
    side: int  # +1 for an upper limit, and -1 for a lower one
    probit_width: np.ndarray | float = 0.0  # a further normal error on the limit, in table units


@dataclass(frozen=True, eq=False)
class Censoring:
    """Asks for the rows of censored points, in place of those of the table's own.

    In a censored point one or two variables are limits, some others are measured, and the rest are
    missing. Its likelihood is the density of the measured ones, times the chance of measurements
    beyond the limits.
    """

    known: Sequence[int]  # the variables that keep their measurements
    limits: Sequence[Limit] = ()
    approximate_known: bool = False  # give the known variables normal errors, to save rows
    keep_limits: bool = False  # keep any limits on the known variables; else treat them as missing

    def with_limits(self, limits: Sequence[Limit]) -> "Censoring":
        return replace(self, limits=limits)


class Corner(NamedTuple):
    """One term of a signed sum of censored points' likelihoods, such as P(w > a) - P(w > b)."""

    sign: int
    censoring: Censoring


# A signed sum that is below this share of the sum of its terms' sizes has lost most of its digits,
# and is raised to that share. Only parameters that put nearly all objects outside a window do that.
LEAST_SIGNED_SHARE = 1e-9


def log_signed_sum(signs: Sequence[int], logs: Sequence[Array]) -> Array:
    """Give log(sum of sign exp(log)). The first term must be the largest."""
    if len(signs) == 1:
        return logs[0]
    xp = backend(*logs)
    ratios = [xp.exp(log - logs[0]) for log in logs[1:]]
    signed = 1 + sum(sign * ratio for sign, ratio in zip(signs[1:], ratios, strict=True))
    return logs[0] + xp.log(xp.maximum(signed, LEAST_SIGNED_SHARE * (1 + sum(ratios))))
