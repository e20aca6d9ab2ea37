"""Parameters that change the errors themselves: their scale, the scatter of x, and gains.

For given values of those, the points are restated as ones with plain errors,

    value = stated value / gain - shift,    cov = (scale M scale + x_scatter^2) / gain^2

so that every other update is as before. Each free parameter has a slice move of its own. They also
join the elliptical move, since they trade off against the line and its scatter.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...data.dataset import Dataset
from ...parameters import OF_ERRORS
from ...simd.jit import inline, kernel
from ...simd.lanes import WIDTH, repeat
from ...simd.linalg import copy, stack_lane_vector
from ...simd.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrix,
    Vector,
    Writes,
    flat,
    lane_array,
)
from ...simd.random import Stream
from ...simd.records import Action, Actions, Record
from ...simd.special import exp
from ..density.likelihood import LogLikelihood, log_likelihood
from ..moves.ellipse import Ellipse
from ..moves.slices import LogDensity, slice_sample
from ..records.points import Points, entry, lay_out_points, set_entry, triangle_row
from ..records.state import State, count_labels
from ..state import ChainState, Feature
from .mixture import ErrorTerms, ErrorTermUpdates

_BRACKET = 2.0  # the width with which a slice move begins


class Restating(Record):
    points: Points
    sort: Actions  # from ``ChainState.sort``
    # Laid out like the points, but with no centre subtracted: each point's chosen error term.
    stated: LaneMatrix
    inverse_gain: LaneMatrix  # by block and variable, as the points now have it
    scale: Vector  # by variable
    x_scatter: Vector  # by variable
    amplitudes: Vector  # of the modes that have shares
    recorded: Vector  # their copy for Python, which loading may change
    applied: Vector  # the amplitudes that the points are now shifted by
    shares: LaneMatrix  # by mode, then by block and variable
    shifts: LaneMatrix
    summed_shares: Vector  # by mode, over the measurements that have a density


class ErrorParameters(Record):
    """The free ones. Those that are positive come first, and have tables of their priors."""

    values: Vector  # the memory of ``scale``, ``x_scatter`` and ``amplitudes``
    free: Integers  # places in ``values``
    log_ends: Matrix  # each table is even in the logarithm, between these
    log_prior: Matrix  # the density of the value
    first_coordinate: int  # in the elliptical move


@inline
def _restate_errors(
    block: Writes[LaneVector], stated: LaneVector, inverse_gain: LaneVector, own: Restating
) -> None:
    d = own.points.d
    for j in range(d):
        for k in range(j + 1):
            cov = stated[triangle_row(d, j, k)] * (own.scale[j] * own.scale[k])
            if j == k:
                cov += own.x_scatter[j] * own.x_scatter[j]
            block[triangle_row(d, j, k)] = cov * inverse_gain[j] * inverse_gain[k]


@kernel
def restate_points(own: Writes[Restating]) -> float:
    """Bring the points up to date. Returns the log Jacobian, plus the amplitudes' log prior."""
    points, d, log_density = own.points, own.points.d, 0.0
    for b in range(points.n_blocks):
        for j in range(d if len(own.amplitudes) else 0):
            log_gain, shift = repeat(0.0), repeat(0.0)
            for a in range(len(own.amplitudes)):
                log_gain += own.amplitudes[a] * own.shares[a, b * d + j]
                shift += (own.amplitudes[a] - own.applied[a]) * own.shifts[a, b * d + j]
            inverse = exp(-log_gain)
            change = own.stated[b, j] * (inverse - own.inverse_gain[b, j]) - shift
            own.inverse_gain[b, j] = inverse
            points.blocks[b, j] += change
            if points.has_limits:
                points.blocks[b, points.limit_row + j] += change
        _restate_errors(points.blocks[b], own.stated[b], own.inverse_gain[b], own)
    for a in range(len(own.amplitudes)):
        amplitude = own.applied[a] = own.amplitudes[a]
        log_density -= amplitude * (own.summed_shares[a] + 0.5 * amplitude)
    for a in range(len(own.sort)):
        own.sort[a]()
    return log_density


@kernel
def record_gains(own: Writes[Restating]) -> None:
    copy(own.amplitudes, own.recorded, len(own.amplitudes))


class StatedTerms(Record):
    blocks: LaneMatrix  # as ``Restating.stated``, for each row of ``ErrorTerms``
    point: Integers  # by row, with the last repeated to fill a block


@kernel
def restate_terms(terms: Writes[ErrorTerms], stated: StatedTerms, own: Restating) -> None:
    """Do for all the error terms what `restate_points` has done for the chosen ones."""
    d, inverse_gain = own.points.d, stack_lane_vector(own.points.d)
    for b in range(len(terms.chance)):
        for r in range(b * WIDTH, (b + 1) * WIDTH):
            for j in range(d):
                inverse = entry(own.inverse_gain, stated.point[r], j)
                flat(inverse_gain)[j * WIDTH + r % WIDTH] = inverse
                if r < len(terms.centres):
                    terms.centres[r, j] = entry(stated.blocks, r, j) * inverse
        _restate_errors(terms.blocks[b], stated.blocks[b], inverse_gain, own)


@kernel
def note_chosen_terms(own: Writes[Restating], terms: ErrorTerms, stated: StatedTerms) -> None:
    for s in range(len(terms.points)):
        for row in range(own.points.index_row):
            set_entry(own.stated, terms.points[s], row, entry(stated.blocks, terms.chosen[s], row))


@inline
def _log_prior(parameters: ErrorParameters) -> float:
    """Interpolate the priors of the positive parameters."""
    total = 0.0
    for a in range(len(parameters.log_prior)):
        value, table = parameters.values[parameters.free[a]], parameters.log_prior[a]
        if not value > 0.0:
            return -math.inf
        low, high = parameters.log_ends[a, 0], parameters.log_ends[a, 1]
        place = (math.log(value) - low) / (high - low) * (len(table) - 1)
        if not 0.0 < place < len(table) - 1:
            return -math.inf
        cell = int(place)
        total += table[cell] + (place - cell) * (table[cell + 1] - table[cell])
    return total


@kernel
def whole_likelihood(state: State, likelihood: LogLikelihood) -> float:
    return likelihood(0, count_labels(state))


@kernel
def parameter_logp(
    parameters: Writes[ErrorParameters], restate: Action, rest: Action, a: int, coordinate: float
) -> float:
    """Set parameter a, from its logarithm if it is positive, and return the log posterior."""
    positive = a < len(parameters.log_prior)
    parameters.values[parameters.free[a]] = math.exp(coordinate) if positive else coordinate
    log_prior = _log_prior(parameters) + positive * coordinate
    return log_prior + restate() + rest() if log_prior > -math.inf else -math.inf


@kernel
def move_parameter(
    rng: Writes[Stream], parameters: ErrorParameters, logp: LogDensity, a: int
) -> None:
    value = parameters.values[parameters.free[a]]
    slice_sample(rng, logp, math.log(value) if a < len(parameters.log_prior) else value, _BRACKET)


@kernel
def read_parameters(parameters: ErrorParameters, ellipse: Writes[Ellipse], begin: Action) -> None:
    """After ``begin``, write the parameters into the ellipse's position."""
    begin()
    for a in range(len(parameters.free)):
        ellipse.position[parameters.first_coordinate + a] = parameters.values[parameters.free[a]]


@kernel
def parameters_logp(
    parameters: Writes[ErrorParameters], ellipse: Ellipse, restate: Action, rest: Action
) -> float:
    """Set the parameters from the ellipse's position, and return the log posterior."""
    for a in range(len(parameters.free)):
        parameters.values[parameters.free[a]] = ellipse.position[parameters.first_coordinate + a]
    log_prior = _log_prior(parameters)
    return log_prior + restate() + rest() if log_prior > -math.inf else -math.inf


def _in_blocks(modes: np.ndarray, n_blocks: int) -> np.ndarray:
    """Lay (mode, n, d) out by mode, then by block and variable."""
    count, n, d = modes.shape
    padded = np.pad(modes, ((0, 0), (0, n_blocks * WIDTH - n), (0, 0)))
    found = lane_array(count, n_blocks * d)
    found[...] = padded.reshape(count, n_blocks, WIDTH, d).swapaxes(2, 3).reshape(found.shape)
    return found


class RestatingUpdates(Feature):
    """It also makes the choice of error ``terms``, which must be restated first."""

    def __init__(
        self, state: ChainState, amplitudes: np.ndarray, terms: ErrorTermUpdates | None
    ) -> None:
        """``amplitudes`` are those of all shared modes, as they are loaded and recorded."""
        super().__init__(state)
        problem, points, self._terms = state.problem, state.points, terms
        dataset, d, mixture = problem.dataset, points.d, problem.likelihood.error_mixture
        shares = shifts = np.zeros((0, points.n, d))
        if (modes := dataset.shared) and modes.shares is not None:
            shares = modes.shares[modes.n_additive :]
            shifts = modes.shifts[modes.n_additive :] / problem.scaling.scale
        values = np.r_[np.ones(d), np.zeros(d + len(shares))]
        inverse_gain = lane_array(points.n_blocks, d)
        inverse_gain[...] = 1.0
        scored = dataset.detected & (np.arange(d) >= points.first_scored)
        self.record = Restating(
            points=points,
            sort=state.sort(),
            stated=self._stated(mixture.rows.rows(mixture.first[:-1])),
            inverse_gain=inverse_gain,
            scale=values[:d],
            x_scatter=values[d : 2 * d],
            amplitudes=values[2 * d :],
            recorded=amplitudes[len(amplitudes) - len(shares) :],
            applied=np.zeros(len(shares)),
            shares=_in_blocks(shares, points.n_blocks),
            shifts=_in_blocks(shifts, points.n_blocks),
            summed_shares=(shares * scored).sum(axis=(1, 2)),
        )
        views = {"error_scale": values[:d], "x_scatter": values[d : d + points.p]}
        self.values = {name: views[name] for name in problem.error_parameters}
        self.values |= {"shared_error": amplitudes} if modes else {}
        self.parameters = self._free_parameters(values)
        self.n_free = len(self.parameters.free)
        self.work = (terms.work if terms else 0) + 60 * self.n_free * points.n * d**2

    def _stated(self, rows: Dataset) -> np.ndarray:
        problem = self.state.problem
        uncentred = replace(problem.scaling, center=0 * problem.scaling.center)
        return lay_out_points(rows, uncentred, problem.flat).blocks

    def _free_parameters(self, values: np.ndarray) -> ErrorParameters:
        problem, d = self.state.problem, self.state.points.d
        free, log_ends, log_prior = [], [], []
        for first, name in zip((0, d), OF_ERRORS, strict=True):
            if self.state.is_free(name):
                own = np.flatnonzero(problem.setting(name, "free"))
                unit = np.ones(d) if name == "error_scale" else problem.scaling.scale
                free += (first + own).tolist()
                log_ends += list(problem.setting(name, "log_ends") - np.log(unit[own, None]))
                log_prior += list(problem.setting(name, "log_prior"))
        if self.state.is_free("shared_error"):
            free += range(2 * d, len(values))
        return ErrorParameters(
            values=values,
            free=np.array(free, np.int64),
            log_ends=np.reshape(log_ends, (-1, 2)),
            log_prior=np.array(log_prior) if log_prior else np.zeros((0, 2)),
        )

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        self.record.amplitudes[:] = self.record.recorded
        restate_points.bind(self.record)()

    def labels(self) -> list[Action]:
        if (terms := self._terms) is None:
            return []
        mixture = self.state.problem.likelihood.error_mixture
        point = np.pad(mixture.point[terms.rows], (0, -len(terms.rows) % WIDTH), "edge")
        stated = StatedTerms(blocks=self._stated(mixture.rows.rows(terms.rows)), point=point)
        before = restate_terms.bind(terms.record, stated, self.record)
        return [before, *terms.labels(), note_chosen_terms.bind(self.record, terms.record, stated)]

    def collapsed_moves(self, likelihood: LogLikelihood) -> list[Action]:
        """Move each parameter. No chance of selection depends on one, so that is left out."""
        s, restate = self.state, restate_points.bind(self.record)
        rest = whole_likelihood.bind(s.record, log_likelihood.bind(s.record))
        targets = [
            parameter_logp.bind(self.parameters, restate, rest, a) for a in range(self.n_free)
        ]
        return [move_parameter.bind(s.rng, self.parameters, t, a) for a, t in enumerate(targets)]

    def join(self, ellipse: Ellipse, first_coordinate: int) -> None:
        self._ellipse, self.parameters.first_coordinate = ellipse, first_coordinate

    def reading(self, begin: Action) -> Action:
        """Wrap the start of the elliptical move that it has joined."""
        return read_parameters.bind(self.parameters, self._ellipse, begin)

    def writing(self, rest: Action) -> Action:
        """Wrap that move's log posterior."""
        restate = restate_points.bind(self.record)
        return parameters_logp.bind(self.parameters, self._ellipse, restate, rest)

    def before_record(self) -> list[Action]:
        return [record_gains.bind(self.record)]
