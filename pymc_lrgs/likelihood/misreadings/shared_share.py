"""Find an absolute shared error whose size is a share of the measured values (Peelle's puzzle).

Such a mode lets the fit shrink the data, noise and all, and be rewarded for the smaller scatter.
"""

from collections.abc import Iterator

import numpy as np

from ...data.dataset import Dataset
from .follows import LEAST_ROWS, AtFixedCovariates

_MOST_MODES = 12
_LEAST_EXPLAINED = 0.8
_LEAST_PART = 0.3  # of a size, that must be due to the values


def _share_in(dataset: Dataset, j: int, size: np.ndarray) -> float:
    """Find the share of variable j's values, or of their magnitudes, in an (n,) size, or give 0."""
    usable = dataset.detected[:, j] & (abs(size) > 1e-6 * abs(size).max())
    if usable.sum() < LEAST_ROWS or np.ptp(size[usable]) <= 1e-9 * abs(size).max():
        return 0.0
    fixed = AtFixedCovariates(dataset, j, usable)
    size, signed = size[fixed.rows], dataset.table[fixed.rows, j]
    for values in (signed, abs(signed)):
        own, noise = fixed.left_of(np.array([size, values]))
        if noise.std() <= 1e-9 * abs(values).max():
            continue
        share = own @ noise / (noise @ noise)
        # Any smooth function of a covariate follows that covariate, so there it must be a ratio.
        is_ratio = np.linalg.norm(size - share * values) < 0.2 * np.linalg.norm(own)
        if (
            fixed.explains(own.var(), (own - share * noise).var(), _LEAST_EXPLAINED)
            and np.linalg.norm(share * values) > _LEAST_PART * np.linalg.norm(size)
            and (is_ratio or j >= dataset.p)
        ):
            return abs(share)
    return 0.0


def _exact_share(size: np.ndarray, values: np.ndarray) -> float:
    """Give the share if a size is one to rounding, which even a group of two can show, or 0."""
    rows = (size != 0) & (values != 0)
    if rows.sum() < 2 or np.ptp(magnitudes := abs(values[rows])) < 1e-6 * magnitudes.max():
        return 0.0
    ratios = abs(size[rows]) / magnitudes
    return ratios[0] if np.ptp(ratios) < 1e-9 * ratios[0] else 0.0


def shared_shares(dataset: Dataset) -> Iterator[str]:
    if dataset.shared is None:
        return
    largest = dataset.shared.as_dense(dataset.groupings, _MOST_MODES).shifts
    for j in np.flatnonzero(~dataset.log).tolist():
        if not (modes := largest[..., j]).any():
            continue
        squares, values = modes**2, np.ascontiguousarray(dataset.table[:, j])
        shares = np.array([_exact_share(mode, values) for mode in modes])
        for k in np.argsort(-squares.sum(axis=1))[:_MOST_MODES]:
            shares[k] = shares[k] or _share_in(dataset, j, modes[k])
        by_row = np.sqrt(shares**2 @ (squares > 1e-12 * squares.max()))
        # A matrix may spread the share over many modes, and then only their sum shows it.
        in_all = _share_in(dataset, j, np.sqrt(dataset.shared.squared_shifts[:, j]))
        if share := max(in_all, np.median(by_row[by_row > 0]) if by_row.any() else 0.0):
            name = dataset.names[j]
            yield (
                f"shared: a size for {name!r} follows its measured values, as about "
                f"{share:.2g} of each. The fit can then shrink the data, noise "
                "and all, which biases the slope and scatter (Peelle's puzzle). State it as a "
                f"share of the true value: SharedError({name!r}, {share:.2g}, relative=True), with "
                "the same by= if any. For cov=, pass the covariance of the shares, with "
                "relative=True."
            )
