"""Check the Gibbs sampler against NUTS, on the real Tully-Fisher data."""

import argparse

import pymc_lrgs as lrgs

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws

    galaxies = lrgs.datasets.tully_fisher()
    errors = {"x_err": "log_v_err", "y_err": "M_K_err"}
    with lrgs.model("log_v", "M_K", data=galaxies, **errors, population=lrgs.GaussianMixture(1)):
        table = lrgs.compare_samplers(draws=draws, tune=draws, random_seed=1)
    print(table.T.round(3).to_string())
