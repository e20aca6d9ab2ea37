"""Scaling relations of galaxy clusters, after Mantz (2016), section 4.2.

Gas mass, temperature and luminosity are regressed together on E(z) and mass. The sample is
simulated, unless you give the path of VizieR's table J/ApJ/892/102/table3 (Lovisari et al. 2020),
saved as tab-separated values.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_lrgs as lrgs

X, Y = ["ln E", "ln M"], ["ln Mgas", "ln kT", "ln L"]
SELF_SIMILAR = np.array([[0, 1], [2 / 3, 2 / 3], [1.92, 0.92]])


def log_hubble(z):
    return np.log(0.3 * (1 + z) ** 3 + 0.7) / 2


def simulated(n=40):
    """Self-similar clusters with exact redshifts, and X-ray errors that are all correlated."""
    rng = np.random.default_rng(2016)
    x = np.column_stack([log_hubble(rng.uniform(0.08, 1.0, n)) - 0.2, rng.normal(0, 0.45, n)])
    scatters = np.array([0.09, 0.13, 0.24])
    scatter_corr = [[1, 0.1, 0.5], [0.1, 1, 0.2], [0.5, 0.2, 1]]
    y = x @ SELF_SIMILAR.T + scatters * rng.multivariate_normal(np.zeros(3), scatter_corr, n)
    errors = [0, 0.12, 0.06, 0.06, 0.03] * rng.uniform(0.6, 1.5, (n, 1))
    shared = np.array([0, 0.9, 0.8, 0.5, 0.3])
    corr = np.outer(shared, shared) + np.diag(1 - shared**2)
    measured = np.hstack([x, y]) + errors * rng.multivariate_normal(np.zeros(5), corr, n)
    return pd.DataFrame(measured, columns=X + Y), errors[:, :, None] * corr * errors[:, None, :]


def lovisari(path):
    """That table gives no covariances, so its errors are taken to be independent."""
    raw = pd.read_csv(path, sep="\t", comment="#").apply(pd.to_numeric, errors="coerce")
    raw = raw[raw["z"].notna()]  # VizieR may put lines of units and dashes under the header
    table, errors = pd.DataFrame({"ln E": log_hubble(raw["z"].to_numpy())}), [np.zeros(len(raw))]
    columns = {"ln M": ("M500", 6), "ln Mgas": ("Mg500", 8), "ln kT": ("kT", 6), "ln L": ("LX", 7)}
    for name, (column, pivot) in columns.items():
        value, error = lrgs.to_log(raw[column], raw[f"e_{column}"], raw[f"E_{column}"], base=np.e)
        table[name] = value - np.log(pivot)
        errors.append(error)
    return table, np.transpose(errors)[:, :, None] ** 2 * np.eye(5)


def plot_posteriors(idata, title):
    figure = plt.figure(figsize=(13, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[3, 2])
    top.suptitle(f"{title}: 68% and 95% regions, with the self-similar slopes in red")
    for part, response, expected in zip(top.subfigures(1, 3), Y, SELF_SIMILAR, strict=True):
        marks = {f"slope[{response}, {x}]": value for x, value in zip(X, expected, strict=True)}
        lrgs.plot_corner(idata, part.subplots(2, 2), var_names=list(marks), truths=marks)
    panels = {"scatter": "response", "scatter_corr": "pair"}
    for ax, (name, dim) in zip(bottom.subplots(1, 2), panels.items(), strict=True):
        for label in idata.posterior[dim].values:
            draws = idata.posterior[name].sel({dim: label}).values.ravel()
            ax.hist(draws, 40, density=True, histtype="step", label=label)
        ax.set(xlabel=name, yticks=[])
        ax.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", help="path of the VizieR table")
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args()

    table, cov = lovisari(options.table) if options.table else simulated()
    title = f"{len(table)} " + ("Planck clusters" if options.table else "simulated clusters")
    fits = {}
    for count in (3, 1):
        with lrgs.model(X, Y, data=table, cov=cov, population=lrgs.GaussianMixture(count)):
            fits[count] = lrgs.sample(draws=options.draws, random_seed=1)
    three, one = lrgs.summary(fits[3]), lrgs.summary(fits[1])
    sigma = (three["upper"] - three["lower"]) / 2
    three["K = 1 shift / sigma"] = (one["median"] - three["median"]) / sigma
    print(title, three.round(3).to_string(), sep="\n")

    plot_posteriors(fits[3], title).savefig("clusters_posteriors.png")
    for name, plot in {"fit": lrgs.plot_fit, "residuals": lrgs.plot_residuals}.items():
        figure = plot(fits[3])[0, 0].figure
        figure.suptitle(title)
        figure.savefig(f"clusters_{name}.png")
    print("Saved clusters_posteriors.png, clusters_fit.png and clusters_residuals.png")
