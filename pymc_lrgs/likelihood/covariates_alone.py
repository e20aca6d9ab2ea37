"""The measurements of the covariates, with the responses integrated out in the table's units."""

from dataclasses import replace

import numpy as np

from pymc_lrgs.inputs.error_form import JointSums
from pymc_lrgs.inputs.table import Dataset
from pymc_lrgs.likelihood.algebra import sum_runs
from pymc_lrgs.parts.errors.rows import error_mixture_of

_LN_10 = np.log(10)


def with_table_measure(dataset: Dataset) -> Dataset:
    """Weight any likelihoods from draws, so that to drop a response integrates over its own unit.

    Under ``log=`` they are sums of normals in dex, and the weight is d(10^y) / dy.
    """
    if dataset.raw is None or (sums := dataset.raw.samples) is None:
        return dataset
    logged = sums.covered & dataset.log & (np.arange(len(dataset.names)) >= dataset.p)
    rate = _LN_10 * logged[:, None]
    shift = (sums.cov @ rate[..., None])[..., 0]
    log_factor = (rate * (sums.centre + shift / 2) + logged[:, None] * np.log(_LN_10)).sum(axis=-1)
    weight = sums.weight * np.exp(np.where(sums.weight > 0, log_factor, 0.0))
    sums = JointSums(weight, sums.centre + shift, sums.cov)
    return replace(dataset, raw=replace(dataset.raw, samples=sums))


def log_mass_of_covariates(dataset: Dataset) -> np.ndarray:
    """Integrate each point's likelihood of its covariates over their true values, as (n,).

    Its logarithm is zero for normal errors. Under ``log=`` it holds the Jacobian of x.
    """
    own = with_table_measure(dataset.row_by_row)
    if own.raw and own.p:
        mixture = error_mixture_of(own.without_responses())
        return sum_runs(mixture.log_weight, mixture.first, log=True)
    if own.raw and own.raw.samples:
        return np.log(own.raw.samples.weight.sum(axis=1))
    return np.zeros(dataset.n)
