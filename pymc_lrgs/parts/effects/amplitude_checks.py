"""Tests of the shared amplitudes and the pooled groups' offsets, which the residuals cannot show.

If the model is right, then at a posterior draw they too are independent standard normals.
"""

import numpy as np
from scipy import special

from pymc_lrgs.fitted.fit import Fit
from pymc_lrgs.fitted.residuals.departures import calibrated, orthogonal_part, two_sided
from pymc_lrgs.fitted.residuals.expected import shrunk_covariates
from pymc_lrgs.fitted.residuals.scores import Residuals, span
from pymc_lrgs.inputs.table import evenly
from pymc_lrgs.parts.effects.new_groups import departures

_MOST_DRAWS, _MOST_NUMBERS = 400, 2_000_000


def _count_draws(size: int) -> int:
    return int(np.clip(_MOST_NUMBERS // size, 20, _MOST_DRAWS))


def amplitudes_of(fit: Fit) -> np.ndarray:
    """Give some (draw, mode) amplitudes of the shared errors."""
    draws = fit.draws_of("shared_error")
    return draws[evenly(len(draws), _count_draws(draws.shape[1]))]


def shared_amplitudes(fit: Fit) -> dict[str, float]:
    """Test the largest amplitude, and all of them together. Name the largest."""
    assert fit.spec.effects.shared is not None
    draws = amplitudes_of(fit)
    deviates, count = abs(np.array([calibrated(own) for own in draws.T])), draws.shape[1]
    largest = 2 * special.ndtr(-deviates.max()) * count
    together = special.chdtrc(count, (draws**2).sum(axis=1)).mean()
    chance = largest if count == 1 else 2 * min(largest, together)
    return {fit.spec.effects.shared.labels[deviates.argmax()]: float(chance)}


def _along(z: np.ndarray, column: np.ndarray, *others: np.ndarray) -> float | None:
    """Test (draw, group) departures for a part along a column, by Student's t.

    Their spread is taken from the rest of them, since the fitted one would have grown to hold it.
    """
    basis = span(np.column_stack([0 * column, *others]))
    direction, dof = orthogonal_part(basis, column), len(column) - basis.shape[1] - 1
    if direction is None or dof < 1:
        return None
    part = z @ direction
    rest = (z**2).sum(axis=1) - ((z @ basis) ** 2).sum(axis=1) - part**2
    tail = special.stdtr(dof, -abs(part) / np.sqrt(rest.clip(1e-300) / dof))
    return two_sided(-np.sign(part) * special.ndtri(tail.clip(1e-300)))


def mean_slopes(fit: Fit, own: Residuals) -> dict[str, float]:
    """Test for pooled groups' slopes that make up for a mean slope that is fixed."""
    groups, r = fit.spec.effects.groups, fit.spec.table.responses.index(own.name)
    fixed = [j for j in own.fixed_slopes if groups and groups.pooled and j in groups.slopes]
    if not (groups and fixed):
        return {}
    slopes = departures(fit, _count_draws(groups.count)).slope
    chances = {j: _along(slopes[..., r, j], np.ones(groups.count)) for j in fixed}
    names = {j: f"{own.name} along {own.spec.table.covariates[j]}" for j in fixed}
    return {names[j]: chance * len(fixed) for j, chance in chances.items() if chance is not None}


def has_pooled_offsets(fit: Fit) -> bool:
    groups = fit.spec.effects.groups
    return bool(groups and groups.pooled and groups.intercept_varies)


class PooledOffsets:
    """One response's offsets, beside the groups' means of the covariates."""

    def __init__(self, fit: Fit, own: Residuals) -> None:
        groups, r = fit.spec.effects.groups, fit.spec.table.responses.index(own.name)
        assert groups is not None
        self.z = departures(fit, _count_draws(groups.count)).height[..., r]
        x, self.own = shrunk_covariates(fit.spec.table), own
        self.means = (groups.mean_of(x) - x.mean(axis=0)) / x.std(axis=0).clip(1e-300)
        self.changing = groups.range_of(x).any(axis=0) & ~np.isin(range(x.shape[1]), groups.once)

    def trends(self, fixed: bool) -> dict[str, float]:
        """Test for a trend with the mean of each covariate whose slope is fixed, or else free."""
        own, chances = self.own, {}
        free = [j for j in range(own.spec.table.p) if j not in own.fixed]
        # A free slope of what is constant in each group takes up any trend with it.
        taken_up = [
            np.ones(len(self.means)),
            *(self.means[:, j] for j in free if not self.changing[j]),
        ]
        for j in sorted(set(range(own.spec.table.p)) - set(free)) if fixed else free:
            if (chance := _along(self.z, self.means[:, j], *taken_up)) is not None:
                chances[f"{own.name} along {own.spec.table.covariates[j]}"] = chance
        return {label: chance * len(chances) for label, chance in chances.items()}

    def mean(self) -> dict[str, float]:
        """Test for offsets that make up for a fixed intercept."""
        chance = _along(self.z, np.ones(len(self.means))) if "intercept" in self.own.fixed else None
        return {} if chance is None else {self.own.name: chance}
