"""The scatter as a core and outliers, and the updates of their fraction, scale and offset.

core:      weight 1 - fraction,  N(0, Sigma)
outliers:  weight fraction,      N(offset, scale^2 (OUTLIER_CORE_SHARE Sigma + diag(floor^2)))
"""

import math
from collections.abc import Mapping

import numpy as np

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.pointers import Vector, Writes
from pymc_lrgs.jit.random import Stream, beta
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.records.allocations import Allocations, scatter_members
from pymc_lrgs.mcmc.records.line import Components, Line, scatter_variance
from pymc_lrgs.mcmc.state import ChainState
from pymc_lrgs.mcmc.sweep import label_draws
from pymc_lrgs.mcmc.target import Depends
from pymc_lrgs.mcmc.updates import Order
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.scatter.kernels.base import ScatterUpdates
from pymc_lrgs.parts.scatter.priors import (
    OUTLIER_CORE_SHARE,
    OUTLIER_LEAST_SCALE,
    OUTLIER_LOG_EXCESS,
    OUTLIER_LOG_SPREAD,
    OUTLIER_ODDS,
)

_CORE = 0  # the two scatter components
_OUTLYING = 1
_BRACKET = 3.0  # the width with which a slice move begins


class Outliers(Record):
    line: Line  # whose scatter components follow from the rest
    fraction: float
    scale: float
    offset: Vector  # (m,)
    floor: Vector  # (m,)


@kernel
def set_scatter_components(outliers: Writes[Outliers]) -> None:
    """Bring the line's scatter components up to date, as every change of a parameter must."""
    line = outliers.line
    line.scatter_weights[_CORE] = 1.0 - outliers.fraction
    line.scatter_weights[_OUTLYING] = outliers.fraction
    line.scatter_multipliers[_OUTLYING] = OUTLIER_CORE_SHARE * outliers.scale * outliers.scale
    for r in range(line.m):
        floor = outliers.scale * outliers.floor[r]
        line.scatter_offsets[_OUTLYING, r] = outliers.offset[r]
        line.scatter_extras[_OUTLYING, r, r] = floor * floor


class OutlierPrior(Record):
    n_offsets: int  # m, or zero if the offsets' prior is not in the model
    fraction_is_free: int
    scale_is_free: int


@kernel
def draw_fraction(
    rng: Writes[Stream],
    outliers: Writes[Outliers],
    allocations: Allocations,
    components: Components,
) -> None:
    """Draw the fraction from Beta(1 + outliers, OUTLIER_ODDS + n - outliers)."""
    count = scatter_members(allocations, components, _OUTLYING)
    outliers.fraction = beta(rng, 1.0 + count, OUTLIER_ODDS + allocations.n - count)
    set_scatter_components(outliers)


@inline
def log_fraction_prior(outliers: Outliers) -> float:
    """Return the log density of the fraction's log odds, under Beta(1, OUTLIER_ODDS)."""
    return math.log(outliers.fraction) + OUTLIER_ODDS * math.log(1.0 - outliers.fraction)


@kernel
def membership_likelihood(
    outliers: Outliers, allocations: Allocations, components: Components, likelihood: LogLikelihood
) -> float:
    """Return the binomial log likelihood of which points are outliers, over any normaliser."""
    count, fraction = scatter_members(allocations, components, _OUTLYING), outliers.fraction
    cores = allocations.n - count
    return count * math.log(fraction) + cores * math.log(1.0 - fraction) + likelihood(0, 0)


@kernel
def fraction_logp(outliers: Writes[Outliers], likelihood: Action, log_odds: float) -> float:
    outliers.fraction = 1.0 / (1.0 + math.exp(-log_odds))
    set_scatter_components(outliers)
    return log_fraction_prior(outliers) + likelihood()


@kernel
def move_fraction(rng: Writes[Stream], outliers: Outliers, logp: LogDensity) -> None:
    odds = outliers.fraction / (1.0 - outliers.fraction)
    slice_sample(rng, logp, math.log(odds), _BRACKET)


@inline
def log_scale_prior(outliers: Outliers) -> float:
    """Return the logistic log density of log(scale - OUTLIER_LEAST_SCALE)."""
    log_excess = math.log(outliers.scale - OUTLIER_LEAST_SCALE)
    distance = abs(log_excess - OUTLIER_LOG_EXCESS) / OUTLIER_LOG_SPREAD
    return -distance - 2.0 * math.log(1.0 + math.exp(-distance))


@inline
def log_offset_prior(outliers: Outliers, prior: OutlierPrior) -> float:
    """Return the log prior: offset / (scale floor) is Student's t with 2 dof."""
    log_density = 0.0
    for r in range(prior.n_offsets):
        standard = outliers.offset[r] / (outliers.scale * outliers.floor[r])
        log_density -= 1.5 * math.log(2.0 + standard * standard) + math.log(outliers.scale)
    return log_density


@kernel
def log_outlier_prior(outliers: Outliers, prior: OutlierPrior) -> float:
    """Return the log prior of the outliers' unconstrained parameters."""
    logp = log_offset_prior(outliers, prior)
    for r in range(prior.n_offsets):
        spread, offset = outliers.floor[r], outliers.offset[r]
        logp += 0.5 * math.log(spread * spread + offset * offset)
    if prior.fraction_is_free:
        logp += log_fraction_prior(outliers)
    return logp + log_scale_prior(outliers) if prior.scale_is_free else logp


@kernel
def outliers_likelihood(components: Components, likelihood: LogLikelihood, whole: int) -> float:
    """Leave out the core points, which are constant, unless the target needs the ``whole``."""
    if whole:
        return likelihood(0, 2 * components.count)
    result = 0.0
    for k in range(components.count):
        result += likelihood(2 * k + 1, 2 * k + 2)
    return result


@kernel
def scale_logp(
    outliers: Writes[Outliers], prior: OutlierPrior, likelihood: Action, log_excess: float
) -> float:
    """Set the scale, which has no conjugate draw, and return the log posterior."""
    outliers.scale = OUTLIER_LEAST_SCALE + math.exp(log_excess)
    set_scatter_components(outliers)
    return log_scale_prior(outliers) + log_offset_prior(outliers, prior) + likelihood()


@kernel
def stretch_logp(outliers: Writes[Outliers], likelihood: Action, log_excess: float) -> float:
    """Do the same with the offset in proportion, which mixes better when outliers are few."""
    scale = OUTLIER_LEAST_SCALE + math.exp(log_excess)
    for r in range(outliers.line.m):
        outliers.offset[r] *= scale / outliers.scale
    outliers.scale = scale
    set_scatter_components(outliers)
    return log_scale_prior(outliers) + likelihood()


@kernel
def offset_logp(
    outliers: Writes[Outliers], prior: OutlierPrior, likelihood: Action, r: int, offset: float
) -> float:
    outliers.offset[r] = offset
    set_scatter_components(outliers)
    return log_offset_prior(outliers, prior) + likelihood()


@kernel
def move_offset(rng: Writes[Stream], outliers: Outliers, logp: LogDensity, r: int) -> None:
    width = math.sqrt(scatter_variance(outliers.line, _OUTLYING, r))
    slice_sample(rng, logp, outliers.offset[r], _BRACKET * width)


@kernel
def move_scale(rng: Writes[Stream], outliers: Outliers, logp: LogDensity) -> None:
    slice_sample(rng, logp, math.log(outliers.scale - OUTLIER_LEAST_SCALE), _BRACKET)


class OutlierUpdates(ScatterUpdates):
    mode_parameters = ("outlier_fraction", "outlier_scale", "outlier_offset")

    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        m = state.line.m
        self._outliers = outliers = Outliers(line=state.line, offset=np.zeros(m), floor=np.zeros(m))
        self.values = {
            "outlier_fraction": outliers.view("fraction"),
            "outlier_scale": outliers.view("scale"),
            "outlier_offset": outliers.offset,
            "outlier_floor": outliers.floor,
        }
        self._prior = OutlierPrior(
            n_offsets=m if "outlier_offset" in state.problem.priors else 0,
            fraction_is_free=state.is_free("outlier_fraction"),
            scale_is_free=state.is_free("outlier_scale"),
        )
        self._set_components = set_scatter_components.bind(outliers)

    def loaded(self, given: Mapping[str, np.ndarray]) -> None:
        self._set_components()

    def follow_inputs(self) -> list[Action]:
        return [self._set_components]

    def log_prior_of_modes(self) -> list[Action]:
        return [log_outlier_prior.bind(self._outliers, self._prior)]

    def given_true_values(self) -> list[Action]:
        state = self.state
        if state.target.depends_on(Depends.SCATTER_MIXTURE) or not self._prior.fraction_is_free:
            return []
        return [draw_fraction.bind(state.rng, self._outliers, state.allocations, state.components)]

    def collapsed_moves(self) -> list[Action]:
        state = self.state
        target = state.target
        updates: list[Action] = []
        if target.depends_on(Depends.SCATTER_MIXTURE):
            of_memberships = membership_likelihood.bind(
                self._outliers, state.allocations, state.components, target.given_labels
            )
            updates += self.weight_moves(state.rng, of_memberships)
        whole = not target.is_sum_over_labels
        likelihood = outliers_likelihood.bind(state.components, target.given_labels, int(whole))
        # The outliers alone are few, so their moves are cheap enough to repeat.
        repeats = 1 if whole else 3
        return updates + self.shape_moves(likelihood) * repeats

    def weight_moves(self, rng: Stream, likelihood: Action) -> list[Action]:
        if not self._prior.fraction_is_free:
            return []
        logp = fraction_logp.bind(self._outliers, likelihood)
        return [move_fraction.bind(rng, self._outliers, logp)]

    def shape_moves(self, likelihood: Action) -> list[Action]:
        """Return the slice moves of the scale and the offset."""
        state, outliers, updates = self.state, self._outliers, list[Action]()
        offset_is_free = state.is_free("outlier_offset")
        if self._prior.scale_is_free:
            densities = [scale_logp.bind(outliers, self._prior, likelihood)]
            if offset_is_free:
                densities.append(stretch_logp.bind(outliers, likelihood))
            updates += [move_scale.bind(state.rng, outliers, logp) for logp in densities]
        if offset_is_free:
            for r in range(state.line.m):
                logp = offset_logp.bind(outliers, self._prior, likelihood, r)
                updates.append(move_offset.bind(state.rng, outliers, logp, r))
        return updates

    def named(self, probability: np.ndarray) -> Values:
        return {"outlier_probability": probability[_OUTLYING]}

    def recorded(self, by_point: bool) -> tuple[Values, list[Action]]:
        """Repeat the last of the sweep's first stage, to have probabilities that fit the draw."""
        if not by_point:
            return {}, []
        state = self.state
        population = [updates for updates in state.updates if updates.order is Order.POPULATION]
        steps = [step for updates in population for step in updates.labels()]
        by_lane = state.allocations.scatter_probability
        probability = by_lane.reshape(len(by_lane), -1)[:, : state.points.n]
        return self.named(probability), steps + label_draws(state)
