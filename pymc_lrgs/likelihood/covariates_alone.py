"""The measurements of the covariates, with the responses integrated out in the table's units."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.likelihood.density import rows_of

if TYPE_CHECKING:
    from pymc_lrgs.spec import Spec

_LN_10 = np.log(10)


def with_table_measure(spec: Spec) -> Spec:
    """Weight any likelihoods from draws, so that to drop a response integrates over its own unit.

    Under ``log=`` they are sums of normals in dex, and each logged response y brings the Jacobian
    d(10^y) / dy = ln(10) exp(y ln(10)). With t = ln(10) for those responses and 0 elsewhere,
    completing the square gives

        exp(t'z) N(z | c, C) = exp(t'(c + C t / 2)) N(z | c + C t, C).
    """
    table = spec.table
    if table.raw is None or table.raw.samples is None:
        return spec
    sums = table.raw.samples
    is_response = np.arange(len(table.names)) >= table.p
    logged = (sums.covered & table.log & is_response)[:, None]  # (n, 1, d)

    tilt = np.where(logged, _LN_10, 0.0)
    shift = (sums.cov @ tilt[..., None])[..., 0]  # C t, as (n, term, d)
    log_constant = np.where(logged, np.log(_LN_10), 0.0)
    log_factor = (tilt * (sums.centre + shift / 2) + log_constant).sum(axis=-1)
    weight = sums.weight * np.exp(np.where(sums.weight > 0, log_factor, 0.0))

    raw = replace(table.raw, samples=JointSums(weight, sums.centre + shift, sums.cov))
    return replace(spec, table=replace(table, raw=raw))


def log_mass_of_covariates(spec: Spec) -> np.ndarray:
    """Integrate each point's likelihood of its covariates over their true values, as (n,).

    Each row is a normal density, so the integral is the sum of the rows' weights. Its logarithm is
    zero for normal errors. Under ``log=`` it holds the Jacobian of x.
    """
    per_point = with_table_measure(spec.per_point)
    raw = per_point.table.raw
    if raw and per_point.table.p:
        rows = rows_of(per_point.without_responses())
        return rows.sum_by_point(rows.log_weight, log=True)
    if raw and raw.samples:
        return np.log(raw.samples.weight.sum(axis=1))
    return np.zeros(spec.table.n)
