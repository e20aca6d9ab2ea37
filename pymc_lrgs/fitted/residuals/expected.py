"""What a fit expects of each point, whatever its response was measured to be.

The checks weigh and order the residuals by these. Were they to depend on the measured response, a
sound fit would show trends.
"""

from dataclasses import replace

import numpy as np

from pymc_lrgs.fitted.relation import FittedRelation
from pymc_lrgs.inputs.spread import centre_and_spread
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.likelihood.relation import Relation
from pymc_lrgs.parameters import Values
from pymc_lrgs.parts.effects.group_effects import GroupEffects
from pymc_lrgs.spec import Spec

_OF_THE_MEAN = ("intercept", "slope", "curve_coefficients", "break_point")
_LEAST_SIGNAL = 2.0  # in sigma, of a value whose logarithm says how errors grow


def shrunk_covariates(table: Table) -> np.ndarray:
    """Move each covariate towards the centre as far as it is uncertain. Gaps go to the centre."""
    x = np.zeros((table.n, table.p))
    for j in np.flatnonzero(~table.missing[:, : table.p].all(axis=0)).tolist():
        centre, spread = centre_and_spread(table, j)
        trust = spread**2 / (spread**2 + table.error_sd[:, j] ** 2) if spread > 0 else 0.0
        x[:, j] = centre + np.nan_to_num((table.values[:, j] - centre) * trust)
    return x


def mean_and_design(
    relation: FittedRelation, x: np.ndarray, r: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give response r's mean relation (n,), and (n, k) columns that span its free changes.

    They are read off the draws, so they serve any relation, whatever is fixed or tied in it.
    """
    count = 0
    for name, draws in relation.values.items():
        if name in _OF_THE_MEAN or name.startswith("curve_input"):
            count += int((np.ptp(draws[:, r] if name in _OF_THE_MEAN else draws, axis=0) > 0).sum())
    means = relation.means(x, 3 * count + 10)[..., r]
    _, sizes, directions = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)
    return means.mean(axis=0), directions[: min(count, int((sizes > 1e-9 * sizes[0]).sum()))].T


def offsets_and_scatter(
    spec: Spec, relation: Relation, values: Values, x: np.ndarray, r: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give what each point's group adds to response r (n,), and its scatter squared (draw, n)."""
    offset, factor = (
        np.zeros((1, *spec.table.values[:, spec.table.p :].shape)),
        np.ones((spec.table.n, 1)),
    )
    if (trend := relation.scatter_factor(x[None], values)) is not None:
        factor = factor * trend
    if groups := spec.effects.groups:
        own = GroupEffects(spec, relation.scaling).departures(values).of(groups.codes)
        offset = offset + own.offset_at(x - relation.scaling.x_center)
        factor = factor if own.scatter is None else factor * own.scatter
    variances = np.diagonal(values["scatter_cov"], axis1=1, axis2=2)[:, None] * factor**2
    return offset.mean(axis=0)[:, r], variances[..., r]


def errors_are_normal(table: Table, j: int) -> bool:
    """Say whether variable j's errors are normal in the units of the fit."""
    return table.raw is None or (not table.log[j] and bool(table.raw.forms[j].is_normal.all()))


def _sizes_at(table: Table, j: int, expected: np.ndarray) -> np.ndarray:
    """Give the errors that would have been quoted at the expected values, in the table's units.

    Quoted errors often grow as a power of the measured value, declared or not. That power is
    estimated at fixed expected value, where nothing but the measurement can have set it.
    """
    assert table.raw is not None
    size, measured = table.raw.forms[j].size, table.stated_values[:, j]
    clear = (size > 0) & (np.minimum(measured, expected) > _LEAST_SIGNAL * size)
    clear &= table.detected[:, j]
    if clear.sum() < 5:
        return size
    floor = np.maximum(size, 1e-300)
    excess = np.log(np.maximum(measured, floor) / np.maximum(expected, floor))
    design = np.column_stack([excess[clear], np.log(expected[clear]), np.ones(clear.sum())])
    power = np.linalg.lstsq(design, np.log(size[clear]))[0][0]
    return size * np.exp(-np.clip(power, 0, 1) * np.where(size > 0, excess, 0.0))


def with_expected_errors(spec: Spec, j: int, expected: np.ndarray) -> Spec:
    """Give a table with normal errors, in which those of variable j are taken at ``expected``."""
    expected = spec.table.in_table_units(expected, j)
    errors = _sizes_at(spec.table, j, expected)
    errors = errors / (np.log(10) * expected.clip(1e-100)) if spec.table.log[j] else errors
    factor = np.ones(spec.table.values.shape)
    factor[:, j] = errors / np.where(spec.table.error_sd[:, j] > 0, spec.table.error_sd[:, j], 1.0)
    return replace(
        spec,
        table=replace(
            spec.table, cov=spec.table.cov * factor[:, None] * factor[..., None], raw=None
        ),
    )
