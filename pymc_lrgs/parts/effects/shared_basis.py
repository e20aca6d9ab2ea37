"""The modes of the errors that points share.

Mode k has the amplitude a_k = u_k size_k, where u_k is standard normal, and size_k is either 1 or a
fitted parameter. What is measured is

    (true value + sum of a_k shifts_k) * exp(sum of a_k shares_k),

plus the point's own error. So the known (n, d) arrays shifts_k and shares_k are the mode's additive
and fractional (relative) errors.

Modes are stored in two ways. A *dense* mode has an (n, d) array of its own. An error *by group* has
one mode for each group, which shifts only that group's points, so one (n, d) array holds all its
modes. The modes of both kinds are numbered together, in the order of ``labels``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_lrgs.parts.effects.covariate_modes import CovariateModes
from pymc_lrgs.parts.effects.grouping import ErrorByGroup, Grouping


def _no_indices() -> np.ndarray:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class SharedBasis:
    """All the modes of a model's shared errors."""

    shifts: np.ndarray  # (dense mode, n, d), in the units of the fit
    labels: tuple[str, ...]  # the name of each mode
    shares: np.ndarray | None = None  # (dense mode, n, d); modes with nonzero shares come last
    dense: np.ndarray = field(default_factory=_no_indices)  # the dense modes' indices among all
    by_group: tuple[ErrorByGroup, ...] = ()
    # (mode,): the index of size_k among the fitted sizes, or -1 if size_k is 1.
    size_of: np.ndarray = field(default_factory=_no_indices)
    size_names: tuple[str, ...] = ()  # of the fitted sizes
    # Which entry of ``shared=`` each mode came from, as pairs (entry, number of consecutive modes).
    # For example ((1, 3), (0, 2)) says that three modes of shared[1] precede two of shared[0].
    runs: tuple[tuple[int, int], ...] = ()
    # The (mode, n) modes of each ``cov`` on a response that has a fitted size. They are not saved.
    fitted_matrices: tuple[np.ndarray, ...] = ()
    covariate_modes: CovariateModes | None = None  # by which the true covariates follow those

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
        """List the variables that some mode moves within a single group of this grouping.

        Such a mode either belongs to an error by this grouping, or has shares in only one of
        several groups. ``groupings`` is the model's list, which ``error.grouping`` indexes.
        """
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
            fitted_matrices=tuple(modes[:, points] for modes in self.fitted_matrices),
            covariate_modes=self.covariate_modes and self.covariate_modes.subset(points, columns),
        )

    def as_dense(self, groupings: Sequence[Grouping], most: int | None = None) -> "SharedBasis":
        """Give the same errors with every mode stored as a dense one.

        If ``most`` is given, each error by group keeps at most that number of modes: those with the
        largest sums of squared shifts.
        """
        shift_blocks = [self.shifts]
        index_blocks = [self.dense]
        for error in self.by_group:
            codes = groupings[error.grouping].codes
            squares = np.bincount(codes, (error.shifts**2).sum(axis=1), len(error.modes))
            groups = np.argsort(-squares, kind="stable")[:most]
            groups = groups[error.modes[groups] >= 0]  # -1 marks a group with no mode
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
