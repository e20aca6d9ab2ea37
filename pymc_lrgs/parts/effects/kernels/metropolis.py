"""A Metropolis-Hastings step on each group's effects z, given all the other parameters.

Given the data, z is roughly normal, with a mean mu and a precision C C' that `Conditional` gives.
The step works on w = C' (z - mu), which is roughly N(0, I). Let k entries of w move. The
reference distribution is a Student-t, whose tails are safer than the normal's:

    t(w) ~ (nu + |w|^2)^(-(nu + k) / 2),      or      w | v ~ N(0, v I),   v ~ nu / chi^2(nu).

A proposal draws v given w, and then makes an autoregressive step that preserves N(0, v I):

    v = (nu + |w|^2) / chi^2(nu + k),      proposed w = sqrt(1 - h^2) w + h sqrt(v) N(0, I).

For any step length h in (0, 1] that is reversible with respect to t. So with the group's exact
likelihood l, the proposal is accepted with chance

    min(1, r(proposed w) / r(w)),      r(w) = l(z) p(z) / t(w).

The Jacobian dz / dw is constant in this step, and cancels. The groups are independent, so all
propose at once, and each accepts or rejects for itself.

p(z) is the prior. A *long* step has h = 1, and a *short* one has a random h < 1, which is drawn
without regard to w. Neither mu nor C may depend on the current z.

A group's *random part*, c + Lambda z, is what z adds to its parameters. The likelihood reads the
random part and not z. `set_z_from_w` updates both, and `set_block_random_part` restores the random
part after a rejection. A block holds eight groups, one in each lane.
"""

import math

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.lanes import Lanes, larger, repeat, sqrt, where
from pymc_lrgs.jit.pointers import LaneMatrix, LaneVector, Vector, Writes, lane_array
from pymc_lrgs.jit.random import Stream, normal_lanes, uniform_lanes
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.jit.special import exp, log
from pymc_lrgs.parts.effects.kernels.conditional import Conditional, set_w_from_z, set_z_from_w
from pymc_lrgs.parts.effects.kernels.effects import Effects, log_effect_prior, set_block_random_part

# These two affect only the mixing. nu is 10 or 11, whichever makes nu + k even, since a chi^2 with
# even degrees of freedom is quick to draw. A far larger nu would lose the heavy tails.
_HALF_DOF = 5
# The length h of a short step is log-uniform over this many e-folds below 1, so it needs no tuning.
_LOG_STEP_RANGE = 5.0


class Metropolis(Record):
    """How to propose, and the state that a rejection goes back to."""

    is_moved: Vector  # (effect,): 1 if the step changes it, and else 0
    n_proposals: int  # in each call
    long_share: float  # the chance that h = 1, so that only v remembers the current w
    current_z: LaneMatrix  # (block, effect)
    current_w: LaneMatrix  # (block, effect)
    current_log_ratio: LaneVector  # (block,): log r(w)


def new_metropolis(
    effects: Effects, is_moved: np.ndarray, n_proposals: int, long_share: float
) -> Metropolis:
    n_blocks = len(effects.z)
    return Metropolis(
        is_moved=is_moved,
        n_proposals=n_proposals,
        long_share=long_share,
        current_z=lane_array(n_blocks, effects.n_effects),
        current_w=lane_array(n_blocks, effects.n_effects),
        current_log_ratio=lane_array(n_blocks),
    )


@inline
def _squared_norm(effects: Effects, w: LaneVector, is_moved: Vector) -> Lanes:
    """Return |w|^2, over the entries that move."""
    squares = repeat(0.0)
    for i in range(effects.n_effects):
        squares += is_moved[i] * w[i] * w[i]
    return squares


@inline
def _log_ratio(
    effects: Effects, conditional: Conditional, step: Metropolis, block: int, dof: float, power: int
) -> Lanes:
    """Return log r(w), up to a constant. ``dof`` is nu, and ``power`` is (nu + k) / 2."""
    log_t = -power * log(dof + _squared_norm(effects, conditional.w[block], step.is_moved))
    return effects.log_likelihood[block] + log_effect_prior(effects, block) - log_t


@inline
def _propose(
    rng: Writes[Stream],
    effects: Effects,
    conditional: Writes[Conditional],
    step: Writes[Metropolis],
    block: int,
    dof: float,
    power: int,
) -> None:
    """Save the current z and w of eight groups, and replace w by a proposal."""
    w = conditional.w[block]
    # chi^2(2 n) is -2 log of the product of n uniforms.
    product = repeat(1.0)
    for _ in range(power):
        product *= uniform_lanes(rng)
    chi_squared = -2.0 * log(product)
    root_v = sqrt((dof + _squared_norm(effects, w, step.is_moved)) / chi_squared)

    # This is 0 with chance ``long_share``, and otherwise uniform on (0, 1).
    shortening = larger(uniform_lanes(rng) - step.long_share, 0.0) / (1.0 - step.long_share)
    h = exp(-_LOG_STEP_RANGE * shortening)
    correlation = sqrt(larger(1.0 - h * h, 0.0))

    for i in range(effects.n_effects):
        step.current_z[block, i] = effects.z[block, i]
        step.current_w[block, i] = w[i]
        if step.is_moved[i]:
            w[i] = correlation * w[i] + h * root_v * normal_lanes(rng)


@kernel
def move_effects(
    rng: Writes[Stream],
    effects: Writes[Effects],
    conditional: Writes[Conditional],
    step: Writes[Metropolis],
    set_likelihoods: Action,
) -> None:
    """Make the steps. ``set_likelihoods`` sets each group's log likelihood from its random part."""
    n_blocks = len(effects.z)
    n_moved = 0  # k
    for i in range(effects.n_effects):
        n_moved += int(step.is_moved[i])
    power = _HALF_DOF + (n_moved + 1) // 2  # (nu + k) / 2
    dof = 2.0 * power - n_moved  # nu

    set_w_from_z(conditional, effects)
    set_likelihoods()
    for block in range(n_blocks):
        step.current_log_ratio[block] = _log_ratio(effects, conditional, step, block, dof, power)

    for _ in range(step.n_proposals):
        for block in range(n_blocks):
            _propose(rng, effects, conditional, step, block, dof, power)
        set_z_from_w(effects, conditional)
        set_likelihoods()

        for block in range(n_blocks):
            proposed = _log_ratio(effects, conditional, step, block, dof, power)
            current = step.current_log_ratio[block]
            passes = proposed - current > log(uniform_lanes(rng))
            # A log ratio of +inf or NaN is a numerical failure, and is rejected.
            accepted = where(proposed < math.inf, passes, 0.0)
            step.current_log_ratio[block] = where(accepted, proposed, current)
            z = effects.z[block]
            w = conditional.w[block]
            for i in range(effects.n_effects):
                z[i] = where(accepted, z[i], step.current_z[block, i])
                w[i] = where(accepted, w[i], step.current_w[block, i])
            set_block_random_part(effects, block)
