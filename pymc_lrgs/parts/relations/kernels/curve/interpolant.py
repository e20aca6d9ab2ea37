"""Local polynomials that stand in for a costly function f of one covariate, on a large grid.

The range of x is covered by *cells*. Cell c runs from low + c h to low + (c + 2) h, so a block of
nodes that spans at most h lies within one cell. Whenever f changes, it is evaluated at each cell's
Chebyshev points, and a polynomial is fitted to those values by least squares.

A cell is used only if its polynomial matches all those values to _TOLERANCE. So f itself is still
evaluated near a kink, a jump or the edge of its domain. The Chebyshev points are about as close as
the nodes, so they see whatever the quadrature can resolve.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.formula import CODES, Formula
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane, repeat, total
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, Matrices, Writes
from pymc_lrgs.jit.records import Record
from pymc_lrgs.parts.relations.kernels.curve.grid import Grid, in_lanes

_TOLERANCE = 1e-9  # in standard units, and so far below any measurement's error
_N_TERMS = 14  # of a polynomial. With fewer, common functions often miss the tolerance
_BLOCKS_IN_A_CELL = 4  # of Chebyshev points, whose largest gap is then h / 10
_SHORTEST_SPAN = 0.5  # of h. The nodes of a shorter block resolve more than those points do
_SPAN_QUANTILE = 0.95  # h is this quantile of the blocks' spans
_LEAST_SAVING = 8  # the grid must have this many times as many blocks as the cells
# A function with none of these costs no more than a polynomial.
_COSTLY = ["exp", "log", "expm1", "log1p", "log2", "log10", "power"]
_COSTLY += ["sin", "cos", "arctan2", "erf", "erfc", "gammaln"]


class Interpolant(Record):
    """In a cell, t = (x - the cell's middle) / h, which is from -1 to 1."""

    low: float
    step: float  # h
    # Both are (block of a cell, term). The first has the powers of t at the Chebyshev points, and
    # the second has the transposed pseudoinverse of that design matrix.
    powers: LaneMatrix
    pseudoinverse: LaneMatrix
    coefficients: Matrices  # (cell, m, term)
    is_accurate: Integers  # (cell,). If there are no cells, nothing is interpolated


def new_interpolant(x: np.ndarray, formula: Formula) -> tuple[Interpolant, np.ndarray] | None:
    """Lay cells over the (block, lane) nodes, and give their Chebyshev points in that shape too.

    The result is None if interpolation would save too little.
    """
    codes = formula.instructions[formula.n_steady :, 0]
    step = np.quantile(np.ptp(x, axis=1), _SPAN_QUANTILE)
    most_cells = len(x) / (_LEAST_SAVING * _BLOCKS_IN_A_CELL)
    if not np.isin(codes, [CODES[name] for name in _COSTLY]).any():
        return None
    if np.ptp(x) >= most_cells * step:
        return None

    n_cells = math.ceil(np.ptp(x) / step)
    t = np.polynomial.chebyshev.chebpts1(_BLOCKS_IN_A_CELL * WIDTH)
    design = np.vander(t, _N_TERMS, increasing=True)
    by_block = (_BLOCKS_IN_A_CELL, WIDTH, _N_TERMS)
    interpolant = Interpolant(
        low=x.min(),
        step=step,
        powers=in_lanes(design.reshape(by_block)),
        pseudoinverse=in_lanes(np.linalg.pinv(design).T.reshape(by_block)),
        coefficients=np.zeros((n_cells, len(formula.outputs), _N_TERMS)),
        is_accurate=np.zeros(n_cells, np.int64),
    )
    middles = x.min() + step * (1 + np.arange(n_cells))
    return interpolant, (middles[:, None] + step * t).reshape(-1, WIDTH)


@kernel
def fit_cells(interpolant: Writes[Interpolant], values: Grid) -> None:
    """Fit each cell to f at its Chebyshev points, which are the nodes of this small grid."""
    for cell in range(len(interpolant.is_accurate)):
        first = cell * _BLOCKS_IN_A_CELL
        n_misses = 0.0
        for r in range(len(interpolant.coefficients[cell])):
            coefficients = interpolant.coefficients[cell, r]
            for term in range(_N_TERMS):
                products = repeat(0.0)
                for b in range(_BLOCKS_IN_A_CELL):
                    products += interpolant.pseudoinverse[b, term] * values.added_mean[first + b, r]
                coefficients[term] = total(products)

            for b in range(_BLOCKS_IN_A_CELL):
                residual = values.added_mean[first + b, r]
                for term in range(_N_TERMS):
                    residual -= coefficients[term] * interpolant.powers[b, term]
                n_misses += total(abs(residual) > _TOLERANCE)
                n_misses += total(values.log_defined[first + b] < 0.0)
        interpolant.is_accurate[cell] = n_misses == 0.0


@inline
def cell_for(interpolant: Interpolant, x: Lanes) -> int:
    """Return the accurate cell that serves this block of nodes, or -1. The nodes are in order."""
    n_cells = len(interpolant.is_accurate)
    if n_cells == 0:
        return -1
    start = (min(lane(x, 0), lane(x, WIDTH - 1)) - interpolant.low) / interpolant.step
    end = (max(lane(x, 0), lane(x, WIDTH - 1)) - interpolant.low) / interpolant.step
    if not (0.0 <= start < n_cells and end - start >= _SHORTEST_SPAN):
        return -1
    cell = int(start)
    return cell if end <= cell + 2 and interpolant.is_accurate[cell] else -1


@inline
def interpolate(interpolant: Interpolant, cell: int, r: int, x: Lanes) -> Lanes:
    """Return response r's polynomial. Horner's rule runs on the even and the odd terms at once."""
    coefficients = interpolant.coefficients[cell, r]
    t = (x - interpolant.low) * (1.0 / interpolant.step) - (cell + 1.0)
    square = t * t
    even = repeat(0.0)
    odd = repeat(0.0)
    for term in range(_N_TERMS - 2, -1, -2):
        even = even * square + coefficients[term]
        odd = odd * square + coefficients[term + 1]
    return even + t * odd
