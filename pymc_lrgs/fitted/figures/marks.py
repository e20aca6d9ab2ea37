"""Where the measured points, their errors and their limits go in a panel.

A *mark* is one point's position, error bars and arrows. Under ``log=``, a value v with the errors
``minus`` and ``plus`` is at log10 v, and its bars end at log10(v - minus) and log10(v + plus).

A detection under ``log=`` is *faint* if v < 0.5 * plus. Its logarithm is then noise, or undefined,
so it is drawn as an upper bound at max(v, 0) + 2 * plus. So is a limit on a count that is below its
background, whose v is negative.
"""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.raw import estimates
from pymc_lrgs.inputs.table import Table

# Both are conventions. A larger threshold would turn useful detections into bounds.
_FAINT_SIGMAS = 0.5
BOUND_SIGMAS = 2.0
# If v - minus <= 0, the lower bar ends at v times this, which is far below any axis.
_LEAST_FRACTION = 1e-10
_ELLIPSE_VERTICES = 61


class Marks(NamedTuple):
    """Points with their errors and limits, in fit units. The last axis is (across, up)."""

    points: np.ndarray  # (n, 2); NaN for one that cannot be shown
    cov: np.ndarray  # (n, 2, 2)
    below: np.ndarray  # (n, 2): the lengths of the bars towards smaller values
    above: np.ndarray  # (n, 2): and towards larger ones
    sides: np.ndarray  # (n, 2): +1 for an upper limit, -1 for a lower one, and else 0
    faint: np.ndarray  # (n, 2): too faint for a logarithmic axis, so shown as a bound
    log: tuple[bool, bool] = (False, False)  # whether each axis is logarithmic

    @property
    def n(self) -> int:
        return len(self.points)

    @property
    def is_shown(self) -> np.ndarray:
        """Which (n,) points have a position."""
        return ~np.isnan(self.points).any(axis=1)

    @property
    def is_bound(self) -> np.ndarray:
        """Which (n,) points are drawn with an arrow."""
        return self.sides.any(axis=1) | self.faint.any(axis=1)

    def of_points(self, index: np.ndarray) -> "Marks":
        return Marks(
            points=self.points[index],
            cov=self.cov[index],
            below=self.below[index],
            above=self.above[index],
            sides=self.sides[index],
            faint=self.faint[index],
            log=self.log,
        )

    def on_axes(self, positions: np.ndarray) -> np.ndarray:
        """Convert (..., 2) positions to the values on the axes, which undoes any logarithms."""
        return np.where(self.log, 10.0 ** np.where(self.log, positions, 0.0), positions)


def _bars(table: Table, j: int) -> np.ndarray:
    """Give a (4, n) array for variable j: position, bar below, bar above, and 1 if faint."""
    value = estimates(table)[:, j]
    gain = 1.0 if table.raw is None else table.raw.forms[j].gain
    minus, plus = np.divide(table.error_bars(j), gain)
    if not table.log[j]:
        return np.array([value, minus, plus, np.zeros(table.n)])
    faint = np.where(table.limits[:, j] == 0, value < _FAINT_SIGMAS * plus, value <= 0)
    value = np.where(faint, value.clip(0) + BOUND_SIGMAS * plus, value)
    below = -np.log10((1 - minus / value).clip(_LEAST_FRACTION))
    above = np.log10(1 + plus / value)
    return np.array([np.log10(value), below, above, faint])


def marks_of(
    table: Table, columns: tuple[int, int], subtracted: np.ndarray, gradients: np.ndarray
) -> Marks:
    """Mark the two variables ``columns``, after taking the (n, 2) ``subtracted`` from them.

    What is subtracted may depend on the covariates. ``gradients`` G (n, 2, p) are its derivatives
    by them. For example, a mark at (x, y - b x) has G = (0, b)'. To first order a mark's error is

        W e,    W = (the rows ``columns`` of the d x d identity) - [G, 0],

    where e (d,) is the point's errors. If e has the covariance C, the mark has W C W'.

    A variable's variance thus changes by (W C W')_aa - C_jj, for variable j on axis a. That change,
    which may be negative, is added to the squares of both of its bars.
    """
    positions, below, above, faint = np.stack([_bars(table, j) for j in columns], axis=-1)
    weights = np.tile(np.eye(len(table.names))[list(columns)], (table.n, 1, 1))
    weights[..., : table.p] -= gradients
    cov = weights @ table.cov @ weights.swapaxes(1, 2)
    added = np.diagonal(cov, axis1=1, axis2=2) - table.error_sd[:, columns] ** 2
    return Marks(
        points=positions - subtracted,
        cov=cov,
        below=np.sqrt((below**2 + added).clip(0)),
        above=np.sqrt((above**2 + added).clip(0)),
        sides=table.limits[:, columns],
        faint=faint == 1,
    )


def ellipses(centres: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Give outlines (k, vertex, 2) at 1 sigma, from centres (k, 2) and covariances (k, 2, 2).

    An outline is (sd_1 cos t, sd_2 cos(t + phase)), where cos(phase) is the correlation.
    """
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    correlation = np.clip(cov[:, 0, 1] / (sd.prod(axis=1) + 1e-300), -1, 1)
    t = np.linspace(0, 2 * np.pi, _ELLIPSE_VERTICES)
    up = np.cos(t + np.arccos(correlation)[:, None])
    across = np.broadcast_to(np.cos(t), up.shape)
    return centres[:, None] + sd[:, None] * np.stack([across, up], axis=-1)
