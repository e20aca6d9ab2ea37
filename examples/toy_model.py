"""The simulated toy model of Mantz (2016), section 4.1: a Dirichlet process beside a mixture."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pymc_lrgs as lrgs

TRUTH = {"intercept": 0.0, "slope": 1.0, "scatter": 3.0}


def plot_data(table, process):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    lrgs.plot_fit(process, left).set_title("Simulated data")
    lrgs.plot_population(process, middle).set_title("Dirichlet process")
    counts = process.posterior["n_clusters"].values[0]
    typical = np.argmin(abs(counts - np.median(counts)))
    labels = process.posterior["cluster"].values[0, typical]
    for k in range(counts[typical]):
        members = table[labels == k]
        right.plot(members.x, members.y, "os^Dv"[k // 10 % 5], color=f"C{k}", markersize=5)
    right.set(xlabel="x", ylabel="y", title=f"One draw, with {counts[typical]} clusters")
    return figure


def plot_posteriors(process, mixture):
    figure, axes = plt.subplots(2, 4, figsize=(13, 6), layout="constrained")
    names = [*TRUTH, "n_clusters", "concentration", "base_mean", "base_cov"]
    for ax, name in zip(axes.flat, names, strict=False):
        draws = process.posterior[name].values.ravel()
        bins = np.linspace(*np.quantile(draws, [0.001, 0.995]), 35)
        if name == "n_clusters":
            bins = np.arange(0.5, draws.max() + 1)
        ax.hist(draws, bins, density=True, alpha=0.5, label="Dirichlet process")
        if name in TRUTH:
            other = mixture.posterior[name].values.ravel()
            ax.hist(other, bins, density=True, histtype="step", color="k", label="3 Gaussians")
            ax.axvline(TRUTH[name], color="C3", linestyle="--", label="truth")
        ax.set(xlabel=name, yticks=[])
    axes[1, 3].set_axis_off()
    axes[1, 3].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    draws = parser.parse_args().draws

    table, fits = lrgs.datasets.simulate_toy(100, random_seed=1), []
    for population in (lrgs.DirichletProcess(), lrgs.GaussianMixture(3)):
        with lrgs.model("x", "y", data=table, x_err=1, y_err=1, population=population):
            fits.append(lrgs.sample(draws=draws, random_seed=1))
        print(type(population).__name__, lrgs.summary(fits[-1]).round(3), sep="\n")
    plot_data(table, fits[0]).savefig("toy_data.png")
    plot_posteriors(*fits).savefig("toy_posteriors.png")
    print("Saved toy_data.png and toy_posteriors.png")
