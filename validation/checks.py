"""How often `diagnose` raises a false alarm, and how often it finds the fault that is there.

Every sample is simulated, with about 200 points. Each function gives the arguments of ``model``.
"""

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

N = 200


def _measured(rng, true, y, x_err=0.3, y_err=0.2, stated=1.0) -> dict:
    x_err, y_err = (size * rng.uniform(0.7, 1.3, N) for size in (x_err, y_err))
    errors = {"x_err": stated * x_err, "y_err": stated * y_err}
    return {"x": rng.normal(true, x_err), "y": rng.normal(y, y_err), **errors}


def plain(rng, scatter=0.5, stated=1.0) -> dict:
    true = (rng.gamma(8, size=N) - 8) / np.sqrt(8)
    return _measured(rng, true, rng.normal(true, scatter), stated=stated)


def limits_and_gaps(rng) -> dict:
    data = plain(rng)
    depth = rng.normal(-0.5, 0.5, N)
    data.update(y=np.maximum(data["y"], depth), upper_limit=data["y"] < depth)
    data["x"][rng.random(N) < 0.1] = np.nan
    return data


def two_by_two(rng) -> dict:
    true = rng.normal(size=(N, 2)) @ [[1, 0.5], [0, 1]]
    y = true @ [[1, 0.5], [-0.5, 1]] + rng.normal(size=(N, 2)) @ [[0.5, 0.2], [0, 0.4]]
    x = rng.normal(true, [0.3, 0])
    return {"x": x, "y": rng.normal(y, 0.2), "x_err": [0.3, 0], "y_err": 0.2}


def with_outliers(rng) -> dict:
    true = rng.normal(size=N)
    y = rng.normal(true, np.where(rng.random(N) < 0.08, 5.0, 0.5))
    return {**_measured(rng, true, y), "outliers": True}


def flux_limit(rng) -> dict:
    """It removes about half of the objects."""
    z = rng.uniform(0.1, 1, 5 * N)
    y, limit = rng.normal(0.3 * z, np.hypot(0.5, 0.05)), 2 * np.log10(z) + 0.6
    rows = np.flatnonzero(y > limit)[:N]
    return {"x": z[rows], "y": y[rows], "y_err": 0.05, "selection": lrgs.Threshold(limit[rows])}


def tight_prior(rng) -> dict:
    return {**plain(rng), "priors": lrgs.Priors(slope=pm.Normal.dist(0.8, 0.07))}


def bent(rng) -> dict:
    true = rng.normal(size=N)
    return _measured(rng, true, rng.normal(true + 0.2 * true**2, 0.5))


def fanning(rng) -> dict:
    true = rng.normal(size=N)
    return _measured(rng, true, rng.normal(true, 0.5 * np.exp(0.4 * true)))


def student(rng) -> dict:
    true = rng.normal(size=N)
    return _measured(rng, true, true + 0.5 * rng.standard_t(3, N))


def two_clumps(rng) -> dict:
    true = rng.normal(rng.choice([-1.0, 1.0], N), 0.3)
    data = _measured(rng, true, rng.normal(true, 0.5), x_err=0.4)
    return {**data, "population": lrgs.GaussianMixture(1)}


SOUND = {
    "skewed, noisy covariate": plain,
    "no scatter": lambda rng: plain(rng, 0.0),
    "limits and gaps": limits_and_gaps,
    "two covariates, two responses": two_by_two,
    "flux limit": flux_limit,
    "outliers, with `outliers=True`": with_outliers,
}
# By the check that should fail.
FAULTY = {
    "prior influence": ("A prior 3 of its widths below the true slope", tight_prior),
    "overstated errors": ("Errors stated 1.5 times too large", lambda r: plain(r, 0.1, 1.5)),
    "curvature": ("0.2 x² added, beside a scatter of 0.5", bent),
    "changing scatter": ("Scatter grows 1.5 times for each sigma of x", fanning),
    "heavy tails": ("Student-t scatter, 3 degrees of freedom", student),
    "population fit": ("Two clumps, fitted with one Gaussian", two_clumps),
}


def failed_checks(name: str, seed: np.random.SeedSequence) -> set[str]:
    """``name`` is a key of SOUND or FAULTY."""
    rng = np.random.default_rng(seed)
    data = SOUND[name](rng) if name in SOUND else FAULTY[name][1](rng)
    # False alarms are counted under every default. One short chain shows a fault as well as four.
    length = {} if name in SOUND else {"draws": 500, "chains": 1}
    idata = lrgs.sample(lrgs.model(**data), **length, cores=1, random_seed=rng, progressbar=False)
    table = lrgs.diagnose(idata)
    return set(table.index[~table["passed"]])
