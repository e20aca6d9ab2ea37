"""What the statistical tests share. Every tolerance is a multiple of a Monte Carlo error."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from graphs import run
from scipy import special, stats

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import REGRESSION, bulk_ess, mcse, r_hat
from validation.simulate import random_errors

HERE = Path(__file__).parent
REFERENCE = json.loads((HERE / "reference" / "posteriors.json").read_text())
SIMULATED = ["toy", "faint_scatter", "noisy_x", "correlated", "clusters"]
# A few thousand comparisons are made in all, and each passes this with probability 1 - 7e-6.
SIGMAS = 4.5
ONE = lrgs.GaussianMixture(1)


def slow_except(cases, *quick):
    return [pytest.param(case, marks=[] if case in quick else pytest.mark.slow) for case in cases]


def outside_table(name):
    """Other people's tables are not in the repository."""
    path = HERE.parent.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


def compile_latex(body, folder):
    """Run pdflatex on a document with no package, and give its log."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not available")
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (folder / "a.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True)
    log = (folder / "a.log").read_text(errors="replace")
    assert done.returncode == 0, log
    return log


def problem(name):
    if name != "lovisari2020":
        return dict(np.load(HERE / "reference" / f"{name}.npz"))
    table = pd.read_csv(outside_table("lovisari2020.tsv"), sep="\t", comment="#")
    values, errors = [np.log(0.3 * (1 + table.z) ** 3 + 0.7) / 2], [0 * table.z]
    for column, pivot in {"M500": 6, "Mg500": 8, "kT": 6, "LX": 7}.items():
        v = table[column]
        values.append(np.log(v / pivot))
        errors.append(np.log((v + table[f"E_{column}"]) / (v - table[f"e_{column}"])) / 2)
    z, errors = np.transpose(values), np.transpose(errors)
    return {"x": z[:, :2], "y": z[:, 2:], "x_err": errors[:, :2], "y_err": errors[:, 2:]}


def black_holes():
    t = pd.read_csv(outside_table("sasseville2025_msigma.csv"))
    t = t[(t.SELECTED == 1) & (t[["MBH", "DMBH", "SIG", "DSIG"]] > 0).all(axis=1)]
    errors = {"x_err": t.DSIG, "y_err": t.DMBH / t.CONFLEVEL}
    return {"x": t.SIG - 2.3, "y": t.MBH, "upper_limit": t.UPPERLIMIT, **errors}


def lrgs_toy():
    x, y = np.loadtxt(outside_table("lrgs_toy.dat"), skiprows=1).T
    return {"x": x, "y": y, "x_err": 1, "y_err": 1}


def fit(model, draws=2000, seed=1, **options):
    options = {"chains": 2, "cores": 1, "progressbar": False, **options}
    return lrgs.sample(model, draws, random_seed=seed, **options)


def pm_sample(model, draws=1000, seed=1, gibbs=True, collapse=True, **options):
    defaults = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    if gibbs:
        defaults["step"] = lrgs.LRGSGibbs(model=model, collapse=collapse)
    return pm.sample(draws, model=model, random_seed=seed, **{**defaults, **options})


def series(idata, names=REGRESSION):
    """Each scalar's (chain, draw) array, by name and flat index."""
    found = {name: idata.posterior[name].values for name in names if name in idata.posterior}
    return {
        (name, i): one
        for name, array in found.items()
        for i, one in enumerate(np.moveaxis(array.reshape(*array.shape[:2], -1), -1, 0))
    }


def mcse_of_sd(draws):
    return mcse(((draws - draws.mean()) / draws.std()) ** 2) * draws.std() / 2


def assert_moments(draws, mean, sd, reference_ess=np.inf, rounding=0.0):
    """The reference has the same shape, so its errors are ours rescaled to its sample size."""
    inflation = np.sqrt(1 + bulk_ess(draws) / reference_ess)
    assert abs(draws.mean() - mean) < SIGMAS * inflation * mcse(draws) + rounding
    assert abs(draws.std() - sd) < SIGMAS * inflation * mcse_of_sd(draws) + rounding


def assert_same_posterior(first, second, names=REGRESSION):
    ours, theirs = series(first, names), series(second, names)
    assert ours
    for key, a in ours.items():
        b = theirs[key]
        assert min(bulk_ess(a), bulk_ess(b)) > 100, key
        assert abs(a.mean() - b.mean()) < SIGMAS * np.hypot(mcse(a), mcse(b)), key
        assert abs(a.std() - b.std()) < SIGMAS * np.hypot(mcse_of_sd(a), mcse_of_sd(b)), key


def assert_converged(idata, least_ess=400, names=REGRESSION):
    for key, draws in series(idata, names).items():
        assert r_hat(draws) < 1.01, key
        assert bulk_ess(draws) >= least_ess, key


def largest_change(before, after):
    """Give, in sigma, the most that any (replicate, statistic) column's distribution changes."""
    # Ranks tame the priors' heavy tails. Their squares test the spread.
    ranks = stats.rankdata(np.vstack([before, after]), axis=0).reshape(2, *before.shape)
    ranks = ranks / len(before) - 1
    change = np.hstack([ranks[1] - ranks[0], ranks[1] ** 2 - ranks[0] ** 2])
    moves = change.std(0) > 0
    assert moves.mean() > 0.9
    return np.abs(change.mean(0)[moves] / change.std(0)[moves]).max() * np.sqrt(len(change))


def sigmas_off(idata, name, truth):
    draws = idata.posterior[name].values
    return np.abs((draws.mean((0, 1)) - truth) / draws.std((0, 1))).max()


def simulate(seed=0, n=60, p=1, m=1, size=0.4):
    """Arguments for a model. Every slope is 1, every intercept 2 and every scatter 0.6."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    y = (
        2
        + x.sum(1, keepdims=True)
        + rng.multivariate_normal(np.zeros(m), 0.18 * (np.eye(m) + 1), n)
    )
    cov = random_errors(rng, n, p + m, size)
    z = np.hstack([x, y]) + np.einsum(
        "nij,nj->ni", np.linalg.cholesky(cov), rng.normal(size=(n, p + m))
    )
    return {"x": z[:, :p], "y": z[:, p:], "cov": cov}


def assert_on_grid(idata, log_posterior, **fixed):
    """Against quadrature of ``log_posterior(intercept, slope, scatter)``."""
    names = ("intercept", "slope", "scatter")
    draws = {name: series(idata, [name])[name, 0] for name in names if name not in fixed}
    axes = {name: np.array([value]) for name, value in fixed.items()}
    for name, values in draws.items():
        low, high = values.mean() + 7 * values.std() * np.array([-1, 1])
        edges = np.linspace(max(low, 0) if name == "scatter" else low, high, 33)
        axes[name] = (edges[1:] + edges[:-1]) / 2
    grid = dict(zip(names, np.meshgrid(*(axes[name] for name in names)), strict=True))
    mass = special.softmax(log_posterior(*(values[..., None] for values in grid.values())))
    for name, values in draws.items():
        mean = (mass * grid[name]).sum()
        assert_moments(values, mean, np.sqrt((mass * (grid[name] - mean) ** 2).sum()))


def nuts(model, **options):
    return pm_sample(model, gibbs=False, tune=500, **{"nuts_sampler": "pymc", **options})


def assert_gibbs_follows_the_density(model, seed=0, draws=400):
    """Stein's identities: the score has mean zero, and covariance -1 with its own coordinate."""
    step, point, points = lrgs.LRGSGibbs(model=model, rng=seed), model.initial_point(), []
    for i in range(200 + draws):
        step.tune = i < 200
        points.append(point := step.step(point)[0])
    slopes = model.dlogp([model.values_to_rvs[variable] for variable in step.vars])
    score = np.array(
        [run([slopes], {v: each[v.name] for v in model.value_vars})[0] for each in points[200:]]
    )
    place = np.array(
        [np.hstack([each[v.name].ravel() for v in step.vars]) for each in points[200:]]
    )
    for series in np.hstack([score, 1 + score * (place - place.mean(axis=0))]).T:
        assert abs(series.mean()) < SIGMAS * mcse(series[None])
