"""Put the moves of the outliers' parameters into a sweep, and record the outlier probabilities.

A point's residual from the relation comes from one of two scatter components:

    core      weight 1 - fraction   N(0, Sigma)
    outliers  weight fraction       N(offset, scale^2 (OUTLIER_CORE_SHARE Sigma + diag(floor^2)))

OUTLIER_CORE_SHARE is a constant. The scale, the floor and the offset are together called the
*shape*. The likelihood reads the parameters through the line's scatter components, which must be
set again whenever a parameter changes.

A part may divide the whole table's likelihood by a normaliser Z, which may depend on the
parameters. ``target.is_sum_over_labels`` is true if there is no Z. ``target.given_labels`` is the
log likelihood of the points whose labels are in a given range, less log Z.
"""

from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.random import Stream
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.labels import draw_scatter_components
from pymc_lrgs.mcmc.moves.steps import Chance, in_turn, now_and_then
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.sweep import label_draws
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Order
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.scatter.kernels.base import ScatterUpdates
from pymc_lrgs.parts.scatter.kernels.likelihood import all_summed_over_scatter
from pymc_lrgs.parts.scatter.kernels.outlier_moves import (
    draw_fraction,
    floor_logp,
    fraction_likelihood,
    fraction_logp,
    move_floor,
    move_fraction,
    move_offset,
    move_scale,
    noncentred_floor_logp,
    offset_logp,
    scale_logp,
    shape_likelihood,
)
from pymc_lrgs.parts.scatter.kernels.outliers import (
    OUTLYING,
    OutlierPrior,
    Outliers,
    log_outlier_prior,
    set_scatter_components,
)

# Moves that evaluate only the outliers are cheap, since those are few, and so are made this often.
_REPEATS_IF_CHEAP = 3
# Moves that evaluate every point as both kinds cost about two sweeps, so only this share has them.
_SHARE_WITH_SUMMED_MOVES = 0.5


class OutlierUpdates(ScatterUpdates):
    """The scatter as a core and outliers."""

    mode_parameters = ("outlier_fraction", "outlier_scale", "outlier_floor", "outlier_offset")
    # Outliers that overlap the core trade their share against its width, and then mix slowly.
    relation_parameters = ("outlier_fraction", "outlier_floor")

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        m = state.line.m
        self._outliers = Outliers(line=state.line, offset=np.zeros(m), floor=np.zeros(m))
        self.values = {
            "outlier_fraction": self._outliers.view("fraction"),
            "outlier_scale": self._outliers.view("scale"),
            "outlier_offset": self._outliers.offset,
            "outlier_floor": self._outliers.floor,
        }
        offset_transform = state.problem.setting("outlier_offset", "transform", None)
        self._prior = OutlierPrior(
            n_offsets=m if offset_transform else 0,
            offset_step=np.array(offset_transform.step if offset_transform else []),
            fraction_is_free=state.is_free("outlier_fraction"),
            scale_is_free=state.is_free("outlier_scale"),
            floor_is_free=state.is_free("outlier_floor"),
        )
        self._set_components = set_scatter_components.bind(self._outliers)

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        """Set the scatter components, after the parameters have been set from Python."""
        self._set_components()

    def follow_inputs(self) -> list[Action]:
        """Give the action that sets the scatter components after a traced variable has moved."""
        return [self._set_components]

    def log_prior_of_modes(self) -> list[Action]:
        """Give the parameters' log prior, which is used to compare the posterior's modes."""
        return [log_outlier_prior.bind(self._outliers, self._prior)]

    @property
    def _fraction_is_conjugate(self) -> bool:
        """Whether the fraction keeps its beta draw.

        It does unless a factor of the target, such as 1 / Z, depends on the scatter's mixture.
        """
        return not self.state.target.depends_on(Depends.SCATTER_MIXTURE)

    def labels(self) -> list[Action]:
        """Give occasional moves with the scatter components summed out, and then their draw.

        These let the chain leave a state in which many points are outliers that are hardly wider
        than the core. They are left out if there is a Z, which would cost far more than they do.
        """
        state = self.state
        if not state.target.is_sum_over_labels:
            return []
        likelihood = all_summed_over_scatter.bind(state.record)
        moves = self.weight_moves(state.rng, likelihood) + self.shape_moves(likelihood)
        moves.append(draw_scatter_components.bind(state.rng, state.allocations, state.record))
        chance = Chance(value=_SHARE_WITH_SUMMED_MOVES)
        return [now_and_then.bind(state.rng, chance, in_turn([*moves, *state.sort()]))]

    def given_true_values(self) -> list[Action]:
        """Give the beta draw of the fraction, if that is sampled and conjugate."""
        if not (self._prior.fraction_is_free and self._fraction_is_conjugate):
            return []
        state = self.state
        return [draw_fraction.bind(state.rng, self._outliers, state.allocations, state.components)]

    def collapsed_moves(self) -> list[Action]:
        """Give the slice moves, given the labels and with the true values integrated out.

        The fraction has one only if it is not conjugate. The shape's moves evaluate all points if
        there is a Z. Otherwise they evaluate only the outliers, and are repeated.
        """
        state = self.state
        target = state.target
        moves: list[Action] = []
        if not self._fraction_is_conjugate:
            of_fraction = fraction_likelihood.bind(
                self._outliers, state.allocations, state.components, target.given_labels
            )
            moves += self.weight_moves(state.rng, of_fraction)

        all_points = not target.is_sum_over_labels
        of_shape = shape_likelihood.bind(state.components, target.given_labels, int(all_points))
        repeats = 1 if all_points else _REPEATS_IF_CHEAP
        moves += self.shape_moves(of_shape) * repeats
        return moves

    def weight_moves(self, rng: Stream, likelihood: Action) -> list[Action]:
        """Give the fraction's slice move. ``likelihood`` returns the present log likelihood."""
        if not self._prior.fraction_is_free:
            return []
        logp = fraction_logp.bind(self._outliers, likelihood)
        return [move_fraction.bind(rng, self._outliers, logp)]

    def shape_moves(self, likelihood: Action) -> list[Action]:
        """Give the slice moves of the scale, and then of each response's floor and offset.

        A floor's centred move holds the offset fixed. Its non-centred move rescales the
        offset with its prior, so the offset must be free too.
        """
        rng = self.state.rng
        outliers = self._outliers
        prior = self._prior
        offset_is_free = self.state.is_free("outlier_offset")
        moves: list[Action] = []
        if prior.scale_is_free:
            logp = scale_logp.bind(outliers, prior, likelihood)
            moves.append(move_scale.bind(rng, outliers, logp))
        for r in range(self.state.line.m):
            if prior.floor_is_free:
                logp = floor_logp.bind(outliers, prior, likelihood, r)
                moves.append(move_floor.bind(rng, outliers, logp, r))
            if prior.floor_is_free and offset_is_free:
                logp = noncentred_floor_logp.bind(outliers, prior, likelihood, r)
                moves.append(move_floor.bind(rng, outliers, logp, r))
            if offset_is_free:
                logp = offset_logp.bind(outliers, prior, likelihood, r)
                moves.append(move_offset.bind(rng, outliers, logp, r))
        return moves

    def reported_probabilities(self, probability: np.ndarray) -> Values:
        """Pick the outliers' row from P(scatter component | point), which is (2, n)."""
        return {"outlier_probability": probability[OUTLYING]}

    def recorded(self, by_point: bool) -> tuple[Values, list[Action]]:
        """Give a view of each point's outlier probability, and the actions that fill it.

        They are wanted only if ``by_point``. The labels' draw computes the probabilities, so it is
        made again at the parameters that are recorded. As in a sweep, that draw comes after the
        population's ``labels()``, which are its moves that sum over the labels.
        """
        if not by_point:
            return {}, []
        state = self.state
        steps: list[Action] = []
        for updates in state.updates:
            if updates.order is Order.POPULATION:
                steps += updates.labels()
        steps += label_draws(state)

        by_lane = state.allocations.scatter_probability  # (scatter component, block, lane)
        probability = by_lane.reshape(len(by_lane), -1)[:, : state.points.n]
        return self.reported_probabilities(probability), steps
