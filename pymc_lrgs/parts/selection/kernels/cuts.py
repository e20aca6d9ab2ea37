"""Lay out the points' cuts in blocks, for the kernels of chance.py.

A point's cut is all that its chance of selection depends on, apart from the parameters: its limits
on the one or two selected variables, the measured values z of the q given covariates, and the
errors. Points that have the same cut share one lane. In standard units, the fields of a block are:

    COUNT      the number of points that have this cut, or zero for padding
    WEIGHT     the row's weight, which is 1 for one limit with normal errors
    2 fields   the limits, from LIMITS on. The second is unused if one variable is selected
    p fields   the covariates, from GIVEN_VALUES on. Those that are not given are zero
    q fields   1 where that entry of z was measured, and else 0
    the rest   the lower triangle of the error covariance of z and then the selected variables,
               with the squares of the probit widths added

Errors that are not normal are a weighted sum of normal rows. A window adds the rows of its far end,
with negative weights. Each eight cuts then have several consecutive blocks, one for each row. The
errors of z are approximated as normal, so z and its variances are the same in all rows of a cut.

If there is no z and the errors are normal, many cuts with one limit are replaced by a few nodes of
a quadrature over their variances. COUNT is then a node's weight, and need not be whole. The *probit
width* is the width over which the chance of selection rises from 0 to 1, as a normal's sigma.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline
from pymc_lrgs.jit.lanes import WIDTH, Lanes
from pymc_lrgs.jit.pointers import Integers, LaneMatrix, LaneVector, Vector, lane_array
from pymc_lrgs.jit.records import Fixed, Reads, Record
from pymc_lrgs.likelihood.algebra import padded
from pymc_lrgs.likelihood.rows import Rows
from pymc_lrgs.mcmc.problem import Problem
from pymc_lrgs.mcmc.records.line import Components, Line
from pymc_lrgs.mcmc.records.points import triangle_field
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.parts.selection.density import censored_rows
from pymc_lrgs.parts.selection.kernels.gauss_quadrature import quadrature_over_variances

COUNT = 0
WEIGHT = 1
LIMITS = 2
GIVEN_VALUES = 4
_PADDING_WEIGHT = 1e-300  # of a row that is only padding: negligible, but it has a logarithm


class Cuts(Record):
    """The distinct cuts, and the chance of passing each."""

    line: Reads[Line]
    components: Reads[Components]
    blocks: LaneMatrix  # (block, field)
    n_blocks: int  # those that are in use
    n_halvings: int  # if the cuts are the means of cells: how often those were halved
    n_selected: Fixed  # 1 or 2
    variables: Integers  # the selected ones, among the covariates and then the responses
    sides: Vector  # 1 if values above the limit are kept, else -1
    has_window: Fixed
    discount: float  # p(z) to this power divides the likelihood too
    q: Fixed
    given: Integers  # (q,): the covariates that make up z
    has_several_rows: Fixed
    rows_per_cut: int
    by_component: Fixed  # whether the chance depends on the population

    # These are kept from call to call, so that a move of one component recomputes no other.
    # The mean and sd are those of the selected variable's measurement, given z, label and row.
    probit: LaneMatrix  # (label, block): t = side (mean - limit) / sd, for the first variable
    chance: LaneMatrix  # (label, block): Phi(t), or Phi2 for two variables
    minus_2_log_p: LaneMatrix  # (component, block): -2 log p(z | component), up to a constant


@inline
def count_rows(cuts: Cuts) -> int:
    """Return the number of rows of a cut. If that is 1, the compiler knows it."""
    return cuts.rows_per_cut if cuts.has_several_rows else 1


@inline
def count_components(cuts: Cuts) -> int:
    """Return the number of the population's components that the chance is averaged over."""
    return cuts.components.count if cuts.by_component else 1


@inline
def is_measured(cuts: Cuts, block: LaneVector, a: int) -> Lanes:
    """Return 1 where entry a of z was measured, and else 0."""
    return block[GIVEN_VALUES + cuts.line.p + a]


@inline
def error_cov(cuts: Cuts, block: LaneVector, a: int, b: int) -> Lanes:
    """Return entry (a, b) of the error covariance, in which the selected variables begin at q."""
    return block[triangle_field(GIVEN_VALUES + cuts.line.p + cuts.q, a, b)]


def measured_fields(cuts: Cuts) -> slice:
    """Give the fields that say which entries of z were measured."""
    first = GIVEN_VALUES + cuts.line.p
    return slice(first, first + cuts.q)


def _cuts_of_points(problem: Problem, rows: Rows, sign: int) -> np.ndarray:
    """Give the (point, row, field) array of one corner's rows, with COUNT left at zero.

    The covariances from `censored_rows` already include the squared probit widths. A point with
    fewer rows than the most repeats its last row, with a negligible weight.
    """
    selection = problem.spec.selection
    assert selection is not None
    scaling = problem.scaling
    table = rows.table
    given = list(selection.given)
    selected = selection.variables
    variables = [*given, *selected]

    values = np.nan_to_num((table.values - scaling.center) / scaling.scale)
    scale = scaling.scale[variables]
    cov = table.cov[:, variables][:, :, variables] / np.outer(scale, scale)
    i, j = np.tril_indices(len(variables))
    by_row = np.column_stack(
        [
            np.zeros(table.n),
            sign * np.exp(rows.log_weight),
            values[:, [selected[0], selected[-1]]],  # a censored point's values are its limits
            np.where(table.marking(given), values, 0.0)[:, : table.p],
            table.detected[:, given],
            cov[:, i, j],
        ]
    )
    row_index, is_real = padded(rows.first)  # both are (row of a point, point)
    by_point = by_row[row_index.T]
    by_point[~is_real.T, WEIGHT] = _PADDING_WEIGHT
    return by_point


def distinct_cuts(problem: Problem) -> np.ndarray:
    """Give the (cut, row, field) array of distinct cuts, with their counts."""
    selection = problem.spec.selection
    assert selection is not None
    terms, signs = censored_rows(problem.spec)
    by_term = [_cuts_of_points(problem, *term) for term in zip(terms, signs, strict=True)]
    cuts, counts = np.unique(np.hstack(by_term), axis=0, return_counts=True)
    _, rows_per_cut, n_fields = cuts.shape
    if not selection.given and len(selection.variables) == 1 and rows_per_cut == 1:
        # A cut is then just a limit and a variance, which is the last field.
        fields = [LIMITS, n_fields - 1]
        nodes, counts = quadrature_over_variances(cuts[:, 0, fields], counts)
        cuts = np.zeros((len(nodes), 1, n_fields))
        cuts[:, 0, fields] = nodes
        cuts[:, 0, WEIGHT] = 1.0
    cuts[:, :, COUNT] = counts[:, None]
    return cuts


def set_cuts(record: Cuts, cuts: np.ndarray) -> None:
    """Copy (cut, row, field) into the record's (block, field, lane).

    Row r of cut c goes to lane c % 8 of block (c // 8) * rows_per_cut + r.
    """
    n_cuts, rows_per_cut, n_fields = cuts.shape
    # Padding repeats a real cut, so that its chance is finite, with a count of zero.
    n_spare_lanes = -n_cuts % WIDTH
    filled = np.pad(cuts, ((0, n_spare_lanes), (0, 0), (0, 0)), mode="edge")
    filled[n_cuts:, :, COUNT] = 0.0
    lanes_last = filled.reshape(-1, WIDTH, rows_per_cut, n_fields).transpose(0, 2, 3, 1)
    record.n_blocks = len(lanes_last) * rows_per_cut
    record.blocks[: record.n_blocks] = lanes_last.reshape(-1, n_fields, WIDTH)


def lay_out_cuts(state: ChainState, cuts: np.ndarray, by_component: bool) -> Cuts:
    """Make the record. ``by_component`` says whether the chance depends on the population."""
    spec = state.problem.spec
    selection = spec.selection
    assert selection is not None
    n_cuts, rows_per_cut, n_fields = cuts.shape
    n_blocks = math.ceil(n_cuts / WIDTH) * rows_per_cut
    # The first cut on a variable gives its side. Any other is the far end of a window.
    sides = {cut.variable: cut.side for cut in reversed(selection.active)}
    record = Cuts(
        line=state.line,
        components=state.components,
        blocks=lane_array(n_blocks, n_fields),
        n_selected=len(sides),
        variables=np.array(selection.variables, np.int64),
        sides=np.array([sides[j] for j in selection.variables], float),
        has_window=len(selection.active) > len(sides),
        discount=1 - selection.power_of_given(spec),
        q=len(selection.given),
        given=np.array(selection.given, np.int64),
        has_several_rows=rows_per_cut > 1,
        rows_per_cut=rows_per_cut,
        by_component=by_component,
        probit=lane_array(state.n_labels, n_blocks),
        chance=lane_array(state.n_labels, n_blocks),
        minus_2_log_p=lane_array(state.components.count, n_blocks),
    )
    set_cuts(record, cuts)
    return record
