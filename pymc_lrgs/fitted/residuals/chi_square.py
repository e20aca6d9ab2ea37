"""Whether the residuals are too large or too small for the errors."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lrgs.fitted.residuals.departures import calibrated, centred_ranks, size_trend
from pymc_lrgs.fitted.residuals.drawn import has_draws
from pymc_lrgs.fitted.residuals.expected import errors_are_normal
from pymc_lrgs.fitted.residuals.scores import Residuals, span

# Errors whose logarithms spread by less than this are taken to be equal. Those that follow the
# value may differ only by rounding, which follows it too.
_LEAST_SPREAD, _ROUNDING_SPREAD = 0.02, 0.25
_YORK_STEPS = 5  # from the posterior mean, which is close
_SHARE_OF_TREND = 0.3  # of the level


class ChiSquare(NamedTuple):
    value: float
    dof: float

    @property
    def reduced(self) -> float:
        """The mean square weighted deviation, or MSWD."""
        return self.value / self.dof

    @property
    def p_value(self) -> float:
        """The chance of a larger one."""
        return float(special.chdtrc(self.dof, self.value))


def _of_york(own: Residuals, line: np.ndarray, scatter: float) -> ChiSquare | None:
    """Minimise the chi-square of York (1966), which is the one that other programs quote."""
    spec, p = own.spec, own.spec.table.p
    used = [*range(p), spec.table.names.index(own.name)]
    values, cov = spec.table.values[:, used], spec.table.cov[:, used][:, :, used]
    free = [k for k, key in enumerate(["intercept", *range(p)]) if key not in own.fixed]
    origin = values[:, :p].mean(axis=0) * (0 in free)
    line, least = np.r_[line[0] + line[1:] @ origin, line[1:]], np.inf
    for _ in range(_YORK_STEPS):
        across = np.r_[-line[1:], 1.0]
        pull, residuals = cov @ across, values[:, p] - line[0] - (values[:, :p] - origin) @ line[1:]
        if not ((variance := pull @ across + scatter) > 0).all():
            return None
        least = min(least, (residuals**2 / variance).sum())
        nearest = values[:, :p] - origin - pull[:, :p] * (residuals / variance)[:, None]
        design = (
            np.column_stack([np.ones(spec.table.n), nearest])[:, free] / variance[:, None] ** 0.5
        )
        unit = np.linalg.norm(design, axis=0).clip(1e-300)
        line[free] += np.linalg.lstsq(design / unit, residuals / variance**0.5)[0] / unit
    return (
        ChiSquare(float(least), float(spec.table.n - len(free)))
        if spec.table.n > len(free)
        else None
    )


def chi_square(own: Residuals, with_scatter: bool = True) -> ChiSquare | None:
    """Give the least chi-square that the free coefficients allow, unless they leave no freedom.

    What a limit, a group's effect or a shared amplitude leaves open varies from draw to draw. That
    part is left out, and its variance is taken from the degrees of freedom.
    """
    scatter = float(own.intrinsic.mean()) * with_scatter
    if own.line is not None and (found := _of_york(own, own.line, scatter)):
        return found
    variance = np.median(own.variance, axis=0) if with_scatter else own.from_errors
    rows, spec = variance * own.weight**2 > 1e-9, own.spec
    weight = variance[rows] ** -0.5
    basis, deviations = span(weight[:, None] * own.design[rows]), own.values[:, rows] * weight
    deviations -= deviations @ basis @ basis.T
    dof = float(rows.sum() - basis.shape[1])
    if spec.table.limits.any() or spec.effects.groupings or spec.effects.shared:
        dof -= deviations.var(axis=0).clip(max=1).sum()
    return ChiSquare(float((deviations.mean(axis=0) ** 2).sum()), dof) if dof >= 1 else None


def understated_errors(own: Residuals) -> dict[str, float]:
    """Test for residuals that are too large for a scatter that is fixed."""
    found = chi_square(own) if "scatter" in own.fixed else None
    return {own.name: found.p_value} if found else {}


def _errors_in_order(own: Residuals) -> np.ndarray | None:
    """Rank the points by their errors, unless those are all alike or may follow the values."""
    spec, j = own.spec, own.spec.table.names.index(own.name)
    if has_draws(spec.table, j):  # which narrow near a prior's bound
        return None
    least = _LEAST_SPREAD if errors_are_normal(spec.table, j) else _ROUNDING_SPREAD
    choices = [own.own_errors] + [own.from_errors] * bool(
        np.ptp(spec.table.error_sd[:, : spec.table.p], axis=0).any()
    )
    for variances in choices:
        if variances.any() and np.log(variances.clip(1e-6 * variances.max())).std() > 2 * least:
            return centred_ranks(variances)
    return None


def too_small_overall(own: Residuals) -> float:
    """Give the chance of so small a chi-square, with the least scatter that the model allows."""
    found = chi_square(own, with_scatter="scatter" in own.fixed)
    return float(special.chdtr(found.dof, found.value)) if found else 1.0


def overstated_errors(own: Residuals) -> dict[str, float]:
    """Test for residuals that are too small: all of them, or those with the largest errors."""
    if not own.spec.table.cov.any():
        return {}
    chance, along = too_small_overall(own), _errors_in_order(own)
    # If a fixed scatter is too small, that shows most where the errors are small.
    if along is None or ("scatter" in own.fixed and chance > 0.5):
        return {own.name: chance}
    trend = size_trend(own.z, np.ones(len(along)), along)
    in_largest = 1.0 if trend is None else special.ndtr(calibrated(trend))
    return {own.name: min(chance / (1 - _SHARE_OF_TREND), in_largest / _SHARE_OF_TREND)}
