"""Fit many simulated samples with Dask, as for mocks or bootstraps. Needs the dask extra."""

import argparse

import numpy as np
import pandas as pd
from dask.distributed import Client

import pymc_lrgs as lrgs


def fit_one(seed):
    """Returns a few numbers, since whole results are slow to send back."""
    data_seed, chain_seed = seed.spawn(2)
    mock = lrgs.datasets.simulate_toy(100, random_seed=data_seed)
    with lrgs.model("x", "y", data=mock, x_err=1, y_err=1):
        idata = lrgs.sample(chains=2, cores=1, random_seed=chain_seed, progressbar=False)
    return lrgs.summary(idata).loc["slope[y, x]", ["median", "lower", "upper"]].to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--address", help="of a running scheduler; by default a local one starts")
    options = parser.parse_args()

    # Children of one SeedSequence give independent streams, whichever worker runs them.
    first, *rest = np.random.SeedSequence(2016).spawn(options.fits)
    rows = [fit_one(first)]  # here, so that local workers find the sampler compiled
    local = {} if options.address else {"threads_per_worker": 1, "dashboard_address": None}
    with Client(options.address, **local) as client:
        slopes = pd.DataFrame(rows + client.gather(client.map(fit_one, rest)))
    covered = ((slopes["lower"] < 1) & (slopes["upper"] > 1)).mean()
    print(f"{len(slopes)} simulated samples with slope 1: mean fit {slopes['median'].mean():.3f}.")
    print(f"The 68% interval held the truth in {covered:.0%} of them.")
