"""Tests of whether residuals go together within objects, categories or groups."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_lrgs.fitted.residuals.departures import calibrated, scatter_weight
from pymc_lrgs.fitted.residuals.scores import Residuals
from pymc_lrgs.inputs.categories import codes_of
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.spec import Spec


class Clusters(NamedTuple):
    """A pattern that each cluster of points might have its own amount of, such as a slope."""

    codes: np.ndarray  # (row,)
    pattern: np.ndarray  # (row,): its effect on the scores; zero in a cluster that says nothing

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up (..., row) values within each cluster."""
        count = len(self.codes)
        return values @ sparse.csr_array((np.ones(count), self.codes, np.arange(count + 1)))

    @property
    def information(self) -> np.ndarray:
        return self.sums(self.pattern**2)

    def amounts(self, z: np.ndarray) -> np.ndarray:
        """Give each cluster's amount of it in (draw, row) scores, as a standard normal."""
        return self.sums(z * self.pattern) / np.sqrt(self.information.clip(1e-300))


def _f_test(between: np.ndarray, within: np.ndarray, dof: tuple[int, int]) -> float:
    """Compare two sums of squares, each with a value for every draw."""
    ratio = between * dof[1] / (within * dof[0]).clip(1e-300)
    deviates = -special.ndtri(special.fdtrc(*dof, ratio).clip(1e-300, 1 - 1e-16))
    return float(special.ndtr(-calibrated(deviates)))


def _unfitted(own: Residuals) -> np.ndarray:
    basis = own.basis()
    return own.z - own.z @ basis @ basis.T


def object_codes(table: Table) -> np.ndarray | None:
    """Number the objects, if any of them has more than one row."""
    if (objects := table.metadata.objects) is None:
        return None
    names, codes = np.unique(objects.astype(str), return_inverse=True)
    return codes if 1 < len(names) < table.n else None


def by_object(own: Residuals) -> dict[str, Clusters]:
    if (codes := object_codes(own.spec.table)) is None:
        return {}
    return {own.name: Clusters(codes, own.weight * (np.bincount(codes)[codes] > 1))}


def _go_together(own: Residuals, clusters: Clusters) -> float:
    """Test whether the rows of one cluster are more alike than those of different clusters."""
    used, count = clusters.pattern != 0, int((clusters.information > 0).sum())
    z = _unfitted(own) * used
    between = (clusters.amounts(z) ** 2).sum(axis=1)
    return _f_test(between, (z**2).sum(axis=1) - between, (count, int(used.sum()) - count))


def repeated_objects(own: Residuals) -> dict[str, float]:
    return {label: _go_together(own, objects) for label, objects in by_object(own).items()}


def by_shared_mode(own: Residuals) -> dict[str, Clusters]:
    """Give the pattern of each error by group whose size is stated, under its worst mode's name."""
    spec, found = own.spec, {}
    for error in spec.effects.shared.by_group if spec.effects.shared else ():
        assert spec.effects.shared is not None
        codes = spec.effects.groupings[error.grouping].codes
        groups = Clusters(codes, own.weight * error.shifts[:, spec.table.names.index(own.name)])
        if 0 < 2 * (groups.information > 0).sum() <= np.count_nonzero(groups.pattern):
            mode = error.modes[abs(groups.amounts(own.z).mean(axis=0)).argmax()]
            if spec.effects.shared.size_of[mode] < 0:
                found[spec.effects.shared.labels[mode]] = groups
    return found


def shared_by_group(own: Residuals) -> dict[str, float]:
    """Test whether the groups of a shared error still differ, once their shifts are taken out."""
    patterns = by_shared_mode(own)
    return {label: _go_together(own, each) * len(patterns) for label, each in patterns.items()}


def divisions_with_one_slope(spec: Spec) -> dict[str, np.ndarray]:
    """Give the codes of each column of categories, and of any groups whose slopes do not vary."""
    found = {column: codes_of(spec.table, column) for column in spec.table.metadata.categories}
    if (groups := spec.effects.groups) and groups.name and not groups.slopes:
        found[groups.name] = groups.codes
    return found if spec.table.numeric else {}


def by_slope(own: Residuals) -> dict[str, Clusters]:
    """Give the pattern of each covariate about its mean within each category or group."""
    found, spec = {}, own.spec
    for column, codes in divisions_with_one_slope(spec).items():
        levels = Clusters(codes, own.weight)
        for j in spec.table.numeric:
            means = levels.sums(own.weight**2 * own.x[:, j]) / levels.information.clip(1e-300)
            within = own.x[:, j] - means[codes]
            pattern = own.weight * np.where(abs(within) > 1e-9, within, 0.0)
            found[f"{own.name} along {spec.table.names[j]}, by {column}"] = Clusters(codes, pattern)
    return found


def differing_slopes(own: Residuals) -> dict[str, float]:
    """Test whether the residuals' trend along a covariate differs between categories or groups."""
    patterns, chances = by_slope(own), {}
    z = _unfitted(own) if patterns else own.z
    for label, levels in patterns.items():
        count, information = int((levels.information > 0).sum()), levels.information
        if count > 1 and (dof := own.spec.table.n - own.design.shape[1] - count) > 0:
            amounts = levels.amounts(z)
            common, squares = (
                amounts @ np.sqrt(information / information.sum()),
                (amounts**2).sum(1),
            )
            within = (z**2).sum(axis=1) - squares
            chance = _f_test((squares - common**2).clip(0), within, (count - 1, dof))
            chances[label] = chance * len(patterns)
    return chances


def differing_scatters(own: Residuals) -> dict[str, float]:
    """Test whether the residuals are larger in some groups than in others (Levene 1960)."""
    if (groups := own.spec.effects.groups) is None or groups.scatters:
        return {}
    # Beyond 3 sigma a residual's size would let one outlier speak for its group.
    sizes, unit = abs(own.z).clip(max=3), Clusters(groups.codes, scatter_weight(own))
    sizes, count = sizes - sizes.mean(axis=1)[:, None], int((unit.information > 0).sum())
    if not 1 < count < own.spec.table.n:
        return {}
    between = (unit.amounts(sizes) ** 2).sum(axis=1)
    within, dof = (sizes**2).sum(axis=1) - between, (count - 1, own.spec.table.n - count)
    return {f"{own.name}, by {groups.name}": _f_test(between, within, dof)}
