"""Short ways to make and fit a model."""

import sys
from unittest.mock import patch

import pymc as pm

import pymc_lrgs as lrgs

ONE = lrgs.GaussianMixture(1)


def fit(model, draws=2000, seed=1, **options):
    options = {"chains": 2, "cores": 1, "progressbar": False, **options}
    return lrgs.sample(model, draws, random_seed=seed, **options)


def pm_sample(model, draws=1000, seed=1, gibbs=True, collapse=True, **options):
    defaults = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    if gibbs:
        defaults["step"] = lrgs.LRGSGibbs(model=model, collapse=collapse)
    return pm.sample(draws, model=model, random_seed=seed, **{**defaults, **options})


def nuts(model, **options):
    return pm_sample(model, gibbs=False, tune=500, **{"nuts_sampler": "pymc", **options})


def stated_spec(x, y, **options):
    """Give the `Spec` as ``lrgs.model`` reads it, with no checks, no graph and no warnings."""
    with patch.multiple(
        sys.modules["pymc_lrgs.model"],
        _completed=lambda spec: spec,
        build_regression=lambda spec, name: spec,
        _warn=lambda spec: None,
    ):
        return lrgs.model(x, y, **options)
