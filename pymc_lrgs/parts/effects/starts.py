"""Where the groups' intercepts and slopes start, in each mode that the posterior may have.

If the slope within pooled groups differs from that between them, the posterior may have a mode
near each. The offsets' spread is wide in the first, and narrow in the second. Both are offered to
the sampler's search as *candidates*, which are values of some of the model's variables in fit
units. A line that another part has offered gets the offsets that suit it.
"""

from dataclasses import replace
from itertools import islice, product

import numpy as np

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.grouping import effect_indices
from pymc_lrgs.parts.effects.pilot import offsets_about, rough_offsets, rough_slopes
from pymc_lrgs.priors import NORMAL_WIDTH
from pymc_lrgs.spec import Spec

_LEAST_SPREAD = 0.1  # as a share of the scatter: a convention
_MOST_LINES = 8  # every choice of two modes in each of three responses


def starting_coefficients(
    spec: Spec, line: Start, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the (group, coefficient) whitened effects and their spreads, in standard units.

    ``offsets`` (group, m) are from the ``line``, whose slopes every group starts with. The
    starting covariance is diagonal, so effect = rough estimate / spread.
    """
    groups = spec.effects.groups
    assert groups is not None
    scaling = spec.scaling
    # Column 0 is the line's value at the covariates' centre, and column 1 + j is slope j.
    responses, columns = np.transpose(groups.coefficients)
    rough = np.zeros((groups.count, spec.table.m, 1 + spec.table.p))
    rough[..., 0] = offsets / scaling.y_scale
    if groups.pooled:
        scatter = np.sqrt(np.diag(line.scatter_cov)) / scaling.y_scale
        least = _LEAST_SPREAD * scatter[responses]
        spread = np.hypot(rough.std(axis=0)[responses, columns], least)
    else:
        # A free group's effects are its whole coefficients.
        spread = np.full(len(columns), NORMAL_WIDTH)
        rough[..., 0] += (line.y_at_center - scaling.y_center) / scaling.y_scale
        rough[..., 1:] += line.slope / scaling.slope_scale
    return rough[:, responses, columns] / spread, spread


def offer_starts(builder: Builder) -> None:
    """Complete the other parts' candidates with the groups' offsets, and add the groups' own."""
    spec = builder.spec
    groups = spec.effects.groups
    if groups is None or not groups.coefficients:
        return
    if spec.relation.linear:
        candidates = [_with_offsets(builder, candidate) for candidate in builder.other_starts]
        if groups.pooled and groups.intercept_varies:
            candidates = [*(candidates or [{}]), *_further_lines(builder)]
        builder.other_starts = tuple(candidates)
    elif groups.pooled and groups.intercept_varies:
        spreads = _narrow_and_wide(builder)
        curves = builder.other_starts or ({},)
        builder.other_starts = tuple(curve | spread for curve in curves for spread in spreads)


def _values_of(builder: Builder, effects: np.ndarray, spread: np.ndarray) -> Values:
    """Give the model's variables, for the results of `starting_coefficients`."""
    all_effects = distribution_of(builder.variables["group_effect"]).start.copy()
    indices = effect_indices(builder.spec.effects.groupings)[0]
    all_effects[indices[:, : len(spread)]] = effects
    return {"group_effect": all_effects, "group_cov": np.diag(spread**2)}


def _with_offsets(builder: Builder, candidate: Values) -> Values:
    """Give a candidate line the groups' effects that fit it."""
    spec = builder.spec
    assert spec.effects.groups is not None
    slope = candidate.get("slope", builder.start.slope)
    scatter_cov = candidate.get("scatter_cov", builder.start.scatter_cov)
    intercept, offsets, _ = offsets_about(spec, slope)
    if not spec.effects.groups.intercept_varies:
        intercept = candidate.get("intercept", intercept)
    y_at_center = intercept + slope @ spec.scaling.x_center
    line = replace(builder.start, y_at_center=y_at_center, slope=slope, scatter_cov=scatter_cov)
    effects = _values_of(builder, *starting_coefficients(spec, line, offsets))
    return candidate | effects | {"intercept": intercept}


def _further_lines(builder: Builder) -> list[Values]:
    """Give a candidate for each choice of the responses' modes, but the most probable."""
    candidates = []
    for slopes in islice(product(*rough_slopes(builder.spec)), 1, _MOST_LINES):
        slope = np.array(slopes)
        variance = offsets_about(builder.spec, slope).variance
        scatter_cov = np.diag(np.maximum(variance, np.diag(builder.start.scatter_cov)))
        candidates.append(_with_offsets(builder, {"slope": slope, "scatter_cov": scatter_cov}))
    return candidates


def _narrow_and_wide(builder: Builder) -> list[Values]:
    """Give a curve's two candidates: no offsets, and offsets with the spread of the responses.

    A line cannot tell where a curve's modes are. But a chain begins by optimising the curve with
    the offsets integrated out, which gives the curve between the groups, or that within them.
    """
    spec = builder.spec
    assert spec.effects.groups is not None
    offsets = rough_offsets(spec)
    effects, spread = starting_coefficients(spec, builder.start, offsets)
    is_height = np.array([term == 0 for _, term in spec.effects.groups.coefficients])
    wide = np.where(is_height, np.maximum(spread, 1.0), spread)
    return [
        _values_of(builder, effects * spread / wide, wide),
        _values_of(builder, *starting_coefficients(spec, builder.start, np.zeros_like(offsets))),
    ]
