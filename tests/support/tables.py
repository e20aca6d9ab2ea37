"""Tables to fit: simulated, kept as references, or published by others."""

import json

import numpy as np
import pandas as pd
import pytest

from support.paths import ROOT, TESTS
from validation.simulate import random_errors

REFERENCE = json.loads((TESTS / "reference" / "posteriors.json").read_text())
SIMULATED = ["toy", "faint_scatter", "noisy_x", "correlated", "clusters"]


def outside_table(name):
    """Other people's tables are not in the repository."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path


def problem(name):
    if name != "lovisari2020":
        return dict(np.load(TESTS / "reference" / f"{name}.npz"))
    table = pd.read_csv(outside_table("lovisari2020.tsv"), sep="\t", comment="#")
    values = [np.log(0.3 * (1 + table.z) ** 3 + 0.7) / 2]
    errors = [0 * table.z]
    for column, pivot in {"M500": 6, "Mg500": 8, "kT": 6, "LX": 7}.items():
        v = table[column]
        values.append(np.log(v / pivot))
        errors.append(np.log((v + table[f"E_{column}"]) / (v - table[f"e_{column}"])) / 2)
    z = np.transpose(values)
    errors = np.transpose(errors)
    return {"x": z[:, :2], "y": z[:, 2:], "x_err": errors[:, :2], "y_err": errors[:, 2:]}


def black_holes():
    t = pd.read_csv(outside_table("sasseville2025_msigma.csv"))
    t = t[(t.SELECTED == 1) & (t[["MBH", "DMBH", "SIG", "DSIG"]] > 0).all(axis=1)]
    errors = {"x_err": t.DSIG, "y_err": t.DMBH / t.CONFLEVEL}
    return {"x": t.SIG - 2.3, "y": t.MBH, "upper_limit": t.UPPERLIMIT, **errors}


def lrgs_toy():
    x, y = np.loadtxt(outside_table("lrgs_toy.dat"), skiprows=1).T
    return {"x": x, "y": y, "x_err": 1, "y_err": 1}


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


def fluxes(n=150):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1.5, n)
    return x, 10 ** rng.normal(x - 0.3, 0.15) + rng.normal(size=n)
