"""A simulated survey in which faint sources have only upper limits, fitted in three ways."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_lrgs as lrgs

TRUE_SLOPE = 1.5


def simulate(n=600):
    rng = np.random.default_rng(1)
    mass = rng.normal(10, 0.6, n)
    flux = rng.normal(TRUE_SLOPE * (mass - 10), np.hypot(0.4, 0.15))
    depth = rng.normal(-0.2, 0.25, n)
    columns = {"log_flux": np.maximum(flux, depth), "is_limit": flux < depth}
    return pd.DataFrame({"log_mass": rng.normal(mass, 0.15), **columns})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws

    survey = simulate()
    treatments = {
        "limits dropped": {"data": survey[~survey["is_limit"]]},
        "limits taken as detections": {"data": survey},
        "upper_limit=": {"data": survey, "upper_limit": "is_limit"},
    }
    figure, axes = plt.subplots(
        1, 3, figsize=(13, 4), sharex=True, sharey=True, layout="constrained"
    )
    figure.suptitle(f"Simulated survey, with true slope {TRUE_SLOPE}")
    for ax, (name, options) in zip(axes, treatments.items(), strict=True):
        with lrgs.model("log_mass", "log_flux", x_err=0.15, y_err=0.15, **options):
            idata = lrgs.sample(draws=draws, random_seed=1)
        slope = idata.posterior["slope"].values
        title = f"{name}: slope {slope.mean():.2f} +/- {slope.std():.2f}"
        lrgs.plot_fit(idata, ax).set_title(title)
        print(title)
    figure.savefig("upper_limits.png")
    print("Saved upper_limits.png")
