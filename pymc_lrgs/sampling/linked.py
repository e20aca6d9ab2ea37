"""Make one sweep of several chains' sweeps, about their joint move."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_lrgs.jit.formula import Formula
from pymc_lrgs.jit.pointers import addresses_of
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.ellipse import count_evaluations
from pymc_lrgs.mcmc.moves.joint import JointMove
from pymc_lrgs.sampling.chain import Chain


def link(
    chains: Sequence[Chain],
    formula: Formula,
    data: np.ndarray,
    outputs: Sequence[Mapping[str, slice]],
) -> JointMove:
    """Replace each chain's first move by a joint one. The first chain then steps them all.

    Its rows hold each chain's row in turn, and last the "joint position". ``outputs`` says, for
    each chain, which of the formula's outputs are which of its inputs.
    """
    leader, pairs = chains[0], list(zip(chains, outputs, strict=True))
    places = [p for chain, own in pairs for n in own for p in chain.destinations(n, own[n])]
    following = [step for chain in chains for u in chain.updates for step in u.follow_inputs()]
    members = [chain.move for chain in chains]
    joint = JointMove(leader.state.rng, members, formula, data, places, following)
    before, after, recorded = list[Action](), list[Action](), list[np.ndarray]()
    for chain in chains:
        updates = list(chain.sweep.updates)
        at = updates.index(chain.move.action)
        before, after = before + updates[:at], after + updates[at + 1 :]
        chain.move.enabled = False
        chain.shift_columns(sum(each.size for each in recorded))
        recorded.append(chain.sweep.recorded)
    width, position = sum(map(len, recorded)), joint.ellipse.position
    addresses = np.concatenate([*recorded, addresses_of(position)])
    addresses[leader.columns["slice_evaluations"]] = addresses_of(
        joint.ellipse.view("evaluations_per_move")
    )
    leader.layout["joint position"] = slice(width, len(addresses)), position.shape
    last = [update for chain in chains for update in chain.sweep.before_record]
    sweep = leader.sweep
    sweep.updates, sweep.recorded = [*before, joint.action, *after], addresses
    # The position needs the components in the order that the labels have them.
    sweep.before_record = [joint.target[0], *last, count_evaluations.bind(joint.ellipse)]
    sweep.draws = np.zeros((1, len(addresses)))
    return joint
