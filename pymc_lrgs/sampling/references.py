"""Fit the reference distributions of a coupled block's elliptical slice moves.

A *coupled block* is one regression, or all the regressions that depend on traced variables. Here a
`Chain` is the state and updates of one of those regressions, and not one of several MCMC chains.
The ``joint`` move, if there is one, moves the traced variables and those regressions together.

Each move has a Student-t reference with centre mu and scale matrix L L' (mcmc/moves/ellipse.py).
Any mu and L leave the posterior invariant, but the move mixes best if they resemble it. Each move
also has an *expected* factor E, which gives the likely shape of L but not its size. The first
reference is

    mu = one draw made without the move,    L = 2 E / sqrt(n)  for n points,

or, for a move that starts at a mode, L = E = the factor of the Laplace approximation there. Later
references have the mean and the shrunk covariance of the tuning draws.

A move's *position* is the vector of parameters that it moves. The *auxiliaries* are the labels and
the other latent variables, on which a move's target is conditional.

Some updates are guided by an `Approximation` to part of the posterior, such as a normal one to the
random effects. Its ``retune`` refits it about the present state. Its ``bring_up_to_date`` only
recomputes what follows from the parameters, after they have been set from outside. If there are
approximations, each column of 2 E / sqrt(n) is rescaled to the target's measured width along it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_lrgs.mcmc.moves.ellipse import EllipticalMove
from pymc_lrgs.mcmc.moves.joint import JointMove
from pymc_lrgs.sampling.ascent import ascend
from pymc_lrgs.sampling.chain import Chain
from pymc_lrgs.sampling.estimators import shrunk_covariance_chol
from pymc_lrgs.sampling.joint_sweep import JOINT_POSITION
from pymc_lrgs.sampling.optimiser import move_to_mode

# Draws in which the approximated parameters come to agree with the starting line. A convention.
_SETTLING_DRAWS = 4
# In standard units a posterior's width is of the order of 1 / sqrt(n). The first guess is wider by
# this factor, since a slice move shrinks a wide proposal but cannot stretch a narrow one.
_FIRST_WIDTH = 2


class References:
    """The elliptical ``moves``, and the ``columns`` of a draw that hold the position of each."""

    def __init__(self, chains: Sequence[Chain], joint: JointMove | None) -> None:
        self._chains = chains
        self._joint = joint
        self._approximations = [
            approximation for chain in chains for approximation in chain.approximations
        ]
        self.moves: list[EllipticalMove] = []
        self.columns: list[slice] = []
        for chain in chains:
            for k, move in enumerate(chain.moves):
                self.moves.append(move)
                self.columns.append(chain.columns[f"position {k}"])
        if joint:
            self.moves.append(joint)
            self.columns.append(chains[0].columns[JOINT_POSITION])

    def place_first(
        self, expected_chols: list[np.ndarray], make_draw: Callable[[], np.ndarray]
    ) -> None:
        """Set the first references.

        ``expected_chols`` has each move's E. If a move starts at a mode, its entry is replaced.
        ``make_draw()`` advances the chain by one draw, and returns that.
        """
        # With no reference yet, the moves are switched off.
        moves_per_sweep = [move.ellipse.moves_per_sweep for move in self.moves]
        for move in self.moves:
            move.ellipse.moves_per_sweep = 0

        optimised = self._move_to_optimise()
        if optimised is not None:
            self.prepare_target()
            expected_chols[self.moves.index(optimised)] = move_to_mode(optimised)
            self._bring_approximations_up_to_date()
        draw = self._settle(make_draw)
        if not self._joint and ascend(self._chains[0]):
            draw = self._settle(make_draw)

        n_points = self._chains[0].state.points.n
        for k, move in enumerate(self.moves):
            ellipse = move.ellipse
            ellipse.center[:] = draw[self.columns[k]]
            ellipse.moves_per_sweep = moves_per_sweep[k]
            if move is optimised:
                ellipse.chol[:] = expected_chols[k]
                continue
            ellipse.chol[:] = expected_chols[k] * _FIRST_WIDTH / np.sqrt(n_points)
            if self._approximations and move.enabled:
                # With random effects not every width goes as 1 / sqrt(n), so they are measured.
                ellipse.chol[:] *= move.conditional_widths(ellipse.chol)
                self._bring_approximations_up_to_date()

    def refit(self, positions: Sequence[np.ndarray], expected_chols: Sequence[np.ndarray]) -> None:
        """Fit each move's reference to its (draw, coordinate) array of ``positions``."""
        for move, draws, expected in zip(self.moves, positions, expected_chols, strict=True):
            chol = shrunk_covariance_chol(draws, expected) if move.enabled else None
            if chol is not None:
                move.ellipse.center[:] = draws.mean(axis=0)
                move.ellipse.chol[:] = chol
            move.retune()
        self._retune_approximations()

    def _move_to_optimise(self) -> EllipticalMove | None:
        """Give the move, if any, whose start may be far from the answer."""
        move: EllipticalMove
        if self._joint:
            move = self._joint
        elif self._chains[0].move.starts_at_mode:
            move = self._chains[0].move
        else:
            return None
        return move if move.enabled and len(move.optimised_coordinates) else None

    def prepare_target(self) -> None:
        """Fit the approximations and draw the auxiliaries, on which a move's target depends."""
        if self._joint:
            # The regressions read the traced variables only when the target is evaluated.
            read_position, log_target = self._joint.target
            read_position()
            log_target()
        self._retune_approximations()
        for chain in self._chains:
            chain.draw_auxiliaries()

    def _settle(self, make_draw: Callable[[], np.ndarray]) -> np.ndarray:
        """Make the first draw, or several if there are approximations to fit. Give the last."""
        n_draws = _SETTLING_DRAWS if self._approximations else 1
        for _ in range(n_draws):
            self._retune_approximations()
            draw = make_draw()
        for chain in self._chains:
            if chain.approximations:
                # Widths are measured next. A draw ends by sorting the components, which leaves
                # the labels out of date.
                chain.draw_auxiliaries()
        return draw

    def _retune_approximations(self) -> None:
        for approximation in self._approximations:
            approximation.retune()

    def _bring_approximations_up_to_date(self) -> None:
        for approximation in self._approximations:
            approximation.bring_up_to_date()
