"""Find the variables whose ``Samples`` do not say how a repeated measurement would fall.

A normal score needs that, and draws give only one measurement's likelihood. If that is normal, it
is also the error's distribution. Any other shape, such as one that a prior's bound cuts off, may
depend on where the measurement fell. So may which objects have such a shape, and to leave out only
those would bias the scores of the rest.
"""

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.inputs.table import Table

# In skewness, as a root mean square over the objects. The second is that of the logarithm of a
# normal measurement of about 6 sigma.
_NOTABLE_SHAPE, _MOST_SHAPE_IN_DEX = 0.15, 0.6
_NOTABLE_TILT, _BEYOND_CHANCE = 0.05, 4.0  # in ln(plus / minus), and in sigma
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(3)  # exact for four moments


def _shape(sums: JointSums, j: int) -> float:
    """Give the likelihoods' typical skewness and half their excess kurtosis, in quadrature."""
    places = sums.centre[..., j, None] + np.sqrt(sums.cov[..., j, j, None]) * _NODES
    mass = sums.weight[..., None] * _NODE_WEIGHTS

    def mean(values: np.ndarray) -> np.ndarray:
        return np.average(values, (1, 2), mass, keepdims=True)

    z = places - mean(places)
    z /= np.sqrt(mean(z**2))
    return float(np.sqrt(np.mean(mean(z**3) ** 2 + (mean(z**4) - 3) ** 2 / 4)))


def _lopsided(ends: np.ndarray) -> bool:
    """Say whether (3, n) percentiles lean one way, overall or along the value.

    That shows a shape which each object has too few draws to show by itself.
    """
    below, above = np.diff(ends, axis=0).clip(1e-300)
    tilt = (np.log(above) - np.log(below)).clip(-3, 3)
    ranks = (ends[1].argsort().argsort() + 0.5) / len(tilt) - 0.5
    least = max(_NOTABLE_TILT, _BEYOND_CHANCE * tilt.std() / np.sqrt(len(tilt)))
    return bool(np.hypot(tilt.mean(), np.sqrt(12) * (tilt * ranks).mean()) > least)


def _is_normal(table: Table, sums: JointSums, j: int) -> bool:
    """Say whether variable j's draws are normal in the units of the fit, or nearly so."""
    rows, (minus, plus) = sums.covered[:, j], table.error_bars(j)
    own, medians = sums.part(rows, np.s_[:]), table.stated_values[:, j]
    ends = np.array([medians - minus, medians, medians + plus])[:, rows]
    shape = _shape(own, j)
    if shape < _NOTABLE_SHAPE and not _lopsided(table.in_fit_units(ends, j)):
        return True
    # A normal error in the table's units is near enough in dex, unless the value is faint.
    return bool(table.log[j]) and shape < _MOST_SHAPE_IN_DEX and not _lopsided(ends)


def has_draws(table: Table, j: int) -> bool:
    return bool(table.raw and table.raw.samples and table.raw.samples.covered[:, j].any())


def unscored_variables(table: Table) -> list[int]:
    """List the variables whose draws are not normal, or were made jointly with such draws."""
    if not (table.raw and (sums := table.raw.samples)):
        return []
    variables = range(len(table.names))
    odd = [has_draws(table, j) and not _is_normal(table, sums, j) for j in variables]
    joint = (sums.cov[:, 0] != 0).any(axis=0)
    return np.flatnonzero((joint & odd).any(axis=1)).tolist()
