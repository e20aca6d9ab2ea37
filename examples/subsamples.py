"""Five simulated subsamples, fitted with one shared slope and then with partial pooling."""

import argparse
import time

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs


def simulate(names):
    rng, tables = np.random.default_rng(1), {}
    for i, name in enumerate(names):
        true = rng.normal(10 + 0.3 * i, 1, 60)
        y = rng.normal(0.5 * i + rng.normal(1.5, 0.2) * true, 0.4)
        tables[name] = {"x": rng.normal(true, 0.2), "y": rng.normal(y, 0.2)}
    return tables


def shared():
    return pm.Normal("slope", 0, 5)


def pooled():
    return pm.Normal.dist(pm.Normal("mean_slope", 0, 5), pm.HalfNormal("slope_spread", 1))


def fit(slope, names, **options):
    with pm.Model():
        priors = lrgs.Priors(slope=slope())
        for name, table in simulate(names).items():
            lrgs.model("x", "y", data=table, x_err=0.2, y_err=0.2, priors=priors, name=name)
        return pm.sample(step=lrgs.LRGSGibbs(), random_seed=1, **options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--names", nargs="+", default=list("abcde"), help="of the subsamples")
    options = parser.parse_args()
    for slope in (shared, pooled):
        began = time.perf_counter()
        idata = fit(slope, options.names, draws=options.draws, tune=options.draws)
        print(f"{slope.__name__}: {time.perf_counter() - began:.0f} s")
        for name in options.names:
            row = lrgs.summary(idata, name=name).loc["slope[y, x]"]
            print("  {}: {lower:.2f} to {upper:.2f}, ESS {ess:.0f} {flag}".format(name, **row))
