"""Parameters that change the errors themselves: their scale, the scatter of x, and gains.

For given values of those, the points are rescaled as ones with no such parameter,

    value = stated value / gain - shift,    cov = (scale M scale + x_scatter^2) / gain^2

so that every other update is as before. Each free parameter has a slice move of its own. They also
join the elliptical move, since they trade off against the line and its scatter.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane, repeat, total
from pymc_lrgs.jit.linalg import copy, stack_lane_vector
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Matrices,
    Vector,
    Writes,
    flat,
    lane_array,
    write_row,
)
from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action, Actions, Record
from pymc_lrgs.jit.special import exp
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.coordinates import Coordinates
from pymc_lrgs.mcmc.moves.scalars import Scalars, log_scalar_prior
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.moves.steps import in_turn
from pymc_lrgs.mcmc.records.points import Points, entry, lay_out_points, set_entry, triangle_row
from pymc_lrgs.mcmc.records.state import State, count_labels
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.target import Depends, Factor
from pymc_lrgs.mcmc.updates import Order, Updates
from pymc_lrgs.parts.errors.forms.scaled_normal import LOG_FACTORS
from pymc_lrgs.parts.errors.kernels.mixture import ErrorTerms, ErrorTermUpdates

_PARAMETERS = ("error_scale", "x_scatter")
_BRACKET = 2.0  # the width with which a slice move begins
_FIRST_KNOT, _KNOT_SPACING = float(LOG_FACTORS[0]), float(LOG_FACTORS[1] - LOG_FACTORS[0])
_LAST_PLACE = len(LOG_FACTORS) - 1 - 1e-12


class Rescaling(Record):
    """``stated`` has each point's chosen row. Its blocks begin as the points', but with no centre
    subtracted. From ``index_row`` on they have each variable's term in ``knots``, and a log weight.
    """

    points: Points
    sort: Actions  # from ``ChainState.sort``
    stated: LaneMatrix
    # By block and variable, as the points now have them.
    centres: LaneMatrix  # the rescaled values, before any shift
    inverse_gain: LaneMatrix
    scale: Vector  # by variable
    x_scatter: Vector  # by variable
    has_knots: Integers  # by variable: its scale acts through ``knots``
    knots: Matrices  # the changes of `ScaleKnots`, by term, then kind of change, then knot
    amplitudes: Vector  # of the modes that have shares
    recorded: Vector  # their copy for Python, which loading may change
    applied: Vector  # the amplitudes that the points are now shifted by
    shares: LaneMatrix  # by mode, then by block and variable
    shifts: LaneMatrix
    summed_shares: Vector  # by mode, over the measurements that have a density


@inline
def _interpolate(changes: Writes[LaneVector], own: Rescaling, terms: Lanes, scale: float) -> None:
    """Find how these terms' log weights, centres and log widths change with the scale."""
    place = (math.log(scale) - _FIRST_KNOT) / _KNOT_SPACING
    place = min(max(place, 0.0), _LAST_PLACE)
    cell = int(place)
    for i in range(WIDTH):
        for c in range(3):
            knots = own.knots[int(lane(terms, i)), c]
            change = knots[cell] + (place - cell) * (knots[cell + 1] - knots[cell])
            flat(changes)[c * WIDTH + i] = change


@inline
def _rescale_block(
    block: Writes[LaneVector],
    centres: Writes[LaneVector],
    stated: LaneVector,
    inverse_gain: LaneVector,
    own: Rescaling,
) -> Lanes:
    """Write the errors into a block and the values into ``centres``. Return any log weight."""
    d, log_weight = own.points.d, repeat(0.0)
    factor, changes = stack_lane_vector(d), stack_lane_vector(3)
    for j in range(d):
        centres[j], factor[j] = stated[j] * inverse_gain[j], own.scale[j]
        if own.has_knots[j]:
            _interpolate(changes, own, stated[own.points.index_row + j], own.scale[j])
            log_weight += changes[0]
            centres[j], factor[j] = stated[j] + changes[1], exp(changes[2])
        for k in range(j + 1):
            cov = stated[triangle_row(d, j, k)] * factor[j] * factor[k]
            if j == k:
                cov += own.x_scatter[j] * own.x_scatter[j]
            block[triangle_row(d, j, k)] = cov * inverse_gain[j] * inverse_gain[k]
    return log_weight


@kernel
def rescale_points(own: Writes[Rescaling]) -> float:
    """Bring the points up to date. Returns the log Jacobian, plus the amplitudes' log prior."""
    points, d, log_weight = own.points, own.points.d, repeat(0.0)
    centres, shift = stack_lane_vector(d), stack_lane_vector(d)
    for b in range(points.n_blocks):
        for j in range(d):
            log_gain, shift[j] = repeat(0.0), 0.0
            for a in range(len(own.amplitudes)):
                log_gain += own.amplitudes[a] * own.shares[a, b * d + j]
                shift[j] += (own.amplitudes[a] - own.applied[a]) * own.shifts[a, b * d + j]
            if len(own.amplitudes):
                own.inverse_gain[b, j] = exp(-log_gain)
        block = points.blocks[b]
        log_weight += _rescale_block(block, centres, own.stated[b], own.inverse_gain[b], own)
        for j in range(d):
            change, own.centres[b, j] = centres[j] - own.centres[b, j] - shift[j], centres[j]
            block[j] += change
            if points.has_limits:
                block[points.limit_row + j] += change
    log_density = total(log_weight)
    for a in range(len(own.amplitudes)):
        amplitude = own.applied[a] = own.amplitudes[a]
        log_density -= amplitude * (own.summed_shares[a] + 0.5 * amplitude)
    for a in range(len(own.sort)):
        own.sort[a]()
    return log_density


@kernel
def record_gains(own: Writes[Rescaling]) -> None:
    copy(own.amplitudes, own.recorded, len(own.amplitudes))


class StatedTerms(Record):
    blocks: LaneMatrix  # as ``Rescaling.stated``, for each row of ``ErrorTerms``
    point: Integers  # by row, with the last repeated to fill a block


@kernel
def rescale_terms(terms: Writes[ErrorTerms], stated: StatedTerms, own: Rescaling) -> None:
    """Do for all the error terms what `rescale_points` has done for the chosen ones."""
    d = own.points.d
    centres, inverse_gain = stack_lane_vector(d), stack_lane_vector(d)
    for b in range(len(terms.chance)):
        first, block = b * WIDTH, stated.blocks[b]
        for i in range(WIDTH):
            for j in range(d):
                inverse = entry(own.inverse_gain, stated.point[first + i], j)
                flat(inverse_gain)[j * WIDTH + i] = inverse
        change = _rescale_block(terms.blocks[b], centres, block, inverse_gain, own)
        terms.log_weight[b] = block[own.points.index_row + d] + change
        for i in range(min(WIDTH, len(terms.centres) - first)):
            for j in range(d):
                terms.centres[first + i, j] = lane(centres[j], i)


@kernel
def note_chosen_terms(own: Writes[Rescaling], terms: ErrorTerms, stated: StatedTerms) -> None:
    for s in range(len(terms.points)):
        i, chosen = terms.points[s], terms.chosen[s]
        for row in range(own.points.index_row + own.points.d):
            set_entry(own.stated, i, row, entry(stated.blocks, chosen, row))
        for j in range(own.points.d):
            set_entry(own.centres, i, j, terms.centres[chosen, j])


@kernel
def whole_likelihood(state: State, likelihood: LogLikelihood) -> float:
    return likelihood(0, count_labels(state))


@kernel
def parameter_logp(
    parameters: Writes[Scalars], rescale: Action, rest: Action, a: int, coordinate: float
) -> float:
    """Set parameter a, from its logarithm if it is positive, and return the log posterior."""
    positive = a < len(parameters.log_prior)
    parameters.values[parameters.free[a]] = math.exp(coordinate) if positive else coordinate
    log_prior = log_scalar_prior(parameters) + positive * coordinate
    return log_prior + rescale() + rest() if log_prior > -math.inf else -math.inf


@kernel
def move_parameter(rng: Writes[Stream], parameters: Scalars, logp: LogDensity, a: int) -> None:
    value = parameters.values[parameters.free[a]]
    slice_sample(rng, logp, math.log(value) if a < len(parameters.log_prior) else value, _BRACKET)


def _in_blocks(modes: np.ndarray, n_blocks: int) -> np.ndarray:
    """Lay (mode, n, d) out by mode, then by block and variable."""
    count, n, d = modes.shape
    padded = np.pad(modes, ((0, 0), (0, n_blocks * WIDTH - n), (0, 0)))
    found = lane_array(count, n_blocks * d)
    found[...] = padded.reshape(count, n_blocks, WIDTH, d).swapaxes(2, 3).reshape(found.shape)
    return found


class RescalingUpdates(Updates):
    """It also makes the choice of error ``terms``, which must be rescaled first."""

    order = Order.MEASUREMENTS
    relation_parameters = _PARAMETERS

    def __init__(
        self, state: ChainState, amplitudes: np.ndarray, terms: ErrorTermUpdates | None
    ) -> None:
        """``amplitudes`` are those of all shared modes, as they are loaded and recorded."""
        super().__init__(state)
        problem, points, self._terms = state.problem, state.points, terms
        spec, d, mixture = problem.spec, points.d, problem.likelihood.rows
        shares = shifts = np.zeros((0, points.n, d))
        if (modes := spec.effects.shared) and modes.shares is not None:
            shares = modes.shares[modes.n_additive :]
            shifts = modes.shifts[modes.n_additive :] / problem.scaling.scale
        values = np.r_[np.ones(d), np.zeros(d + len(shares))]
        stated = self._stated(mixture.first[:-1])
        centres, inverse_gain = (lane_array(points.n_blocks, d) for _ in range(2))
        centres[...], inverse_gain[...] = stated[:, :d], 1.0
        scored = spec.table.detected & (np.arange(d) >= points.first_scored)
        self.record = Rescaling(
            points=points,
            sort=state.sort(),
            stated=stated,
            centres=centres,
            has_knots=np.isin(range(d), list(mixture.by_scale)).astype(np.int64),
            knots=self._knots(),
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
        self.values = {name: views[name] for name in spec.errors.fitted}
        self.values |= {"shared_error": amplitudes} if modes else {}
        # Their memory is that of ``scale``, ``x_scatter`` and ``amplitudes``.
        self.parameters = self._free_parameters(values)
        self.rescale: Action = rescale_points.bind(self.record)
        self.n_free = len(self.parameters.free)
        state.target.multiply(Factor("Jacobian of the rescaling", Depends.ERRORS, self.rescale))

    def cost(self) -> float:
        points = self.state.points
        of_terms = self._terms.cost() if self._terms else 0
        return of_terms + 60 * self.n_free * points.n * points.d**2

    def coordinates(self) -> Coordinates:
        coordinates = Coordinates()
        coordinates.add_scalars(self.parameters)
        return coordinates

    def _stated(self, rows: np.ndarray) -> np.ndarray:
        """Lay out these rows of the error mixture as ``Rescaling.stated``."""
        problem, mixture = self.state.problem, self.state.problem.likelihood.rows
        uncentred = replace(problem.scaling, center=0 * problem.scaling.center)
        laid = lay_out_points(mixture.table.of_points(rows), uncentred, problem.flat)
        blocks, first = lane_array(laid.n_blocks, laid.index_row + laid.d + 1), 1
        blocks[:, : laid.index_row] = laid.blocks[:-1, : laid.index_row]
        for j, (changes, term) in mixture.by_scale.items():
            write_row(blocks, laid.index_row + j, first + term[rows])
            first += changes.shape[-1]
        write_row(blocks, laid.index_row + laid.d, mixture.log_weight[rows])
        return blocks

    def _knots(self) -> np.ndarray:
        """Put all variables' terms end to end, after one that never changes, for padding."""
        problem, parts = self.state.problem, [np.zeros((1, 3, len(LOG_FACTORS)))]
        for j, (changes, _) in problem.likelihood.rows.by_scale.items():
            parts.append(changes.transpose(2, 0, 1) / np.c_[[1, problem.scaling.scale[j], 1]])
        return np.ascontiguousarray(np.concatenate(parts))

    def _free_parameters(self, values: np.ndarray) -> Scalars:
        problem, d = self.state.problem, self.state.points.d
        free, log_ends, log_prior = [], [], []
        for first, name in zip((0, d), _PARAMETERS, strict=True):
            if self.state.is_free(name):
                own = np.flatnonzero(problem.setting(name, "free"))
                unit = np.ones(d) if name == "error_scale" else problem.scaling.scale
                free += (first + own).tolist()
                log_ends += list(problem.setting(name, "log_ends") - np.log(unit[own, None]))
                log_prior += list(problem.setting(name, "log_prior"))
        if self.state.is_free("shared_error"):
            free += range(2 * d, len(values))
        return Scalars(
            values=values,
            free=np.array(free, np.int64),
            log_ends=np.reshape(log_ends, (-1, 2)),
            log_prior=np.array(log_prior) if log_prior else np.zeros((0, 2)),
        )

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        self.record.amplitudes[:] = self.record.recorded
        self.rescale()

    def labels(self) -> list[Action]:
        if (terms := self._terms) is None:
            return []
        mixture = self.state.problem.likelihood.rows
        point = np.pad(mixture.point[terms.rows], (0, -len(terms.rows) % WIDTH), "edge")
        stated = StatedTerms(blocks=self._stated(terms.rows), point=point)
        before = rescale_terms.bind(terms.record, stated, self.record)
        return [before, *terms.labels(), note_chosen_terms.bind(self.record, terms.record, stated)]

    def collapsed_moves(self) -> list[Action]:
        """Move each parameter. No normaliser depends on one, so those are left out."""
        s = self.state
        rescale = in_turn(s.target.factors_of(Depends.ERRORS))
        rest = whole_likelihood.bind(s.record, s.target.of_points)
        targets = [
            parameter_logp.bind(self.parameters, rescale, rest, a) for a in range(self.n_free)
        ]
        return [move_parameter.bind(s.rng, self.parameters, t, a) for a, t in enumerate(targets)]

    def before_record(self) -> list[Action]:
        return [record_gains.bind(self.record)]
