"""The modes of the errors that points share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping


@dataclass(frozen=True, eq=False)
class SharedBasis:
    """Shared errors, each mode of which has a standard normal amplitude, times any fitted size.

    What is measured is (true value + sum of amplitude shifts) times a gain, which is the
    exponential of the sum of amplitude shares. A dense mode has an entry for every value.
    """

    shifts: np.ndarray  # (dense mode, n, d), in the units of the fit
    labels: tuple[str, ...]  # of all modes
    shares: np.ndarray | None = None  # (dense mode, n, d). The modes that have any come last
    dense: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # their places among all
    by_group: tuple[ErrorByGroup, ...] = ()
    size_of: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # by mode, or -1 if fixed
    size_names: tuple[str, ...] = ()  # of the fitted sizes
    # The modes in runs: the place of each run's error in ``shared=``, and the run's length.
    runs: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of_dense(
        cls, shifts: np.ndarray, labels: Sequence[str], shares: np.ndarray | None = None
    ) -> "SharedBasis":
        """Make a basis of dense modes, with no fitted size."""
        count = len(labels)
        return cls(shifts, tuple(labels), shares, np.arange(count), (), np.full(count, -1))

    @property
    def squared_shifts(self) -> np.ndarray:
        """The (n, d) variances that the shifts add, with each fitted size at 1."""
        return sum((each.shifts**2 for each in self.by_group), start=(self.shifts**2).sum(axis=0))

    @property
    def moved(self) -> np.ndarray:
        """Which (n, d) values some mode moves."""
        moved = self.shifts.any(axis=0) | (self.shares is not None and self.shares.any(axis=0))
        return np.any([moved, *(each.shifts != 0 for each in self.by_group)], axis=0)

    @property
    def variables(self) -> np.ndarray:
        """The variables that some mode moves."""
        return np.flatnonzero(self.moved.any(axis=0))

    @property
    def n_additive(self) -> int:
        """The number of dense modes that have no shares."""
        relative = 0 if self.shares is None else self.shares.any(axis=(1, 2)).sum()
        return len(self.shifts) - int(relative)

    def variables_by(self, grouping: Grouping, groupings: Sequence[Grouping]) -> list[int]:
        """Find the variables that have a mode for each of this grouping's groups."""
        own = [e.shifts.any(axis=0) for e in self.by_group if groupings[e.grouping] is grouping]
        for shares in () if self.shares is None or grouping.count < 2 else self.shares:
            if len(np.unique(grouping.codes[shares.any(axis=1)])) == 1:
                own.append(shares.any(axis=0))
        return np.flatnonzero(np.any(own, axis=0)).tolist()

    def part(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "SharedBasis":
        shares = None if self.shares is None else self.shares[:, rows][..., columns]
        by_group = tuple(replace(e, shifts=e.shifts[rows][:, columns]) for e in self.by_group)
        shifts = self.shifts[:, rows][..., columns]
        return replace(self, shifts=shifts, shares=shares, by_group=by_group)

    def as_dense(self, groupings: Sequence[Grouping], most: int | None = None) -> "SharedBasis":
        """Write every mode out. With ``most``, keep only so many of each error by group."""
        shifts, places = [self.shifts], [self.dense]
        for error in self.by_group:
            codes = groupings[error.grouping].codes
            power = np.bincount(codes, (error.shifts**2).sum(axis=1), len(error.modes))
            kept = np.argsort(-power, kind="stable")[:most]
            kept = kept[error.modes[kept] >= 0]
            shifts.append((codes == kept[:, None])[..., None] * error.shifts)
            places.append(error.modes[kept])
        order = np.concatenate(places).argsort()
        kept, every = np.concatenate(places)[order], np.concatenate(shifts)[order]
        shares = None
        if self.shares is not None:
            shares = np.pad(self.shares, ((0, len(every) - len(self.shares)), (0, 0), (0, 0)))[
                order
            ]
        found = self.of_dense(every, [self.labels[k] for k in kept], shares)
        runs = self.runs if len(kept) == len(self.labels) else ()
        return replace(found, size_of=self.size_of[kept], size_names=self.size_names, runs=runs)
