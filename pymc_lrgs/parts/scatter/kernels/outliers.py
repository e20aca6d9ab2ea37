"""The updates of the outliers' fraction, scale and offset."""

import math

from pymc_lrgs.jit.compiler import inline, kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream, beta
from pymc_lrgs.jit.records import Action, Record
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.records.allocations import Allocations
from pymc_lrgs.mcmc.records.line import Components, Line, scatter_variance
from pymc_lrgs.mcmc.state import ChainState, Feature
from pymc_lrgs.priors import (
    OUTLIER_LEAST_SCALE,
    OUTLIER_LOG_EXCESS,
    OUTLIER_LOG_SPREAD,
    OUTLIER_ODDS,
)

_BRACKET = 3.0  # the width with which a slice move begins


class OutlierPrior(Record):
    n_offsets: int  # m, or zero if the offsets' prior is not in the model
    fraction_is_free: int
    scale_is_free: int


@inline
def _count_outliers(allocations: Allocations, components: Components) -> int:
    count = 0
    for k in range(components.count):
        count += allocations.size[2 * k + 1]
    return count


@kernel
def draw_fraction(
    rng: Writes[Stream], line: Writes[Line], allocations: Allocations, components: Components
) -> None:
    """Draw the fraction from Beta(1 + outliers, OUTLIER_ODDS + n - outliers)."""
    count = _count_outliers(allocations, components)
    line.outlier_fraction = beta(rng, 1.0 + count, OUTLIER_ODDS + allocations.n - count)


@inline
def log_fraction_prior(line: Line) -> float:
    """Return the log density of the fraction's log odds, under Beta(1, OUTLIER_ODDS)."""
    return math.log(line.outlier_fraction) + OUTLIER_ODDS * math.log(1.0 - line.outlier_fraction)


@kernel
def kinds_likelihood(
    line: Line, allocations: Allocations, components: Components, likelihood: LogLikelihood
) -> float:
    """Return the binomial log likelihood of the points' kinds, less the log chance of selection."""
    count, fraction = _count_outliers(allocations, components), line.outlier_fraction
    cores = allocations.n - count
    return count * math.log(fraction) + cores * math.log(1.0 - fraction) + likelihood(0, 0)


@kernel
def fraction_logp(line: Writes[Line], likelihood: Action, log_odds: float) -> float:
    line.outlier_fraction = 1.0 / (1.0 + math.exp(-log_odds))
    return log_fraction_prior(line) + likelihood()


@kernel
def move_fraction(rng: Writes[Stream], line: Line, logp: LogDensity) -> None:
    odds = line.outlier_fraction / (1.0 - line.outlier_fraction)
    slice_sample(rng, logp, math.log(odds), _BRACKET)


@inline
def log_scale_prior(line: Line) -> float:
    """Return the logistic log density of log(scale - OUTLIER_LEAST_SCALE)."""
    log_excess = math.log(line.outlier_scale - OUTLIER_LEAST_SCALE)
    distance = abs(log_excess - OUTLIER_LOG_EXCESS) / OUTLIER_LOG_SPREAD
    return -distance - 2.0 * math.log(1.0 + math.exp(-distance))


@inline
def log_offset_prior(line: Line, prior: OutlierPrior) -> float:
    """Return the log prior: offset / (scale floor) is Student's t with 2 dof."""
    log_density = 0.0
    for r in range(prior.n_offsets):
        standard = line.outlier_offset[r] / (line.outlier_scale * line.outlier_floor[r])
        log_density -= 1.5 * math.log(2.0 + standard * standard) + math.log(line.outlier_scale)
    return log_density


@kernel
def log_outlier_prior(line: Line, prior: OutlierPrior) -> float:
    """Return the log prior of the outliers' unconstrained parameters."""
    logp = log_offset_prior(line, prior)
    for r in range(prior.n_offsets):
        spread, offset = line.outlier_floor[r], line.outlier_offset[r]
        logp += 0.5 * math.log(spread * spread + offset * offset)
    if prior.fraction_is_free:
        logp += log_fraction_prior(line)
    return logp + log_scale_prior(line) if prior.scale_is_free else logp


@kernel
def outliers_likelihood(components: Components, likelihood: LogLikelihood, whole: int) -> float:
    """Leave out the core points, which are constant, unless selection needs the ``whole``."""
    if whole:
        return likelihood(0, 2 * components.count)
    result = 0.0
    for k in range(components.count):
        result += likelihood(2 * k + 1, 2 * k + 2)
    return result


@kernel
def scale_logp(
    line: Writes[Line], prior: OutlierPrior, likelihood: Action, log_excess: float
) -> float:
    """Set the scale, which has no conjugate draw, and return the log posterior."""
    line.outlier_scale = OUTLIER_LEAST_SCALE + math.exp(log_excess)
    return log_scale_prior(line) + log_offset_prior(line, prior) + likelihood()


@kernel
def stretch_logp(line: Writes[Line], likelihood: Action, log_excess: float) -> float:
    """Do the same with the offset in proportion, which mixes better when outliers are few."""
    scale = OUTLIER_LEAST_SCALE + math.exp(log_excess)
    for r in range(line.m):
        line.outlier_offset[r] *= scale / line.outlier_scale
    line.outlier_scale = scale
    return log_scale_prior(line) + likelihood()


@kernel
def offset_logp(
    line: Writes[Line], prior: OutlierPrior, likelihood: Action, r: int, offset: float
) -> float:
    line.outlier_offset[r] = offset
    return log_offset_prior(line, prior) + likelihood()


@kernel
def move_offset(rng: Writes[Stream], line: Line, logp: LogDensity, r: int) -> None:
    width = math.sqrt(scatter_variance(line, 1, r))
    slice_sample(rng, logp, line.outlier_offset[r], _BRACKET * width)


@kernel
def move_scale(rng: Writes[Stream], line: Line, logp: LogDensity) -> None:
    slice_sample(rng, logp, math.log(line.outlier_scale - OUTLIER_LEAST_SCALE), _BRACKET)


class OutlierUpdates(Feature):
    def __init__(self, state: ChainState) -> None:
        super().__init__(state)
        line = state.line
        self.values = {name: line.view(name) for name in ("outlier_fraction", "outlier_scale")}
        self.values.update(outlier_floor=line.outlier_floor, outlier_offset=line.outlier_offset)
        self.prior = OutlierPrior(
            n_offsets=line.m * ("outlier_offset" in state.problem.priors),
            fraction_is_free=state.is_free("outlier_fraction"),
            scale_is_free=state.is_free("outlier_scale"),
        )

    def given_true_values(self) -> list[Action]:
        s = self.state
        if s.line_selected or not s.is_free("outlier_fraction"):
            return []
        return [draw_fraction.bind(s.rng, s.line, s.allocations, s.components)]

    def collapsed_moves(self, likelihood: LogLikelihood) -> list[Action]:
        s, updates = self.state, list[Action]()
        if s.line_selected and s.is_free("outlier_fraction"):
            kinds = kinds_likelihood.bind(s.line, s.allocations, s.components, likelihood)
            updates.append(move_fraction.bind(s.rng, s.line, fraction_logp.bind(s.line, kinds)))
        own = outliers_likelihood.bind(s.components, likelihood, int(s.selected))
        return updates + self.shape_moves(own) * (1 if s.selected else 3)

    def shape_moves(self, likelihood: Action) -> list[Action]:
        """Return the slice moves of the scale and the offset."""
        s, updates = self.state, list[Action]()
        if s.is_free("outlier_scale"):
            targets = [scale_logp.bind(s.line, self.prior, likelihood)]
            if s.is_free("outlier_offset"):
                targets.append(stretch_logp.bind(s.line, likelihood))
            updates += [move_scale.bind(s.rng, s.line, logp) for logp in targets]
        for r in range(s.line.m * s.is_free("outlier_offset")):
            logp = offset_logp.bind(s.line, self.prior, likelihood, r)
            updates.append(move_offset.bind(s.rng, s.line, logp, r))
        return updates
