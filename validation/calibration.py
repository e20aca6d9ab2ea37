"""Simulation-based calibration (Talts et al. 2018), through the package's public functions.

With parameters drawn from the prior and data from the model, the rank of each true value among
the posterior draws is uniform.
"""

import numpy as np
from scipy import stats

import pymc_lrgs as lrgs

from .simulate import Case, build_model, draw_parameters, draw_sample, random_template

CASES = {
    "mixture": Case(n=30, default_priors=True),
    "Dirichlet process": Case(p=1, n=30, components=0),
    "limits": Case(p=1, n=30, limits=True),
    "missing values": Case(n=30, missing=True),
    "selection": Case(n=30, selection=True, given=(1,)),
    "outliers": Case(p=1, n=30, outliers=True, free_floor=True),
    "`log=`": Case(p=1, m=1, n=30, components=1, log=True, limits=True),
    "two half-normals": Case(p=1, m=1, n=30, sides="split"),
    "limits on x and y": Case(p=1, m=1, n=30, limits=True, x_limits=True),
    "shared errors": Case(p=1, m=1, n=30, shared=True),
}
_KEPT, _THINNING, _BINS = 49, 3, 10
_SCALARS = (
    "intercept",
    "slope",
    "scatter_cov",
    "hyper_mean",
    "base_mean",
    "concentration",
    "outlier_fraction",
    "outlier_scale",
    "outlier_offset",
    "shared_error",
)


def _quantities(values: dict[str, np.ndarray]) -> np.ndarray:
    """(draw, quantity). None depends on the order of the components."""
    upper = np.triu_indices(values["scatter_cov"].shape[-1])
    values = {**values, "scatter_cov": values["scatter_cov"][:, *upper]}
    parts = [values[name] for name in _SCALARS if name in values]
    if "cluster" in values:
        parts.append(values["cluster"].max(axis=1))
    elif "population_weight" in values:
        parts.append((values["population_weight"][..., None] * values["population_mean"]).sum(1))
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def ranks(case: Case, seed: np.random.SeedSequence) -> np.ndarray:
    """Of one simulated data set."""
    rng = np.random.default_rng(seed)
    # A data set is passed over for what its data look like, which keeps the ranks uniform.
    for _ in range(1000):
        truth = draw_parameters(rng, case)
        sample = draw_sample(rng, case, truth, random_template(rng, case))
        if sample.detected.any(axis=0).all():
            break
    model = build_model(case, sample)
    posterior = lrgs.sample(model, _KEPT * _THINNING, 200, 1, 1, rng, progressbar=False).posterior
    drawn = _quantities(
        {name: posterior[name].values[0, ::_THINNING] for name in posterior.data_vars}
    )
    true = _quantities({name: value[None] for name, value in truth.items()})
    return (drawn < true).sum(axis=0) + rng.integers((drawn == true).sum(axis=0) + 1)


def p_values(all_ranks: np.ndarray) -> np.ndarray:
    """Of a chi-square test of uniformity, for each quantity."""
    bins = all_ranks * _BINS // (_KEPT + 1)
    return stats.chisquare([(bins == b).sum(axis=0) for b in range(_BINS)]).pvalue
