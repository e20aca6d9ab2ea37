"""The measurements of the covariates, with the responses integrated out in the table's units."""

from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.likelihood.algebra import sum_runs
from pymc_lrgs.parts.errors.rows import error_mixture_of
from pymc_lrgs.spec import Spec

_LN_10 = np.log(10)


def with_table_measure(spec: Spec) -> Spec:
    """Weight any likelihoods from draws, so that to drop a response integrates over its own unit.

    Under ``log=`` they are sums of normals in dex, and the weight is d(10^y) / dy.
    """
    if spec.table.raw is None or (sums := spec.table.raw.samples) is None:
        return spec
    logged = sums.covered & spec.table.log & (np.arange(len(spec.table.names)) >= spec.table.p)
    rate = _LN_10 * logged[:, None]
    shift = (sums.cov @ rate[..., None])[..., 0]
    log_factor = (rate * (sums.centre + shift / 2) + logged[:, None] * np.log(_LN_10)).sum(axis=-1)
    weight = sums.weight * np.exp(np.where(sums.weight > 0, log_factor, 0.0))
    sums = JointSums(weight, sums.centre + shift, sums.cov)
    return replace(spec, table=replace(spec.table, raw=replace(spec.table.raw, samples=sums)))


def log_mass_of_covariates(spec: Spec) -> np.ndarray:
    """Integrate each point's likelihood of its covariates over their true values, as (n,).

    Its logarithm is zero for normal errors. Under ``log=`` it holds the Jacobian of x.
    """
    own = with_table_measure(spec.per_point)
    if own.table.raw and own.table.p:
        mixture = error_mixture_of(own.without_responses())
        return sum_runs(mixture.log_weight, mixture.first, log=True)
    if own.table.raw and own.table.raw.samples:
        return np.log(own.table.raw.samples.weight.sum(axis=1))
    return np.zeros(spec.table.n)
