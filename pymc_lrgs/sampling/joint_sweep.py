"""Merge the sweeps of the regressions that depend on the same traced variables.

One PyMC model may hold several regressions. A `Chain` here is the sampler of one regression, and
all the ``chains`` together make one Markov chain.

Alone, regression r has the sweep (before_r, move_r, after_r), where move_r is its first elliptical
move. A `JointMove` moves the traced variables together with all those moves' positions, so the
merged sweep is

    before_1, before_2, ..., the joint move, after_1, after_2, ...

Given the traced variables the regressions are independent, so their other updates stay valid.

A move's *position* is the vector of parameters that it moves. A chain records a draw as one vector,
and its ``layout`` gives each name's columns and shape in that.
"""

from collections.abc import Sequence

import numpy as np

from pymc_lrgs.graph.hierarchy import Hierarchy
from pymc_lrgs.jit.formula import Formula
from pymc_lrgs.jit.pointers import addresses_of
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.moves.ellipse import count_evaluations
from pymc_lrgs.mcmc.moves.joint import Destination, JointMove
from pymc_lrgs.mcmc.moves.non_centred import non_centred_move
from pymc_lrgs.sampling.chain import Chain, Layout

JOINT_POSITION = "joint position"  # its name in the first chain's layout


def join_sweeps(
    chains: Sequence[Chain],
    formula: Formula,
    data: np.ndarray,
    inputs: Sequence[Layout],
    hierarchy: Hierarchy | None,
) -> JointMove:
    """Give the first chain the merged sweep, so that it steps them all. Return the joint move.

    ``formula`` maps the traced variables and the constants ``data`` to their log prior, and to the
    quantities that the regressions read. ``inputs`` says, for each chain, where its quantities lie
    among the formula's outputs. A ``hierarchy`` among the variables gets a further move.

    A `Destination` says where in a chain's state an output is written. The ``follow_inputs`` then
    recompute whatever depends on those values.
    """
    destinations: list[Destination] = []
    follow_inputs: list[Action] = []
    for chain, layout in zip(chains, inputs, strict=True):
        for name, (outputs, _) in layout.items():
            destinations += chain.destinations(name, outputs)
        for updates in chain.updates:
            follow_inputs += updates.follow_inputs()
    members = [chain.move for chain in chains]
    joint = JointMove(chains[0].state.rng, members, formula, data, destinations, follow_inputs)
    moves = [joint.action]
    if hierarchy:
        moves.append(non_centred_move(chains[0].state.rng, joint, *hierarchy, data))
    _merge_updates(chains, moves)
    _merge_records(chains, joint)
    return joint


def _merge_updates(chains: Sequence[Chain], moves: list[Action]) -> None:
    """Give the first chain the merged list of updates, and disable the moves that it replaces."""
    before: list[Action] = []
    after: list[Action] = []
    for chain in chains:
        updates = list(chain.sweep.updates)
        at_move = updates.index(chain.move.action)
        before += updates[:at_move]
        after += updates[at_move + 1 :]
        chain.move.enabled = False
    chains[0].sweep.updates = [*before, *moves, *after]


def _merge_records(chains: Sequence[Chain], joint: JointMove) -> None:
    """Make the first chain's draw hold every chain's draw in turn, and then the joint position."""
    first = chains[0]
    n_columns = 0
    for chain in chains:
        chain.shift_columns(n_columns)
        n_columns += len(chain.sweep.recorded)
    position = joint.ellipse.position
    first.layout[JOINT_POSITION] = slice(n_columns, n_columns + position.size), position.shape

    # A sweep records a draw by copying one number from each of these addresses.
    by_chain = [chain.sweep.recorded for chain in chains]
    addresses = np.concatenate([*by_chain, addresses_of(position)])
    # The first chain's own move is disabled, so its count of evaluations gives way to the joint's.
    evaluations = joint.ellipse.view("evaluations_per_move")
    addresses[first.columns["slice_evaluations"]] = addresses_of(evaluations)

    # The first action of ``target`` sets the position from the chains' states. It must run before
    # ``prepare``, which may sort a population's components out of the order of their labels.
    read_position, _ = joint.target
    prepare = [update for chain in chains for update in chain.sweep.before_record]
    first.sweep.recorded = addresses
    first.sweep.before_record = [read_position, *prepare, count_evaluations.bind(joint.ellipse)]
    first.sweep.draws = np.zeros((1, len(addresses)))
