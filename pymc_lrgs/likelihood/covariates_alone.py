"""The likelihood of the measured covariates alone, with the responses integrated out.

The likelihood divides by `log_mass_of_covariates`'s integral under a flat population, where that
integral stands in for the density of the measured covariates.

Dropping a response from a sum of normals integrates over it in fit units. That needs a correction
only for measurements that were given as posterior draws (``Samples``) and are fitted under
``log=``. ``table.raw.samples`` holds their likelihood of the true values z, in fit units, as a sum
of terms weight * N(z | centre, cov). Its mask ``covered`` (n, d) marks the values that have draws.
``table.raw`` is None if all errors are normal in fit units.
"""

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
    """Reweight ``raw.samples``, so that dropping a response integrates over it in table units.

    Under ``log=`` the terms are normal in dex, and each logged response y brings the Jacobian
    d(10^y) / dy = ln(10) exp(y ln(10)). With t = ln(10) for those responses and 0 elsewhere,
    completing the square gives

        exp(t'z) N(z | c, C) = exp(t'(c + C t / 2)) N(z | c + C t, C).

    Here c is a term's centre and C its covariance. Its weight also gains a factor of ln(10) for
    each logged response.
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
    # An unused term has a weight of zero, and must stay so even if its factor would overflow.
    weight = sums.weight * np.exp(np.where(sums.weight > 0, log_factor, 0.0))

    raw = replace(table.raw, samples=JointSums(weight, sums.centre + shift, sums.cov))
    return replace(spec, table=replace(table, raw=raw))


def log_mass_of_covariates(spec: Spec) -> np.ndarray:
    """Give log of the integral of p(measured x | true x) over the true x in fit units, as (n,).

    Covariates that are measured once for many points are left out. There are three cases:

    1. Some errors are not normal. Each row is a weight times a normal density, so the integral is
       the sum of the rows' weights. Under ``log=`` that includes the Jacobian of x.
    2. There are draws, but no covariates. Only the terms' weights are left, so it is their sum.
    3. Otherwise the integral is 1.
    """
    per_point = with_table_measure(spec.per_point)
    raw = per_point.table.raw
    if raw and per_point.table.p:
        rows = rows_of(per_point.without_responses())
        return rows.sum_by_point(rows.log_weight, log=True)
    if raw and raw.samples:
        return np.log(raw.samples.weight.sum(axis=1))
    return np.zeros(spec.table.n)
