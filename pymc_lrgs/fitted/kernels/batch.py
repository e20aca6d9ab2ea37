"""A batch of posterior draws, laid out so that the sampler's own densities can evaluate each.

Those densities read a `State`: the line, the population's components, and the measurements in
blocks of eight. Here each lane of a block holds a *row*, which is one normal term of a point's
errors. A *field* of a block is one stored quantity, such as a measured value.

The parts of the model are asked what their parameters do, just as the NumPy likelihood asks them.
So nothing here knows a particular part. Each answer is one of

1. a number of the line or the components, for each draw;
2. a field that is the same in every draw, and is written into the blocks once;
3. a field that differs between draws, such as a random effect.

`load_draw` copies the first and third kinds into the state. All is in standard units.
"""

from collections.abc import Iterator

import numpy as np

from pymc_lrgs.fitted.fit import count_draws, numbered_batches, thinned
from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    Matrix,
    Writes,
    addresses_of,
    lane_array,
    set_float_at,
    write_row,
)
from pymc_lrgs.jit.records import Record
from pymc_lrgs.likelihood.additions import Additions
from pymc_lrgs.likelihood.algebra import LOG_2_PI
from pymc_lrgs.likelihood.gaussian import log_of_one
from pymc_lrgs.likelihood.marginal.base import Marginal, Measurements
from pymc_lrgs.likelihood.population import (
    has_flat_population,
    has_own_components,
    has_true_covariates,
    population_of,
)
from pymc_lrgs.matrices import outer
from pymc_lrgs.mcmc.records.allocations import Allocations, new_allocations
from pymc_lrgs.mcmc.records.line import Components, Line, line_of_zeros, new_components
from pymc_lrgs.mcmc.records.points import EffectFields, Points, lay_out_points, triangle_entries
from pymc_lrgs.mcmc.records.state import State
from pymc_lrgs.parameters import Values

# So many numbers take 8 MB. Much smaller batches would spend their time on laying out the fields
# that do not change.
_NUMBERS_PER_BATCH = 1_000_000

# Pairs of an array in a record, and its (draw, ...) values. The axis of draws may have length 1.
_ByDraw = list[tuple[np.ndarray, np.ndarray]]


class Batch(Record):
    """A state, and what must be copied into it for each draw."""

    state: State
    points: Points  # the state's own, which kernels may change through these two fields
    allocations: Allocations
    n_draws: int
    numbers: Matrix  # (draw, number): those of the line and the components
    addresses: Integers  # (number,): where each belongs
    varying_fields: Integers  # those that differ between draws
    varying: LaneMatrix  # (draw * varying field, block): their values
    log_weight: LaneMatrix  # (draw or 1, block): each row's, with all constants of its density
    # Each (draw, block), or else empty: a component whose weight differs for that row, and how.
    own_component: LaneMatrix
    own_log_factor: LaneMatrix
    first_row: Integers  # (n + 1,): each point's first row, and then the number of rows


@kernel
def load_draw(batch: Writes[Batch], draw: int) -> None:
    """Make the state that of one draw."""
    for i in range(len(batch.addresses)):
        set_float_at(batch.addresses[i], batch.numbers[draw, i])
    n_varying = len(batch.varying_fields)
    for i in range(n_varying):
        values = batch.varying[draw * n_varying + i]
        for b in range(batch.points.n_blocks):
            batch.points.blocks[b, batch.varying_fields[i]] = values[b]


def _in_lanes(by_row: np.ndarray) -> np.ndarray:
    """Lay a (draw, row) array out as (draw, block, lane), padded with zeros."""
    n_draws, n_rows = by_row.shape
    lanes = lane_array(n_draws, (n_rows + WIDTH - 1) // WIDTH)
    lanes.reshape(n_draws, -1)[:, :n_rows] = by_row
    return lanes


def _components(scaling: Standardization, parameters: Values) -> tuple[Components, _ByDraw]:
    """Make the population's components. Without a mixture there is one, at zero with no width."""
    mixture = None if has_true_covariates(parameters) else population_of(parameters, scaling)
    if mixture is None:
        return new_components(1, scaling.p), []
    # The mixture has its covariates first, and then the axes (draw, component, 1, 1).
    means = mixture.mean[..., 0, 0].transpose(1, 2, 0)
    components = new_components(means.shape[1], scaling.p)
    by_draw = [
        (components.weights, np.exp(mixture.log_weight[..., 0, 0])),
        (components.means, means),
    ]
    if mixture.cov is not None:
        by_draw.append((components.covs, mixture.cov[..., 0, 0].transpose(2, 3, 0, 1)))
    return components, by_draw


def _line(marginal: Marginal, parameters: Values, n_components: int) -> tuple[Line, _ByDraw]:
    """Make the line, with its intercept at the covariates' centre, and its scatter."""
    scaling = marginal.scaling
    m, p = scaling.slope_scale.shape
    if not m:
        return line_of_zeros(marginal.relation, np.zeros(p), n_components, count=1), []

    height, slope, interaction = marginal.relation.standard_line(parameters)
    if interaction is not None:
        slope = np.concatenate([slope, interaction], axis=-1)

    # Scatter component s has the covariance C_s = multiplier_s Sigma + extra_s, where Sigma = C_0.
    # The extra is what is left when a factor of zero takes Sigma away.
    scatter = marginal.densities.scatter(parameters)
    without_core = marginal.densities.scatter(parameters, factor=np.zeros((1, 1, 1, m)))
    cov = scatter.cov[:, 0, 0] / outer(scaling.y_scale)  # (draw, s, m, m)
    extra = without_core.cov[:, 0, 0] / outer(scaling.y_scale)
    trace = np.trace(cov - extra, axis1=2, axis2=3)
    multiplier = trace / np.where(trace[:, :1] > 0, trace[:, :1], 1.0)

    count = cov.shape[1]
    line = line_of_zeros(marginal.relation, np.zeros(p), n_components, count)
    return line, [
        (line.coefficients[:, 0], height),
        (line.coefficients[:, 1:], slope),
        (line.scatter, cov[:, 0]),
        (line.scatter_weights, np.exp(scatter.log_weight).reshape(-1, count)),
        (line.scatter_offsets, scatter.offset.reshape(-1, count, m) / scaling.y_scale),
        (line.scatter_multipliers, multiplier),
        (line.scatter_extras, extra),
    ]


def _effects(marginal: Marginal, parameters: Values, additions: Additions) -> Values:
    """Give the (draw, row, field) random effects, by their names in `EffectFields`.

    Shifts and gains are not among them, since the marginal takes those out of the measurements.
    """
    scaling = marginal.scaling
    effects = {}
    if has_true_covariates(parameters):  # they are the origin of a component of no width
        effects["origin"] = marginal.rows.by_row(scaling.standard_x(parameters["x_true"]))
    if additions.covariates is not None:
        effects["origin"] = effects.get("origin", 0.0) + additions.covariates / scaling.x_scale
    if additions.height is not None:
        effects["height"] = additions.height / scaling.y_scale
    if additions.slope is not None:
        slope = additions.slope / scaling.slope_scale
        effects["slope"] = slope.reshape(*slope.shape[:2], -1)
    if additions.scatter is not None:
        effects["scatter"] = np.log(additions.scatter)
    if additions.width is not None:
        effects["width"] = np.log(additions.width)
    return effects


def _fields(points: Points, measured: Measurements, effects: Values) -> dict[int, np.ndarray]:
    """Give the (draw or 1, row) values of each field on which parameters may act."""
    fields = {}
    for j in range(points.d):
        fields[j] = measured.values[j, :, 0, 0]
        if points.has_limits:
            fields[points.limit_field + j] = fields[j]
    for field, (i, j) in enumerate(triangle_entries(points.d), start=points.d):
        fields[field] = measured.cov[i, j, :, 0, 0]
    for kind, values in effects.items():
        first_field = getattr(points, f"{kind}_field")
        for index in range(values.shape[2]):
            fields[first_field + index] = values[:, :, index]
    return fields


def _set_fields(batch: Batch, fields: dict[int, np.ndarray]) -> None:
    """Write the constant fields into the blocks, and keep the others for `load_draw`."""
    points = batch.points
    varying_fields = [field for field, values in fields.items() if len(values) > 1]
    varying = lane_array(batch.n_draws * len(varying_fields), points.n_blocks)
    by_row = varying.reshape(batch.n_draws, len(varying_fields), points.n_blocks * WIDTH)
    for field, values in fields.items():
        if field in varying_fields:
            by_row[:, varying_fields.index(field), : points.n] = values
        else:
            write_row(points.blocks, field, values[0])
    batch.varying_fields = np.array(varying_fields, np.int64)
    batch.varying = varying


def _set_numbers(batch: Batch, by_draw: _ByDraw) -> None:
    """Put the values end to end for `load_draw`, with the address at which each belongs."""
    numbers = [np.zeros((batch.n_draws, 0))]
    addresses = [np.zeros(0, np.int64)]
    for array, values in by_draw:
        values = np.broadcast_to(values, (batch.n_draws, *array.shape))
        numbers.append(values.reshape(batch.n_draws, array.size))
        addresses.append(addresses_of(array))
    batch.numbers = np.ascontiguousarray(np.hstack(numbers))
    batch.addresses = np.concatenate(addresses)


def _log_weights(
    marginal: Marginal, points: Points, measured: Measurements, additions: Additions
) -> np.ndarray:
    """Give the (draw or 1, row) log weights, with the powers of 2 pi that the kernels leave out."""
    table = marginal.table
    scored = ~table.missing & (np.arange(points.d) >= points.first_scored)
    n_densities = (scored & (table.detected | table.further_limits)).sum(axis=1)
    log_constant = log_of_one() - n_densities * LOG_2_PI / 2
    return marginal.with_row_weights(log_constant, measured, additions, scored)[:, 0, 0]


def lay_out(marginal: Marginal, parameters: Values) -> Batch:
    """Lay out these draws of the parameters, for the rows of a line's likelihood."""
    rows = marginal.rows
    additions = marginal.additions(parameters)
    measured = marginal.measurements(parameters, additions)
    effects = _effects(marginal, parameters, additions)

    counts = EffectFields(**{kind: values.shape[2] for kind, values in effects.items()})
    is_flat = bool(rows.table.p) and has_flat_population(parameters)
    points = lay_out_points(rows.table, marginal.scaling, is_flat, effects=counts)
    components, of_components = _components(marginal.scaling, parameters)
    line, of_line = _line(marginal, parameters, components.count)

    is_limited = rows.table.limits[rows.first[:-1]].any(axis=1)
    allocations = new_allocations(points, components.count, line.n_scatter_components, is_limited)
    if allocations.blocks is points.blocks:  # the rows that are drawn need a copy in any case
        allocations.blocks = lane_array(points.n_blocks, points.n_fields)

    batch = Batch(
        state=State(points=points, allocations=allocations, line=line, components=components),
        points=points,
        allocations=allocations,
        n_draws=count_draws(parameters),
        log_weight=_in_lanes(_log_weights(marginal, points, measured, additions)),
        first_row=rows.first.astype(np.int64),
    )
    if has_own_components(parameters):
        batch.own_component = _in_lanes(rows.by_row(parameters["own_component"]))
        batch.own_log_factor = _in_lanes(rows.by_row(parameters["own_log_factor"]))
    _set_fields(batch, _fields(points, measured, effects))
    _set_numbers(batch, of_components + of_line)
    return batch


def kernel_batches(marginal: Marginal, parameters: Values) -> Iterator[tuple[slice, Values]]:
    """Cut the draws into batches of the size that suits `lay_out`, and give each with its place."""
    # Two draws show which fields vary. Each draw needs memory for those, and for its results.
    n_varying = len(lay_out(marginal, thinned(parameters, 2)).varying_fields)
    size = max(1, _NUMBERS_PER_BATCH // (n_varying * marginal.size + marginal.rows.n_points))
    return numbered_batches(parameters, size)
