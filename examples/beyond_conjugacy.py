"""From a failed check to a better model, on a simulated relation that flattens at high x."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pymc_lrgs as lrgs

RELATIONS = {"line": None, "parabola": lrgs.Polynomial(2), "broken line": lrgs.BrokenLine()}


def simulate(n=150):
    """The slope falls from 2 to 0.3 at x = 0.3, and the scatter is 0.2."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    y = rng.normal(1 + 2 * x - 1.7 * np.maximum(x - 0.3, 0), 0.2)
    return {"x": rng.normal(x, 0.1), "y": rng.normal(y, 0.1), "x_err": 0.1, "y_err": 0.1}


def fit(relation, draws):
    with lrgs.model(**simulate(), relation=relation):
        return lrgs.sample(draws=draws, random_seed=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws

    fits = {name: fit(relation, draws) for name, relation in RELATIONS.items()}
    for name, idata in fits.items():
        checks = lrgs.diagnose(idata)
        print(f"The {name} fails:", ", ".join(checks.index[~checks["passed"]]) or "nothing")
    print(lrgs.diagnose(fits["line"]).loc["curvature", "advice"])
    ranking = lrgs.compare_fits(fits)
    print(ranking.to_string(), f"LOO prefers the {ranking.index[0]}.", sep="\n")
    print(lrgs.summary(fits[ranking.index[0]]).round(3).to_string())

    figure, axes = plt.subplots(
        2, 3, figsize=(12, 7), sharex=True, sharey="row", layout="constrained"
    )
    for (top, bottom), (name, idata) in zip(axes.T, fits.items(), strict=True):
        lrgs.plot_fit(idata, top, label=name)
        lrgs.plot_residuals(idata, bottom)
    figure.savefig("beyond_conjugacy.png", dpi=80)
    print("Saved beyond_conjugacy.png")
