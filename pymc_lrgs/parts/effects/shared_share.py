"""Warn of an absolute shared error whose size is a share of the measured values (Peelle's puzzle).

Such a mode lets the fit shrink the data, noise and all, and be rewarded for the smaller scatter.

Let s be a mode's size at each point, and v the measured values, both at fixed covariates. The fault
is s = share v. A sound mode makes them follow each other too, as v = a s + noise, but its amplitude
a is standard normal. So the statistic is the slope of v on s, whose null distribution is
N(0, 1 + sigma^2), where sigma is its standard error. Under the fault it is 1 / share.

A share of over a quarter passes that test, and so does one that varies widely from point to point.
Those show instead in two estimates of the share that agree: the slope of s on v, and the ratio of
the size to the values. A sound mode makes them agree only by coincidence.
"""

import numpy as np
from scipy import special

from pymc_lrgs.parts.effects.trial import MOST_MODES
from pymc_lrgs.parts.errors.misreadings.partial_regression import (
    FALSE_ALARM,
    LEAST_POINTS,
    AtFixedCovariates,
    regress,
)
from pymc_lrgs.spec import Spec

# The two-sided critical value of a standard normal amplitude: 3.9.
_MOST_AMPLITUDE = -special.ndtri(FALSE_ALARM / 2)
# Two estimates of one share agree within so many standard errors in 99.7% of tables.
_STANDARD_ERRORS = 3
# An agreement is no coincidence if the values explain this much of the size (a convention),
_LEAST_EXPLAINED = 0.8
# or if it would also take an amplitude that only one sound mode in five exceeds.
_LARGE_AMPLITUDE = 1.3
# Any smooth function of a covariate follows that covariate. So there the size must miss a pure
# share by under this part of s. In simulations with a size of about x^0.7 and 30 points, that cuts
# the false alarms from 27% to 7%.
_MOST_MISS = 0.2
# A share matters if it biases the mode's amplitude by this many sigma,
_LEAST_BIAS = 1.0
# or if it makes up this much of the size, which is a tenth of the variance.
_LEAST_PART = 0.3
# Numbers that differ by less than this, relatively, differ by floating-point rounding alone.
_ROUNDING = 1e-9
# A size below this share of the largest is a zero, left inexact by a matrix's decomposition.
_NEGLIGIBLE = 1e-6


def _exact_share(size: np.ndarray, values: np.ndarray) -> float:
    """Give the share if a size is one to rounding, which even a group of two can show, or 0."""
    moved = (size != 0) & (values != 0)
    magnitudes = abs(values[moved])
    if len(magnitudes) < 2 or np.ptp(magnitudes) < _NEGLIGIBLE * magnitudes.max():
        return 0.0
    ratios = abs(size[moved]) / magnitudes
    return ratios[0] if np.ptp(ratios) < _ROUNDING * ratios[0] else 0.0


def _smooth_miss(size: np.ndarray, values: np.ndarray, share: float) -> float:
    """Give the norm of the best parabola in the values through size - share values."""
    powers = np.vander((values - values.mean()) / values.std(), 3)
    parabola = powers @ np.linalg.lstsq(powers, size - share * values, rcond=1e-8)[0]
    return float(np.linalg.norm(parabola))


def _tested_share(
    fixed: AtFixedCovariates,
    size: np.ndarray,
    values: np.ndarray,
    n_moved: int,
    is_covariate: bool,
    is_mode: bool,
) -> float:
    """Give the share of these values in a size, if it is real and matters, or else 0."""
    s = fixed.residual(size)
    v = fixed.residual(values)
    if v.std() <= _ROUNDING * abs(values).max() or s.std() <= _ROUNDING * abs(size).max():
        return 0.0
    share, sigma = regress(s, v, fixed.dof)
    if not fixed.is_significant(abs(share), sigma):
        return 0.0

    # If all of the size is a share, its ratio to the values gives that too, and with less noise.
    ratio = np.sign(share) * abs(size).sum() / abs(values).sum()
    is_all_share = abs(ratio - share) < _STANDARD_ERRORS * sigma
    if is_all_share:
        share = ratio
    if is_covariate and _smooth_miss(size, values, share) >= _MOST_MISS * np.linalg.norm(s):
        return 0.0

    amplitude = regress(v, s, fixed.dof)
    is_unlikely = abs(amplitude.value) / np.hypot(1, amplitude.sigma) > _MOST_AMPLITUDE
    is_close = fixed.explains(s.var(), (s - share * v).var(), _LEAST_EXPLAINED)
    is_proportional = is_all_share and (is_close or abs(amplitude.value) > _LARGE_AMPLITUDE)
    if not (is_unlikely or is_proportional):
        return 0.0

    # Each point adds the share to the amplitude's score. Its prior and the size's own spread give
    # the information. So the bias in sigma is n share / sqrt(1 + n var(s) / var(v)).
    bias = n_moved * abs(share) / np.sqrt(1 + n_moved * s.var() / v.var())
    is_large = np.linalg.norm(share * values) > _LEAST_PART * np.linalg.norm(size)
    return abs(share) if is_large or (is_mode and bias > _LEAST_BIAS) else 0.0


def _fitted_share(spec: Spec, j: int, size: np.ndarray, is_mode: bool) -> float:
    """Find the share of variable j's values, or of their magnitudes, in an (n,) size, or give 0."""
    table = spec.table
    largest = abs(size).max()
    moved = table.detected[:, j] & (abs(size) > _NEGLIGIBLE * largest)
    if moved.sum() < LEAST_POINTS or np.ptp(size[moved]) <= _ROUNDING * largest:
        return 0.0
    fixed = AtFixedCovariates(spec, j, moved)
    signed = table.stated_values[fixed.points, j]
    for values in (signed, abs(signed)):
        share = _tested_share(
            fixed,
            size[fixed.points],
            values,
            n_moved=moved.sum(),
            is_covariate=j < table.p,
            is_mode=is_mode,
        )
        if share:
            return share
    return 0.0


def _share_in_modes(spec: Spec, j: int, modes: np.ndarray) -> float:
    """Give the typical point's share, in the (mode, n) sizes of variable j's modes together."""
    values = np.ascontiguousarray(spec.table.stated_values[:, j])
    shares = np.array([_exact_share(mode, values) for mode in modes])
    squares = modes**2
    for k in np.argsort(-squares.sum(axis=1))[:MOST_MODES]:
        if not shares[k]:
            shares[k] = _fitted_share(spec, j, modes[k], is_mode=True)
    # A point's shares add in quadrature, over the modes that move it.
    moves = squares > _NEGLIGIBLE**2 * squares.max()
    by_point = np.sqrt(shares**2 @ moves)
    return float(np.median(by_point[by_point > 0])) if by_point.any() else 0.0


def shared_shares(spec: Spec) -> list[str]:
    """Give a message for each such variable. Under ``log=`` a size is a share already."""
    shared = spec.effects.shared
    if shared is None:
        return []
    shifts = shared.as_dense(spec.effects.groupings, MOST_MODES).shifts
    messages = []
    for j in np.flatnonzero(~spec.table.log).tolist():
        if not shifts[..., j].any():
            continue
        # A matrix may spread the share over many modes, and then only their sum shows it.
        in_sum = _fitted_share(spec, j, np.sqrt(shared.squared_shifts[:, j]), is_mode=False)
        share = max(in_sum, _share_in_modes(spec, j, shifts[..., j]))
        if not share:
            continue
        name = spec.table.names[j]
        messages.append(
            f"shared: a size for {name!r} follows its measured values, as about "
            f"{share:.2g} of each. The fit can then shrink the data, noise "
            "and all, which biases the slope and scatter (Peelle's puzzle). State that as a "
            f"share of the true value: SharedError({name!r}, {share:.2g}, relative=True), with "
            "each row's own share if they differ, and the same by= if any. For cov=, pass the "
            "covariance of the shares, with relative=True."
        )
    return messages
