"""Three relations that are not a line with Gaussian scatter, each fitted to simulated data.

LRGSGibbs keeps the population of the covariates, which is still conjugate, and NUTS takes the rest.
"""

import argparse

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs


def broken_power_law(x_true):
    """In log space: two lines that meet at the knee."""
    offset = x_true - pm.Normal("knee", 0, 1)
    slopes = pm.Normal("slopes", 0, 3, shape=2)
    # A sharp corner would make the gradient jump, which NUTS handles badly.
    beyond = 0.1 * pm.math.log1pexp(offset / 0.1)
    mean = pm.Normal("height", 0, 3) + slopes[0] * offset + (slopes[1] - slopes[0]) * beyond
    return pm.Normal.dist(mean, pm.HalfNormal("width", 1))


def student_t_scatter(x_true):
    mean = pm.Normal("height", 0, 3) + pm.Normal("gradient", 0, 3) * x_true
    return pm.StudentT.dist(nu=pm.Gamma("nu", 2, 0.1), mu=mean, sigma=pm.HalfNormal("width", 1))


def growing_scatter(x_true):
    mean = pm.Normal("height", 0, 3) + pm.Normal("gradient", 0, 3) * x_true
    growth = pm.math.exp(pm.Normal("growth", 0, 1) * x_true)
    return pm.Normal.dist(mean, pm.HalfNormal("width", 1) * growth)


TRUTHS = {
    broken_power_law: {"knee": 0.3, "slopes[0]": 2, "slopes[1]": 0.5, "height": 1, "width": 0.3},
    student_t_scatter: {"height": 1, "gradient": 2, "nu": 3, "width": 0.5},
    growing_scatter: {"height": 1, "gradient": 2, "growth": 0.4, "width": 0.6},
}


def simulate(relation, n=150):
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(2, n))
    y = {
        broken_power_law: 1 + 2 * (x - 0.3) - 0.15 * np.logaddexp(0, (x - 0.3) / 0.1) + 0.3 * noise,
        student_t_scatter: 1 + 2 * x + 0.5 * rng.standard_t(3, n),
        growing_scatter: 1 + 2 * x + 0.6 * np.exp(0.4 * x) * noise,
    }[relation]
    return {"x": rng.normal(x, 0.1), "y": rng.normal(y, 0.1), "x_err": 0.1, "y_err": 0.1}


def fit(relation, **options):
    """The summary, with the simulated truth beside it."""
    with lrgs.model(**simulate(relation), relation=relation, population=lrgs.GaussianMixture(1)):
        idata = pm.sample(step=lrgs.LRGSGibbs(), random_seed=1, **options)
    table = lrgs.summary(idata)
    return table.assign(truth=table.index.map(TRUTHS[relation]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    for relation in TRUTHS:
        print(relation.__name__, fit(relation, draws=draws).round(3).to_string(), sep="\n")
