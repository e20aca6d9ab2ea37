"""The amplitudes a of shared errors. The points hold their measurements less the shifts V a.

Given the labels, with the true values integrated out, the amplitudes are normal with precision
Q = I + V'JV, where J is each point's precision. They are drawn along one direction at a time.
Tuning makes those the axes of Q, so that the draws are nearly independent.

They also trade off against the line and the population's mean. So the elliptical move carries them
along, by the linear map that best keeps the residuals as they are. Any fixed map is valid.

A fitted size is the prior standard deviation of its modes' amplitudes. It moves once with those
held, and once with them in proportion (Yu and Meng 2011). Errors by group are in ``groups``.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, repeat, total
from pymc_lrgs.jit.linalg import clear, copy, dot
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrix,
    Vector,
    Writes,
    flat,
    lane_array,
)
from pymc_lrgs.jit.random import Stream, normal
from pymc_lrgs.jit.records import Action, Actions, Fixed, Record
from pymc_lrgs.mcmc.density.gaussian import condition, fill, slope_of, stack_joint
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood, with_steps
from pymc_lrgs.mcmc.moves.ellipse import Ellipse
from pymc_lrgs.mcmc.moves.scalars import Scalars, log_scalar_prior, positive_scalars
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.records.points import Points, set_entries, triangle_row
from pymc_lrgs.mcmc.records.state import State, count_labels
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.updates import Order, RandomEffect, Updates

# With more modes than this, their axes are found only once.
_FEW_MODES = 300
_BRACKET = 2.0  # the width with which a slice move of a log size begins


class ShiftDirections(Record):
    """Changes of the amplitudes, each with its shifts of the points."""

    amplitudes: Matrix
    shifts: LaneMatrix  # by direction, then by block and shifted variable


class Amplitudes(Record):
    """The dense modes' amplitudes, each with a normal prior whose width is its size."""

    points: Points  # which move whenever the amplitudes do
    n_shifted: Fixed
    variables: Integers  # the n_shifted variables that have shared errors
    values: Vector  # the amplitudes that the points are shifted by
    sizes: Vector  # the fitted sizes of all shared errors, and then 1
    size_of: Integers  # by amplitude, its place among those
    recorded: Vector  # all modes' amplitudes over their sizes, which loading may change
    places: Integers  # where these are among those
    axes: ShiftDirections  # the directions along which they are drawn
    carried: ShiftDirections  # for a unit step of each of the ellipse's coordinates
    position: Vector  # the ellipse's, when they were last carried
    sort: Actions  # from ``ChainState.sort``
    # By block: J times the residuals, then the lower triangle of J.
    weights: LaneMatrix


@kernel
def weigh_measurements(shared: Writes[Amplitudes], state: State) -> None:
    """Fill ``weights`` with each point's precision J, and J times its residuals."""
    points, allocations, joint = state.points, state.allocations, stack_joint(state.points.d)
    p, d, system, line = points.p, points.d, joint.cov, state.line
    for label in range(count_labels(state)):
        for b in range(allocations.start[label], allocations.start[label + 1]):
            block = allocations.blocks[b]
            fill(joint, state, block, label)
            # With the residuals' derivatives as extra rows, conditioning leaves the weights there.
            for j in range(d):
                joint.residual[d + j] = 0.0
                for k in range(d):
                    system[d + j, k], system[d + j, d + k] = 1.0 if j == k else 0.0, 0.0
                for r in range(points.m if j < p else 0):
                    system[d + j, p + r] = -joint.is_precise[j] * slope_of(
                        points, line, block, r, j
                    )
            condition(joint, points, block, 2 * d)
            indices = block[points.index_row]
            for j in range(d):
                set_entries(shared.weights, indices, j, -joint.residual[d + j])
                for k in range(j + 1):
                    precision = -system[d + j, d + k]
                    set_entries(shared.weights, indices, triangle_row(d, j, k), precision)


@inline
def _step(shared: Writes[Amplitudes], direction: Vector, shifts: LaneVector, size: float) -> None:
    """Move the amplitudes by ``size`` along a direction, and the points with them."""
    points = shared.points
    for k in range(len(direction)):
        shared.values[k] += size * direction[k]
    for b in range(points.n_blocks):
        for s in range(shared.n_shifted):
            j, shift = shared.variables[s], size * shifts[b * shared.n_shifted + s]
            points.blocks[b, j] -= shift
            if points.has_limits:
                points.blocks[b, points.limit_row + j] -= shift


@inline
def _derivatives(shared: Amplitudes, shifts: LaneVector) -> tuple[float, float]:
    """Return the log likelihood's gradient along a direction, and minus its second derivative."""
    q, d, variables = shared.n_shifted, shared.points.d, shared.variables
    gradient, curvature = repeat(0.0), repeat(0.0)
    for b in range(shared.points.n_blocks):
        for s in range(q):
            gradient += shifts[b * q + s] * shared.weights[b, variables[s]]
            for t in range(q):
                weight = shared.weights[b, triangle_row(d, variables[s], variables[t])]
                curvature += shifts[b * q + s] * weight * shifts[b * q + t]
    return total(gradient), total(curvature)


@inline
def _step_and_reweigh(
    shared: Writes[Amplitudes], direction: Vector, shifts: LaneVector, size: float
) -> None:
    q, d, variables = shared.n_shifted, shared.points.d, shared.variables
    _step(shared, direction, shifts, size)
    for b in range(shared.points.n_blocks):
        for s in range(q):
            for t in range(q):
                weight = shared.weights[b, triangle_row(d, variables[s], variables[t])]
                shared.weights[b, variables[s]] -= size * weight * shifts[b * q + t]


@inline
def _prior_product(shared: Amplitudes, first: Vector, second: Vector) -> float:
    """Multiply two vectors of amplitudes through their prior's precision."""
    if len(shared.sizes) == 1:
        return dot(first, second, len(first))
    result = 0.0
    for k in range(len(first)):
        size = shared.sizes[shared.size_of[k]]
        result += first[k] * second[k] / (size * size)
    return result


@kernel
def draw_amplitudes(rng: Writes[Stream], shared: Writes[Amplitudes]) -> None:
    """Make a Gibbs draw along each axis in turn, keeping the weighted residuals up to date."""
    for a in range(len(shared.values)):
        direction, shifts = shared.axes.amplitudes[a], shared.axes.shifts[a]
        gradient, precision = _derivatives(shared, shifts)
        gradient -= _prior_product(shared, direction, shared.values)
        precision += _prior_product(shared, direction, direction)
        size = gradient / precision + normal(rng) / math.sqrt(precision)
        _step_and_reweigh(shared, direction, shifts, size)


class SizeMove(Record):
    """One fitted size, and what its log posterior needs as of the start of a move."""

    size: Scalars
    own: ShiftDirections  # one direction: the present amplitudes of its modes
    start: float
    in_proportion: int  # whether the amplitudes change with it
    count: float  # of its modes
    squares: float
    gradient: float
    curvature: float


@kernel
def size_logp(move: Writes[SizeMove], log_size: float) -> float:
    size = move.size.values[move.size.free[0]] = math.exp(log_size)
    log_density, change = log_scalar_prior(move.size) + log_size, size / move.start - 1.0
    if move.in_proportion:
        return log_density + change * (move.gradient - 0.5 * move.curvature * change)
    return log_density - move.count * log_size - 0.5 * move.squares / (size * size)


@kernel
def move_size(
    rng: Writes[Stream], shared: Writes[Amplitudes], move: Writes[SizeMove], logp: LogDensity
) -> None:
    place, direction, shifts = move.size.free[0], move.own.amplitudes[0], move.own.shifts[0]
    for k in range(len(direction)):
        direction[k] = shared.values[k] if shared.size_of[k] == place else 0.0
    clear(flat(shifts))
    for a in range(len(direction)):
        along = dot(shared.axes.amplitudes[a], direction, len(direction))
        for row in range(len(shifts)):
            shifts[row] += along * shared.axes.shifts[a, row]
    move.squares = dot(direction, direction, len(direction))
    move.gradient, move.curvature = _derivatives(shared, shifts)
    for in_proportion in range(2):
        move.in_proportion, move.start = in_proportion, shared.sizes[place]
        slice_sample(rng, logp, math.log(move.start), _BRACKET)
    _step_and_reweigh(shared, direction, shifts, shared.sizes[place] / move.start - 1.0)


@kernel
def begin_carrying(shared: Writes[Amplitudes], ellipse: Ellipse, begin: Action) -> None:
    """Begin the elliptical move, and note the position that the amplitudes belong to."""
    begin()
    copy(ellipse.position, shared.position, len(ellipse.position))


@kernel
def carried_likelihood(
    shared: Writes[Amplitudes], ellipse: Ellipse, likelihood: LogLikelihood, first: int, last: int
) -> float:
    """Make the amplitudes follow the ellipse, and return the log likelihood plus their prior."""
    for c in range(len(ellipse.position)):
        change, shared.position[c] = ellipse.position[c] - shared.position[c], ellipse.position[c]
        _step(shared, shared.carried.amplitudes[c], shared.carried.shifts[c], change)
    for a in range(len(shared.sort)):
        shared.sort[a]()
    return likelihood(first, last) - 0.5 * _prior_product(shared, shared.values, shared.values)


@kernel
def record_amplitudes(shared: Writes[Amplitudes]) -> None:
    for k in range(len(shared.values)):
        shared.recorded[shared.places[k]] = shared.values[k] / shared.sizes[shared.size_of[k]]


class SharedUpdates(Updates, RandomEffect):
    """Draws the amplitudes of the dense modes that only shift. ``recorded`` has all modes'."""

    order = Order.EFFECTS

    def __init__(self, state: ChainState, recorded: np.ndarray, sizes: np.ndarray) -> None:
        super().__init__(state)
        problem, points, modes = state.problem, state.points, state.problem.spec.effects.shared
        assert modes is not None
        count = modes.n_additive
        self._variables = used = modes.variables
        self._modes = modes.shifts[:count, :, used] / problem.scaling.scale[used]
        self._free = state.is_free("shared_error")
        self.record = Amplitudes(
            points=points,
            n_shifted=len(self._variables),
            variables=self._variables,
            values=np.zeros(count),
            sizes=sizes,
            size_of=modes.size_of[modes.dense[:count]].astype(np.int64) % len(sizes),
            recorded=recorded,
            places=modes.dense[:count].astype(np.int64),
            sort=state.sort(),
            axes=self._directions(np.eye(count * self._free, count)),
            weights=lane_array(points.n_blocks, points.index_row),
        )
        self.values = {"shared_error": recorded, "shared_size": sizes[:-1]}

    def cost(self) -> float:
        points = self.state.points
        return self._modes.size + len(self._modes) ** 2 + 200 * points.n * points.d**2

    def random_effects(self) -> list[RandomEffect]:
        return [self] if self._free else []

    def _in_blocks(self, shifts: np.ndarray) -> np.ndarray:
        """Reshape (direction, point, variable) to (direction, block, variable, lane)."""
        n_blocks, (count, n, q) = self.state.points.n_blocks, shifts.shape
        padded = np.pad(shifts, ((0, 0), (0, n_blocks * WIDTH - n), (0, 0)))
        return padded.reshape(count, n_blocks, WIDTH, q).swapaxes(2, 3)

    def _directions(self, amplitudes: np.ndarray) -> ShiftDirections:
        shifts = lane_array(len(amplitudes), self.state.points.n_blocks * len(self._variables))
        found = ShiftDirections(amplitudes=np.zeros(amplitudes.shape), shifts=shifts)
        self.set_directions(found, amplitudes)
        return found

    def set_directions(self, directions: ShiftDirections, amplitudes: np.ndarray) -> None:
        """Set these directions, and work out how each shifts the points."""
        directions.amplitudes[...] = amplitudes
        shifts = self._in_blocks(np.tensordot(amplitudes, self._modes, 1))
        directions.shifts[...] = shifts.reshape(directions.shifts.shape)

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        shared, points = self.record, self.state.points
        values = shared.recorded[shared.places] * shared.sizes[shared.size_of]
        shift = self._in_blocks(np.tensordot(values - shared.values, self._modes, 1)[None])
        for first in {0, points.limit_row * points.has_limits}:
            points.blocks[:-1, first + self._variables] -= shift[0]
        shared.values[:] = values

    def given_labels(self) -> list[Action]:
        s, shared = self.state, self.record
        if not self._free:
            return []
        updates = [weigh_measurements.bind(shared, s.record), draw_amplitudes.bind(s.rng, shared)]
        for place, count in zip(*np.unique(shared.size_of, return_counts=True), strict=True):
            size = positive_scalars(s.problem, "shared_size", shared.sizes, [place])
            if len(size.free):
                own = self._directions(np.zeros((1, len(shared.values))))
                move = SizeMove(size=size, own=own, count=count)
                updates.append(move_size.bind(s.rng, shared, move, size_logp.bind(move)))
        return [*updates, *s.sort()]

    def move_with(
        self, ellipse: Ellipse, begin: Action, points_move: bool
    ) -> tuple[Action, LogLikelihood]:
        likelihood = with_steps(self.state.follow_line(), self.state.target.given_labels)
        shared, size = self.record, len(ellipse.position)
        shared.carried = self._directions(np.zeros((size, len(shared.values))))
        shared.position = np.zeros(size)
        carried = carried_likelihood.bind(shared, ellipse, likelihood)
        return begin_carrying.bind(shared, ellipse, begin), carried

    def retune_move(self, design: Callable[[], np.ndarray]) -> None:
        """Refit the axes and the map. ``design()`` (n, d, coordinate) is how the means move."""
        shared, points, used = self.record, self.state.points, self._variables
        rows = shared.weights.swapaxes(1, 2).reshape(-1, points.index_row)[: points.n, points.d :]
        row, column = np.ix_(used, np.arange(points.d))
        high = np.maximum(row, column)
        precision = rows[:, high * (high + 1) // 2 + np.minimum(row, column)]

        def weighted(shifts: np.ndarray) -> np.ndarray:
            return np.einsum("nij,knj->kni", precision[..., used], shifts).reshape(len(shifts), -1)

        modes = self._modes.reshape(len(self._modes), -1)
        axes, count, q = shared.axes.amplitudes, len(modes), len(used)
        if count <= _FEW_MODES or not axes[~np.eye(count, dtype=bool)].any():
            self.set_directions(shared.axes, np.linalg.eigh(weighted(self._modes) @ modes.T)[1].T)
        shifts = shared.axes.shifts.reshape(count, -1, q, WIDTH).swapaxes(2, 3)
        shifts = shifts.reshape(count, -1, q)[:, : points.n]
        curvature = axes**2 @ shared.sizes[shared.size_of] ** -2.0
        curvature += (weighted(shifts) * shifts.reshape(count, -1)).sum(axis=1)
        gradient = np.tensordot(precision @ design(), shifts, ([0, 1], [1, 2]))
        self.set_directions(shared.carried, -(gradient / curvature) @ axes)

    def before_record(self) -> list[Action]:
        return [record_amplitudes.bind(self.record)] * self._free
