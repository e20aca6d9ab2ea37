"""A normal approximation to each group's effects given the parameters, and the moves that use it.

Tuning expands a group's log likelihood to second order in its totals. With the effects' standard
normal prior, that gives them a precision and a mean for any parameters,

    P = I + loading' H loading = L L',    white = L' (z - mean)

The elliptical move holds ``white`` fixed, so the effects follow the line and the spreads. Were the
approximation exact, that would integrate them out. It is centred where groups are well measured,
and non-centred where they are not (Papaspiliopoulos, Roberts and Skold 2007). Each group then has a
Metropolis step about its approximation. Both moves use the exact likelihood, so any expansion that
does not depend on what they move is valid.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import WIDTH, Lanes, lane, larger, repeat, sqrt, total, where
from pymc_lrgs.jit.linalg import stack_lane_matrix, stack_lane_vector
from pymc_lrgs.jit.pointers import (
    Integers,
    LaneMatrix,
    LaneVector,
    Vector,
    Writes,
    flat,
    lane_array,
)
from pymc_lrgs.jit.random import Stream, normal_lanes, uniform_lanes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.parts.effects.kernels.effects import Effects, deviate_block, log_effect_prior

# The proposals' Student-t has at least twice this many degrees of freedom.
_HALF_DOF = 5
_STEP_RANGE = 5.0  # in e-folds, of the proposals that stay near the current value


class Conditional(Record):
    """Arrays are by block of groups."""

    information: LaneMatrix  # H, for each own total and then every total
    scores: LaneMatrix  # the gradient in the own totals, where all totals are zero
    white: LaneMatrix
    log_prior: LaneVector  # each group's, as of ``follow``
    moved: Vector  # by effect: 1 if the Metropolis step changes it, and else 0
    proposals: int  # in each sweep
    independent: float  # the share of them that forget the current value
    # The state that a proposal may go back to.
    kept_z: LaneMatrix
    kept_white: LaneMatrix
    kept_logp: LaneVector


@inline
def _factor(
    chol: Writes[LaneMatrix], shift: Writes[LaneVector], effects: Effects, own: Conditional, b: int
) -> None:
    """Find block b's L, and ``shift`` = L' mean. An effect that is not free is its own white."""
    size, n_own, n_totals = effects.n_effects, effects.n_own, effects.n_totals
    information, loading, is_free = own.information[b], effects.loading, effects.is_free
    at_zero = stack_lane_vector(n_own)
    for a in range(n_own):
        at_zero[a] = effects.base[a] + effects.offset[a]
        for i in range(size):
            at_zero[a] += (1.0 - is_free[i]) * loading[a, i] * effects.z[b, i]
    for i in range(size):
        shift[i] = 0.0
        for j in range(i + 1):
            chol[i, j] = 1.0 if i == j else 0.0
    for a in range(n_own):
        gradient = own.scores[b, a]
        for c in range(n_own):
            gradient -= information[a * n_totals + c] * at_zero[c]
        for c in range(n_own, n_totals):
            gradient -= information[a * n_totals + c] * effects.base[c]
        for j in range(size):
            weighted = repeat(0.0)
            for c in range(n_own):
                weighted += information[a * n_totals + c] * (is_free[j] * loading[c, j])
            shift[j] += (is_free[j] * loading[a, j]) * gradient
            for i in range(j, size):
                chol[i, j] += (is_free[i] * loading[a, i]) * weighted
    for j in range(size):
        pivot = sqrt(larger(chol[j, j], 1.0))  # which is less only by rounding
        chol[j, j], inverse = pivot, 1.0 / pivot
        shift[j] *= inverse
        for i in range(j + 1, size):
            chol[i, j] *= inverse
            shift[i] -= chol[i, j] * shift[j]
            for k in range(j + 1, i + 1):
                chol[i, k] -= chol[i, j] * chol[k, j]


@kernel
def whiten(own: Writes[Conditional], effects: Effects) -> None:
    size = effects.n_effects
    chol, shift = stack_lane_matrix(size, size), stack_lane_vector(size)
    for b in range(len(effects.z)):
        _factor(chol, shift, effects, own, b)
        for j in range(size):
            white = -shift[j]
            for i in range(j, size):
                white += chol[i, j] * effects.z[b, i]
            own.white[b, j] = white


@kernel
def follow(effects: Writes[Effects], own: Writes[Conditional]) -> float:
    """Set the effects and deviations from ``white``. Return their log prior, Jacobian included."""
    size, log_density = effects.n_effects, repeat(0.0)
    chol, shift = stack_lane_matrix(size, size), stack_lane_vector(size)
    for b in range(len(effects.z)):
        _factor(chol, shift, effects, own, b)
        determinant = repeat(1.0)
        for back in range(size):
            j = size - 1 - back
            value = own.white[b, j] + shift[j]
            for i in range(j + 1, size):
                value -= chol[i, j] * effects.z[b, i]
            effects.z[b, j] = value / chol[j, j]
            determinant *= chol[j, j]
        deviate_block(effects, b)
        own.log_prior[b] = log_effect_prior(effects, b)
        log_density += own.log_prior[b] - log(determinant)
    return total(log_density)


@inline
def _squared_distance(effects: Effects, own: Conditional, b: int) -> Lanes:
    squares = repeat(0.0)
    for i in range(effects.n_effects):
        squares += own.moved[i] * own.white[b, i] * own.white[b, i]
    return squares


@inline
def _log_excess(effects: Effects, own: Conditional, b: int, dof: float, power: int) -> Lanes:
    """Return each group's log posterior less the log density of the Student-t."""
    log_t = -power * log(dof + _squared_distance(effects, own, b))
    return effects.log_likelihood[b] + log_effect_prior(effects, b) - log_t


@inline
def _propose(
    rng: Writes[Stream], own: Writes[Conditional], effects: Effects, b: int, dof: float, power: int
) -> None:
    """Turn ``white`` towards a normal draw, at a scale that leaves the Student-t as it is."""
    product = repeat(1.0)
    for _ in range(power):
        product *= uniform_lanes(rng)
    width = sqrt((dof + _squared_distance(effects, own, b)) / (-2.0 * log(product)))
    beyond = larger(uniform_lanes(rng) - own.independent, 0.0) / (1.0 - own.independent)
    sin = exp(-_STEP_RANGE * beyond)
    cos = sqrt(larger(1.0 - sin * sin, 0.0))
    for i in range(effects.n_effects):
        own.kept_z[b, i], own.kept_white[b, i] = effects.z[b, i], own.white[b, i]
        if own.moved[i]:
            own.white[b, i] = cos * own.white[b, i] + sin * width * normal_lanes(rng)


@kernel
def move_effects(
    rng: Writes[Stream], effects: Writes[Effects], own: Writes[Conditional], weigh: Action
) -> None:
    """Make a Metropolis step in every group. ``weigh`` finds each one's likelihood."""
    n_moved = 0
    for i in range(effects.n_effects):
        n_moved += int(own.moved[i])
    power = _HALF_DOF + (n_moved + 1) // 2  # half of dof + n_moved
    dof = 2.0 * power - n_moved
    whiten(own, effects)
    weigh()
    for b in range(len(effects.z)):
        own.kept_logp[b] = _log_excess(effects, own, b, dof, power)
    for _ in range(own.proposals):
        for b in range(len(effects.z)):
            _propose(rng, own, effects, b, dof, power)
        follow(effects, own)
        weigh()
        for b in range(len(effects.z)):
            logp = _log_excess(effects, own, b, dof, power)
            accepted = (logp - own.kept_logp[b] > log(uniform_lanes(rng))) * (logp < math.inf)
            own.kept_logp[b] = where(accepted, logp, own.kept_logp[b])
            for i in range(effects.n_effects):
                effects.z[b, i] = where(accepted, effects.z[b, i], own.kept_z[b, i])
                own.white[b, i] = where(accepted, own.white[b, i], own.kept_white[b, i])
            deviate_block(effects, b)


def new_conditional(
    effects: Effects, moved: np.ndarray, proposals: int, independent: float
) -> Conditional:
    """Begin with no information, so that the approximation is the prior."""
    n_blocks, size = effects.z.shape[:2]
    return Conditional(
        information=lane_array(n_blocks, effects.n_own * effects.n_totals),
        scores=lane_array(n_blocks, effects.n_own),
        moved=moved,
        proposals=proposals,
        independent=independent,
        **{name: lane_array(n_blocks) for name in ("log_prior", "kept_logp")},
        **{name: lane_array(n_blocks, size) for name in ("white", "kept_z", "kept_white")},
    )


class MovingScores(Record):
    """The scores as a linear function of the points, for when other updates move those."""

    blocks: LaneMatrix  # the points'
    rows: Integers  # those of their rows that the scores depend on
    weights: LaneMatrix  # by block of points, then by own total and row
    codes: Integers
    constant: LaneMatrix


@kernel
def refresh_scores(own: Writes[Conditional], moving: MovingScores, effects: Effects) -> None:
    count, n = len(moving.rows), len(moving.codes)
    for b in range(len(own.scores)):
        for a in range(effects.n_own):
            own.scores[b, a] = moving.constant[b, a]
    for b in range(len(moving.weights)):
        for a in range(effects.n_own):
            score = repeat(0.0)
            for c in range(count):
                score += moving.weights[b, a * count + c] * moving.blocks[b, moving.rows[c]]
            for place in range(min(WIDTH, n - b * WIDTH)):
                g = moving.codes[b * WIDTH + place]
                flat(own.scores[g // WIDTH])[a * WIDTH + g % WIDTH] += lane(score, place)
