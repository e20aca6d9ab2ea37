"""Find an absolute shared error whose size is a share of the measured values (Peelle's puzzle).

Such a mode lets the fit shrink the data, noise and all, and be rewarded for the smaller scatter.
"""

from collections.abc import Iterator

import numpy as np

from pymc_lrgs.parts.errors.misreadings.follows import LEAST_ROWS, AtFixedCovariates, regress
from pymc_lrgs.spec import Spec

_MOST_MODES = 12
_LEAST_EXPLAINED = 0.8
_LEAST_PART = 0.3  # of a size, that must be due to the values unless the pull is notable
_LEAST_PULL = 1.0  # on a mode's amplitude, in sigma
_MOST_AMPLITUDE, _MOST_IF_SHARE = 3.9, 1.3  # in sigma


def _smooth_miss(size: np.ndarray, values: np.ndarray, share: float) -> float:
    """Measure how far a size is from this share of the values, leaving out what is not smooth."""
    powers = np.vander((values - values.mean()) / values.std(), 3)
    smooth = powers @ np.linalg.lstsq(powers, size - share * values, rcond=1e-8)[0]
    return float(np.linalg.norm(smooth))


def _share_in(spec: Spec, j: int, size: np.ndarray, is_mode: bool = True) -> float:
    """Find the share of variable j's values, or of their magnitudes, in an (n,) size, or give 0."""
    usable = spec.table.detected[:, j] & (abs(size) > 1e-6 * abs(size).max())
    if usable.sum() < LEAST_ROWS or np.ptp(size[usable]) <= 1e-9 * abs(size).max():
        return 0.0
    fixed = AtFixedCovariates(spec, j, usable)
    size, signed = size[fixed.rows], spec.table.stated_values[fixed.rows, j]
    for values in (signed, abs(signed)):
        own, noise = fixed.left_of(np.array([size, values]))
        if noise.std() <= 1e-9 * abs(values).max() or own.std() <= 1e-9 * abs(size).max():
            continue
        share, sigma = regress(own, noise, fixed.spare)
        if not fixed.is_significant(abs(share), sigma):
            continue
        # If all of the size is a share, its ratio to the values gives that with less noise.
        ratio = np.sign(share) * abs(size).sum() / abs(values).sum()
        agree = abs(ratio - share) < 3 * sigma
        share = ratio if agree else share
        miss = _smooth_miss(size, values, share) / np.linalg.norm(own)
        # A sound mode moves the values too, but by an amplitude that is standard normal.
        amplitude, doubt = regress(noise, own, fixed.spare)
        unlikely = abs(amplitude) / np.hypot(1, doubt) > _MOST_AMPLITUDE
        close = fixed.explains(own.var(), (own - share * noise).var(), _LEAST_EXPLAINED)
        like_share = agree and miss < 0.3 and (close or abs(amplitude) > _MOST_IF_SHARE)
        # Each row rewards the amplitude by the share. Its prior and the size's own spread resist.
        pull = usable.sum() * abs(share) / np.sqrt(1 + usable.sum() * own.var() / noise.var())
        large = np.linalg.norm(share * values) > _LEAST_PART * np.linalg.norm(size)
        matters = large or (is_mode and pull > _LEAST_PULL)
        # Any smooth function of a covariate follows that covariate, so there it must be a ratio.
        if (unlikely or like_share) and matters and (miss < 0.2 or j >= spec.table.p):
            return abs(share)
    return 0.0


def _exact_share(size: np.ndarray, values: np.ndarray) -> float:
    """Give the share if a size is one to rounding, which even a group of two can show, or 0."""
    rows = (size != 0) & (values != 0)
    if rows.sum() < 2 or np.ptp(magnitudes := abs(values[rows])) < 1e-6 * magnitudes.max():
        return 0.0
    ratios = abs(size[rows]) / magnitudes
    return ratios[0] if np.ptp(ratios) < 1e-9 * ratios[0] else 0.0


def shared_shares(spec: Spec) -> Iterator[str]:
    if spec.effects.shared is None:
        return
    largest = spec.effects.shared.as_dense(spec.effects.groupings, _MOST_MODES).shifts
    for j in np.flatnonzero(~spec.table.log).tolist():
        if not (modes := largest[..., j]).any():
            continue
        squares, values = modes**2, np.ascontiguousarray(spec.table.stated_values[:, j])
        shares = np.array([_exact_share(mode, values) for mode in modes])
        for k in np.argsort(-squares.sum(axis=1))[:_MOST_MODES]:
            shares[k] = shares[k] or _share_in(spec, j, modes[k])
        by_row = np.sqrt(shares**2 @ (squares > 1e-12 * squares.max()))
        # A matrix may spread the share over many modes, and then only their sum shows it.
        in_all = _share_in(
            spec, j, np.sqrt(spec.effects.shared.squared_shifts[:, j]), is_mode=False
        )
        if share := max(in_all, np.median(by_row[by_row > 0]) if by_row.any() else 0.0):
            name = spec.table.names[j]
            yield (
                f"shared: a size for {name!r} follows its measured values, as about "
                f"{share:.2g} of each. The fit can then shrink the data, noise "
                "and all, which biases the slope and scatter (Peelle's puzzle). State that as a "
                f"share of the true value: SharedError({name!r}, {share:.2g}, relative=True), with "
                "each row's own share if they differ, and the same by= if any. For cov=, pass the "
                "covariance of the shares, with relative=True."
            )
