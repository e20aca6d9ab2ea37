"""Draw the outliers' fraction f, scale, floor and offset.

With probability f a point is an outlier. Its residual is then

    N(offset, scale^2 (OUTLIER_CORE_SHARE Sigma + diag(floor^2))),

where Sigma is the core's covariance. The offset and the floor have an entry for each of the m
responses. The priors are

    f ~ Beta(1, OUTLIER_ODDS)
    log(scale - OUTLIER_LEAST_SCALE) ~ logistic
    log(floor) ~ logistic
    offset / (scale (floor + OUTLIER_OFFSET_FLOOR)) ~ Student's t, with 2 degrees of freedom.

`log_fraction_prior` is a density in logit(f), and those of the scale and the floor are densities in
the logarithms above. So the moves in those coordinates add no Jacobian.

Of the n points, n_out are labelled as outliers. The outliers of population component k have the
label 2 k + OUTLYING. Z is the product of the target's normalisers, such as the points' chances of
being selected, or 1 if it has none. The true values are integrated out. ``likelihood`` has two
types:

- A `LogLikelihood` is called as ``likelihood(first, last)``. It gives the log density of the points
  whose labels are in range(first, last), less the whole of log Z.
- An `Action` is called as ``likelihood()``. It gives log L, where L is the likelihood of the
  parameter being moved. `fraction_likelihood` and `shape_likelihood`, once bound, are examples.

Only the fraction has a conjugate draw. The other moves are slice moves (Neal 2003). Each ``*_logp``
sets a parameter from one coordinate u, and returns the log full conditional of u.
"""

import math

from pymc_lrgs.jit.compiler import kernel
from pymc_lrgs.jit.pointers import Writes
from pymc_lrgs.jit.random import Stream, beta
from pymc_lrgs.jit.records import Action
from pymc_lrgs.mcmc.density.likelihood import LogLikelihood
from pymc_lrgs.mcmc.moves.slices import LogDensity, slice_sample
from pymc_lrgs.mcmc.records.allocations import Allocations, scatter_members
from pymc_lrgs.mcmc.records.line import Components, scatter_variance
from pymc_lrgs.parts.scatter.kernels.outliers import (
    N_SCATTER_COMPONENTS,
    OUTLYING,
    OutlierPrior,
    Outliers,
    log_floor_prior,
    log_fraction_prior,
    log_offset_prior,
    log_scale_prior,
    set_scatter_components,
)
from pymc_lrgs.parts.scatter.priors import OUTLIER_LEAST_SCALE, OUTLIER_ODDS, OUTLIER_OFFSET_FLOOR

# A slice move's first width, in a logarithm or in the outliers' sigmas. It affects only speed.
_BRACKET = 3.0


@kernel
def draw_fraction(
    rng: Writes[Stream],
    outliers: Writes[Outliers],
    allocations: Allocations,
    components: Components,
) -> None:
    """Make the beta-binomial draw, which holds if Z does not depend on the fraction.

    fraction | labels ~ Beta(1 + n_out, OUTLIER_ODDS + n - n_out)
    """
    n_out = scatter_members(allocations, components, OUTLYING)
    outliers.fraction = beta(rng, 1.0 + n_out, OUTLIER_ODDS + allocations.n - n_out)
    set_scatter_components(outliers)


@kernel
def fraction_likelihood(
    outliers: Outliers, allocations: Allocations, components: Components, likelihood: LogLikelihood
) -> float:
    """Return the fraction's log L given the labels: L = f^n_out (1 - f)^(n - n_out) / Z."""
    fraction = outliers.fraction
    n_out = scatter_members(allocations, components, OUTLYING)
    n_core = allocations.n - n_out
    of_labels = n_out * math.log(fraction) + n_core * math.log(1.0 - fraction)
    minus_log_normaliser = likelihood(0, 0)  # an empty range of labels has no points
    return of_labels + minus_log_normaliser


@kernel
def fraction_logp(outliers: Writes[Outliers], likelihood: Action, log_odds: float) -> float:
    """Return log p(u) + log L, at u = logit(fraction). The Jacobian is in p(u)."""
    outliers.fraction = 1.0 / (1.0 + math.exp(-log_odds))
    set_scatter_components(outliers)
    return log_fraction_prior(outliers) + likelihood()


@kernel
def move_fraction(rng: Writes[Stream], outliers: Outliers, logp: LogDensity) -> None:
    """Slice-sample u = logit(fraction)."""
    odds = outliers.fraction / (1.0 - outliers.fraction)
    slice_sample(rng, logp, math.log(odds), _BRACKET)


@kernel
def shape_likelihood(components: Components, likelihood: LogLikelihood, all_points: int) -> float:
    """Return log L of the scale, floor and offset, given the labels.

    The core's points do not depend on those, and so are left out. If there is a Z, ``all_points``
    must be true, since every call of ``likelihood`` divides by it.
    """
    if all_points:
        return likelihood(0, N_SCATTER_COMPONENTS * components.count)
    log_likelihood = 0.0
    for k in range(components.count):
        label = N_SCATTER_COMPONENTS * k + OUTLYING
        log_likelihood += likelihood(label, label + 1)
    return log_likelihood


@kernel
def scale_logp(
    outliers: Writes[Outliers], prior: OutlierPrior, likelihood: Action, log_excess: float
) -> float:
    """Return the log priors plus log L, at u = log(scale - OUTLIER_LEAST_SCALE).

    If the floor is sampled, scale * floor is held fixed, since the data tell little else. That only
    shifts log(floor), so it has no Jacobian.
    """
    scale = OUTLIER_LEAST_SCALE + math.exp(log_excess)
    if prior.floor_is_free:
        for r in range(outliers.line.m):
            outliers.floor[r] *= outliers.scale / scale
    outliers.scale = scale
    set_scatter_components(outliers)
    log_prior = log_scale_prior(outliers) + log_floor_prior(outliers, prior)
    return log_prior + log_offset_prior(outliers, prior) + likelihood()


@kernel
def move_scale(rng: Writes[Stream], outliers: Outliers, logp: LogDensity) -> None:
    """Slice-sample u = log(scale - OUTLIER_LEAST_SCALE)."""
    log_excess = math.log(outliers.scale - OUTLIER_LEAST_SCALE)
    slice_sample(rng, logp, log_excess, _BRACKET)


@kernel
def floor_logp(
    outliers: Writes[Outliers], prior: OutlierPrior, likelihood: Action, r: int, log_floor: float
) -> float:
    """Return log p(u) + log p(offset | scale, floor) + log L, at u = log(floor_r)."""
    outliers.floor[r] = math.exp(log_floor)
    set_scatter_components(outliers)
    return log_floor_prior(outliers, prior) + log_offset_prior(outliers, prior) + likelihood()


@kernel
def noncentred_floor_logp(
    outliers: Writes[Outliers], prior: OutlierPrior, likelihood: Action, r: int, log_floor: float
) -> float:
    """Return log p(u) + log L for the same u, with offset_r / (its prior's width) held fixed.

    The Jacobian from that ratio to the offset is that width. It cancels the 1 / width in the
    offset's prior, which is otherwise a function of the ratio, and so that prior drops out.
    This mixes better than `floor_logp` when outliers are few.
    """
    floor = math.exp(log_floor)
    old_floor = outliers.floor[r]
    outliers.offset[r] *= (floor + OUTLIER_OFFSET_FLOOR) / (old_floor + OUTLIER_OFFSET_FLOOR)
    outliers.floor[r] = floor
    set_scatter_components(outliers)
    return log_floor_prior(outliers, prior) + likelihood()


@kernel
def move_floor(rng: Writes[Stream], outliers: Outliers, logp: LogDensity, r: int) -> None:
    """Slice-sample u = log(floor_r)."""
    slice_sample(rng, logp, math.log(outliers.floor[r]), _BRACKET)


@kernel
def offset_logp(
    outliers: Writes[Outliers], prior: OutlierPrior, likelihood: Action, r: int, offset: float
) -> float:
    """Return log p(offset | scale, floor) + log L, at u = the offset of response r."""
    outliers.offset[r] = offset
    set_scatter_components(outliers)
    return log_offset_prior(outliers, prior) + likelihood()


@kernel
def move_offset(rng: Writes[Stream], outliers: Outliers, logp: LogDensity, r: int) -> None:
    """Slice-sample offset r, with a first width in proportion to the outliers' standard deviation.

    That is valid because the standard deviation, sigma, does not depend on the offset.
    """
    sigma = math.sqrt(scatter_variance(outliers.line, OUTLYING, r))
    slice_sample(rng, logp, outliers.offset[r], _BRACKET * sigma)
