"""Which totals and effects one grouping has, and where the points keep what those add."""

from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.standardization import Standardization
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.jit.lanes import WIDTH
from pymc_lrgs.mcmc.records.points import EffectRows, Points
from pymc_lrgs.parts.effects.grouping import effect_indices
from pymc_lrgs.parts.effects.kernels.effects import Entries
from pymc_lrgs.spec import Spec


class Total(NamedTuple):
    """One number that a group's likelihood depends on. Covariates are those of the points' line."""

    kind: str  # height, slope, scatter, origin, once or amplitude
    response: int = 0
    place: int = 0  # of the covariate or term, or among the grouping's shared errors


class Layout:
    """One grouping, or the part of it that acts on the relation, or on the covariates."""

    def __init__(self, spec: Spec, place: int, relation: bool, covariates: bool) -> None:
        self.grouping = grouping = spec.effects.groupings[place]
        self.p, self.m = spec.table.p - len(spec.effects.once), spec.table.m * relation
        self.coefficients = grouping.coefficients * relation
        self.scatters, self.once = grouping.scatters * relation, grouping.once * covariates
        self.means = [spec.per_point_variables.index(j) for j in grouping.means * covariates]
        # Its place in ``group_mean_cov``.
        self.mean_place = sum(
            bool(each.effect_counts[2]) for each in spec.effects.groupings[:place]
        )
        by_group = spec.effects.shared.by_group if spec.effects.shared else ()
        self.errors = [each for each in by_group if each.grouping == place]
        slopes = [(r, spec.per_point_variables.index(t - 1)) for r, t in self.coefficients if t]
        self.own = [Total("height", r) for r in range(self.m) if self.coefficients or self.once]
        self.own += [Total("slope", r, j) for r, j in slopes]
        self.n_of_coefficients = len(self.own)
        self.own += [Total("scatter", r) for r in self.scatters]
        self.own += [Total("origin", place=j) for j in self.means]
        self.own += [Total("once", place=q) for q in range(len(self.once))]
        self.own += [Total("amplitude", place=s) for s in range(len(self.errors))]
        every = effect_indices(spec.effects.groupings)
        wanted = np.repeat([relation, relation, covariates], grouping.effect_counts)
        # Amplitudes follow all groupings' effects. The place -1 is for a group that has no mode.
        first = sum(each.size for each in every)
        modes = [np.where(each.modes < 0, -1, first + each.modes) for each in self.errors]
        self.places = np.column_stack([every[place][:, wanted], *modes]).astype(np.int64)
        self._columns, self._covariates = spec.per_point_variables, covariates

    def totals(self, n_terms: int) -> list[Total]:
        """List its own totals, and then those that are the same in all groups."""
        every = [Total("height", r) for r in range(self.m)]
        every += [Total("slope", r, t) for r in range(self.m) for t in range(n_terms)]
        every += [Total("origin", place=j) for j in range(self.p * self._covariates)]
        return self.own + [each for each in every if each not in self.own]

    def sizes(self, scaling: Standardization) -> tuple[np.ndarray, np.ndarray]:
        """Give its shared errors' (n, error, d) shifts in standard units, each over its largest."""
        shifts = np.zeros((len(self.grouping.codes), len(self.errors), len(self._columns)))
        for s, error in enumerate(self.errors):
            shifts[:, s] = (error.shifts / scaling.scale)[:, self._columns]
        largest = abs(shifts).max(axis=(0, 2), initial=1e-300)
        return shifts / largest[:, None], largest

    def entries(self, points: Points, point: np.ndarray, sizes: np.ndarray) -> Entries:
        """Say where the deviations go, for a table whose rows belong to these points."""
        firsts = {"height": points.height_row, "scatter": points.scatter_row}
        places, columns = [], []
        for a, (kind, r, j) in enumerate(self.own):
            if kind in firsts:
                places.append((a, firsts[kind] + r))
            elif kind in ("slope", "origin"):
                first = points.slope_row + r * self.p if kind == "slope" else points.origin_row
                places.append((a, first + j))
            elif kind == "amplitude":
                for v in np.flatnonzero(sizes[:, j].any(axis=0)).tolist():
                    places.append(
                        (a, points.shift_row + v if v < self.p else points.height_row + v - self.p)
                    )
                    columns.append(sizes[point, j, v])
        return self.new_entries(self.grouping.codes[point], places, columns)

    def new_entries(
        self, codes: np.ndarray, places: list[tuple[int, int]], sizes: list[np.ndarray]
    ) -> Entries:
        """Send each (total, row) in ``places`` to points that are in the groups ``codes``."""
        total, row = np.array(places, np.int64).reshape(-1, 2).T.copy()
        block, lane = np.divmod(codes.astype(np.int64), WIDTH)
        return Entries(
            n_entries=len(places),
            n_sized=len(sizes),
            places=block * len(self.own) * WIDTH + lane,
            total=total,
            row=row,
            sizes=np.ascontiguousarray(np.reshape(sizes, (len(sizes), len(codes))).T),
        )


def layouts_of(spec: Spec, relation: bool = True, covariates: bool = True) -> list[Layout]:
    """Lay out each grouping that has an effect on these parts of the model."""
    every = (
        Layout(spec, place, relation, covariates) for place in range(len(spec.effects.groupings))
    )
    return [each for each in every if each.own]


def effect_rows(layouts: list[Layout], table: Table) -> EffectRows:
    """Count the rows that points need for these groupings."""
    if not layouts:
        return EffectRows()
    kinds, p, m = {total.kind for each in layouts for total in each.own}, layouts[0].p, layouts[0].m
    moved = np.any([e.shifts.any(axis=0) for each in layouts for e in each.errors], axis=0)
    moved = np.broadcast_to(moved, len(table.names))
    return EffectRows(
        shift=p * bool(moved[: table.p].any()),
        origin=p * ("origin" in kinds),
        height=m * bool("height" in kinds or moved[table.p :].any()),
        slope=m * p * ("slope" in kinds),
        scatter=m * ("scatter" in kinds),
    )
