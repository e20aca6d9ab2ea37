"""The outliers' share and width."""

import math

from ..priors import OUTLIER_LEAST_SCALE, OUTLIER_LOG_EXCESS, OUTLIER_LOG_SPREAD, OUTLIER_ODDS
from ..simd.jit import inline, kernel
from ..simd.pointers import Writes
from ..simd.random import Stream, beta
from ..simd.records import Action
from .groups import Groups
from .likelihood import Likelihood
from .line import Components, Line
from .parts import Feature, Parts
from .slices import Height, slice_sample

_BRACKET = 3.0


@inline
def _count(groups: Groups, components: Components) -> int:
    count = 0
    for k in range(components.count):
        count += groups.size[2 * k + 1]
    return count


@kernel
def draw_fraction(
    rng: Writes[Stream], line: Writes[Line], groups: Groups, components: Components, n: int
) -> None:
    """fraction ~ Beta(1 + outliers, OUTLIER_ODDS + n - outliers), as for any binomial."""
    count = _count(groups, components)
    line.outlier_fraction = beta(rng, 1.0 + count, OUTLIER_ODDS + n - count)


@kernel
def fraction_height(
    line: Writes[Line],
    groups: Groups,
    components: Components,
    likelihood: Likelihood,
    n: int,
    log_odds: float,
) -> float:
    """That beta density over the chance of selection, in the log odds."""
    line.outlier_fraction = 1.0 / (1.0 + math.exp(-log_odds))
    log_core = -math.log(1.0 + math.exp(log_odds))
    labels = (1 + _count(groups, components)) * log_odds + (1.0 + OUTLIER_ODDS + n) * log_core
    return labels + likelihood(0, 0)


@kernel
def move_fraction(rng: Writes[Stream], line: Line, height: Height) -> None:
    slice_sample(
        rng, height, math.log(line.outlier_fraction / (1.0 - line.outlier_fraction)), _BRACKET
    )


@inline
def log_scale_prior(line: Line) -> float:
    """Logistic, in the logarithm of the scale's excess over its least value."""
    log_excess = math.log(line.outlier_scale - OUTLIER_LEAST_SCALE)
    distance = abs(log_excess - OUTLIER_LOG_EXCESS) / OUTLIER_LOG_SPREAD
    return -distance - 2.0 * math.log(1.0 + math.exp(-distance))


@kernel
def scale_height(
    line: Writes[Line], components: Components, likelihood: Likelihood, log_excess: float
) -> float:
    """That prior times the likelihood. The scale has no conjugate draw."""
    line.outlier_scale = OUTLIER_LEAST_SCALE + math.exp(log_excess)
    return log_scale_prior(line) + likelihood(0, 2 * components.count)


@kernel
def move_scale(rng: Writes[Stream], line: Line, height: Height) -> None:
    slice_sample(rng, height, math.log(line.outlier_scale - OUTLIER_LEAST_SCALE), _BRACKET)


class Outliers(Feature):
    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        self.values = {
            name: parts.line.view(name) for name in ("outlier_fraction", "outlier_scale")
        }
        self.values["outlier_floor"] = parts.line.outlier_floor

    def given_true_values(self) -> list[Action]:
        s = self.parts
        if s.line_selected or not s.is_free("outlier_fraction"):
            return []
        return [draw_fraction.bind(s.rng, s.line, s.groups, s.components, s.points.n)]

    def along_directions(self, likelihood: Likelihood) -> list[Action]:
        s, updates = self.parts, list[Action]()
        if s.line_selected and s.is_free("outlier_fraction"):
            height = fraction_height.bind(s.line, s.groups, s.components, likelihood, s.points.n)
            updates.append(move_fraction.bind(s.rng, s.line, height))
        if s.is_free("outlier_scale"):
            height = scale_height.bind(s.line, s.components, likelihood)
            updates.append(move_scale.bind(s.rng, s.line, height))
        return updates
