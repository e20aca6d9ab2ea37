"""The modes of the errors that points share.

Mode k has an amplitude a_k, which is standard normal times any fitted size. What is measured is

    (true value + sum of a_k shifts_k) * exp(sum of a_k shares_k),

plus the point's own error. The exponential is the gain. A dense mode is stored with an entry for
every value. The modes of an error by group do not overlap, so one array holds them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping


def _no_indices() -> np.ndarray:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class SharedBasis:
    """All the modes of a model's shared errors."""

    shifts: np.ndarray  # (dense mode, n, d), in the units of the fit
    labels: tuple[str, ...]  # of all modes
    shares: np.ndarray | None = None  # (dense mode, n, d). The modes that have any come last
    dense: np.ndarray = field(default_factory=_no_indices)  # the dense modes' indices among all
    by_group: tuple[ErrorByGroup, ...] = ()
    size_of: np.ndarray = field(default_factory=_no_indices)  # each mode's fitted size, or -1
    size_names: tuple[str, ...] = ()  # of the fitted sizes
    # The modes in runs: the index of each run's error in ``shared=``, and the run's length.
    runs: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of_dense(
        cls, shifts: np.ndarray, labels: Sequence[str], shares: np.ndarray | None = None
    ) -> "SharedBasis":
        """Make a basis of dense modes, with no fitted size."""
        count = len(labels)
        return cls(shifts, tuple(labels), shares, np.arange(count), size_of=np.full(count, -1))

    @property
    def squared_shifts(self) -> np.ndarray:
        """The (n, d) variances that the shifts add, with each fitted size at 1."""
        of_dense = (self.shifts**2).sum(axis=0)
        return sum((error.shifts**2 for error in self.by_group), start=of_dense)

    @property
    def moved(self) -> np.ndarray:
        """Which (n, d) values some mode moves."""
        moved = self.shifts.any(axis=0)
        if self.shares is not None:
            moved |= self.shares.any(axis=0)
        for error in self.by_group:
            moved |= error.shifts != 0
        return np.asarray(moved)

    @property
    def variables(self) -> np.ndarray:
        """The variables that some mode moves."""
        return np.flatnonzero(self.moved.any(axis=0))

    @property
    def n_additive(self) -> int:
        """The number of dense modes that have no shares."""
        n_relative = 0 if self.shares is None else self.shares.any(axis=(1, 2)).sum()
        return len(self.shifts) - int(n_relative)

    def variables_by(self, grouping: Grouping, groupings: Sequence[Grouping]) -> list[int]:
        """Find the variables that have a mode for each of this grouping's groups."""
        has_modes = np.zeros(self.shifts.shape[2], bool)
        for error in self.by_group:
            if groupings[error.grouping] is grouping:
                has_modes |= error.shifts.any(axis=0)
        if self.shares is not None and grouping.count > 1:
            # Relative errors are always dense, so look for modes that touch only one group.
            for shares in self.shares:
                touched = np.unique(grouping.codes[shares.any(axis=1)])
                if len(touched) == 1:
                    has_modes |= shares.any(axis=0)
        return np.flatnonzero(has_modes).tolist()

    def subset(self, points: np.ndarray | slice, columns: np.ndarray | slice) -> "SharedBasis":
        """Keep only these points and these variables, but all the modes."""
        return replace(
            self,
            shifts=self.shifts[:, points][..., columns],
            shares=None if self.shares is None else self.shares[:, points][..., columns],
            by_group=tuple(
                replace(error, shifts=error.shifts[points][:, columns]) for error in self.by_group
            ),
        )

    def as_dense(self, groupings: Sequence[Grouping], most: int | None = None) -> "SharedBasis":
        """Write every mode out. With ``most``, keep only so many of each error by group.

        Those are the ones with the largest sums of squared shifts.
        """
        shift_blocks = [self.shifts]
        index_blocks = [self.dense]
        for error in self.by_group:
            codes = groupings[error.grouping].codes
            power = np.bincount(codes, (error.shifts**2).sum(axis=1), len(error.modes))
            groups = np.argsort(-power, kind="stable")[:most]
            groups = groups[error.modes[groups] >= 0]
            is_member = codes == groups[:, None]  # (group, n)
            shift_blocks.append(np.where(is_member[..., None], error.shifts, 0.0))
            index_blocks.append(error.modes[groups])

        # Put the modes back in their order among all.
        indices = np.concatenate(index_blocks)
        order = indices.argsort()
        kept = indices[order]
        shifts = np.concatenate(shift_blocks)[order]
        shares = None
        if self.shares is not None:
            n_added = len(shifts) - len(self.shares)
            shares = np.pad(self.shares, ((0, n_added), (0, 0), (0, 0)))[order]
        return replace(
            self.of_dense(shifts, [self.labels[k] for k in kept], shares),
            size_of=self.size_of[kept],
            size_names=self.size_names,
            runs=self.runs if len(kept) == len(self.labels) else (),
        )
