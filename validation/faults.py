"""Simulated samples with one fault each, to see if `diagnose` names it and if its advice works.

Every fault is tried on a line, on a power law under ``log=``, and on a parabola.
"""

import re

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lrgs as lrgs

N, SCATTER = 300, 0.2
SHAPES = ("line", "log", "curve")
# By the check that should fail first.
FAULTS = {
    "prior influence": "A normal prior on the slope that is 3 of its widths too low",
    "overstated errors": "Errors of y stated 1.7 times too large, beside a small scatter",
    "understated errors": "A scatter as large as the errors, fixed at zero",
    "curvature": "The next power of x, worth half the scatter",
    "changing scatter": "Scatter that grows 1.5 times for each sigma of x",
    "heavy tails": "One point in thirty scatters 6 times as far",
    "population fit": "Two clumps, fitted with one Gaussian",
    "fixed slope": "A slope that is fixed 5 sigma off",
    "fixed intercept": "An intercept that is fixed 5 sigma off",
    "repeated objects": "Five rows of each object, which share half the scatter's variance",
    "differing slopes": "Two categories whose slopes differ by 6 sigma",
    "differing scatters": "Twenty groups whose scatters spread by a factor of 1.8",
    "group offsets": "Thirty pooled groups whose offsets follow their mean x",
    "shared errors": "Five surveys' shared errors, stated 6 times too small",
}
# A curve takes no priors on its coefficients.
_NOT_ON_A_CURVE = ("fixed slope", "fixed intercept", "prior influence")
CASES = [(f, s) for f in FAULTS for s in SHAPES if s != "curve" or f not in _NOT_ON_A_CURVE]


def _true_values(rng: np.random.Generator, fault: str, curved: bool) -> tuple[pd.DataFrame, dict]:
    """Give a table of the true x and y, and the arguments that the fault needs."""
    count = {"repeated objects": 60, "differing scatters": 20, "group offsets": 30}.get(fault, 5)
    label, x, noise = np.arange(N) % count, rng.normal(size=N), rng.normal(0, SCATTER, N)
    options, sigma = {}, 0.25 / np.sqrt(N)
    match fault:
        case "prior influence":
            options["priors"] = lrgs.Priors(slope=pm.Normal.dist(1 - 4.5 * sigma, 1.5 * sigma))
        case "overstated errors":
            noise /= 10
        case "understated errors":
            noise, options["priors"] = noise / 2, lrgs.Priors(scatter=0)
        case "curvature":
            noise += SCATTER / 2 * ((x**3 - 3 * x) / 6**0.5 if curved else x**2 / 2**0.5)
        case "changing scatter":
            noise *= np.exp(0.4 * x)
        case "heavy tails":
            noise *= np.where(np.arange(N) % 30, 1, 6)
        case "population fit":
            x = rng.normal(rng.choice([-1.0, 1.0], N), 0.25)
            options["population"] = lrgs.GaussianMixture(1)
        case "fixed slope":
            options["priors"] = lrgs.Priors(slope=1 + 5 * sigma)
        case "fixed intercept":
            options["priors"] = lrgs.Priors(intercept=5 * sigma)
        case "repeated objects":
            noise = (noise + rng.normal(0, SCATTER, count)[label]) / 2**0.5
            options["objects"] = "label"
        case "differing slopes":
            label = np.arange(N) % 2
            noise, options["x"] = noise + 12 * sigma * x * label, ["x", "label"]
        case "differing scatters":
            noise = noise * rng.lognormal(0, 0.6, count)[label] + rng.normal(0, 0.3, count)[label]
            options["groups"] = "label"
        case "group offsets":
            means = rng.normal(0, 0.7, count)
            x, options["groups"] = 0.7 * x + means[label], "label"
            noise += rng.normal(0.4 * means, 0.2)[label]
        case "shared errors":
            noise += rng.normal(0, 0.3, count)[label]
            options["shared"] = [lrgs.SharedError("y", 0.05, by="label")]
    names = [f"k{each}" for each in label]
    return pd.DataFrame({"x": x, "y": x + 0.3 * curved * x**2 + noise, "label": names}), options


def faulty(rng: np.random.Generator, fault: str, shape: str) -> dict:
    """Give the arguments of ``model``."""
    table, options = _true_values(rng, fault, shape == "curve")
    errors = rng.uniform(0.5, 1.5, (2, N)) * np.array([[0.06], [0.08]])
    errors[0] /= 4 if fault == "overstated errors" else 1
    for name, error in zip("xy", errors, strict=True):
        stated = 1.7 if (fault, name) == ("overstated errors", "y") else 1.0
        if shape == "log":  # the errors are normal in the table's units, and about a tenth
            table[name] = 10 ** table[name]
            error = error * table[name]
        table[name], table[f"{name}_err"] = rng.normal(table[name], error), stated * error
    if shape == "log":
        options["log"] = ["x", "y"]
        if "shared" in options:
            options["shared"] = [lrgs.SharedError("y", 0.05, by="label", dex=True)]
    elif shape == "curve":
        options["relation"] = lrgs.Polynomial(2)
    x_err = ["x_err", 0] if "x" in options else "x_err"
    return {"x": "x", "y": "y", "data": table, "x_err": x_err, "y_err": "y_err"} | options


def following(advice: str, arguments: dict) -> dict | None:
    """Make the change that the advice gives between backticks, just as it is printed."""
    if not (code := re.search("`(.*?)`", advice)):
        return None
    names = vars(lrgs) | {"pm": pm, "data": arguments.get("data")}
    return arguments | eval(f"dict({code[1]})", names)


def failed(arguments: dict, rng: np.random.Generator) -> pd.DataFrame:
    """Give the checks that fail. One short chain shows a fault, if not that it has converged."""
    model, options = lrgs.model(**arguments), {"random_seed": rng, "progressbar": False}
    table = lrgs.diagnose(lrgs.sample(model, 500, chains=1, cores=1, **options)).drop("convergence")
    return table[~table["passed"]]


def trial(case: tuple[str, str], seed: np.random.SeedSequence) -> tuple[bool, bool | None]:
    """Say whether the right check fails first, and whether all pass if its advice is followed."""
    rng = np.random.default_rng(seed)
    arguments = faulty(rng, *case)
    table = failed(arguments, rng)
    if list(table.index[:1]) != [case[0]]:
        return False, None
    mended = following(table["advice"].iloc[0], arguments)
    return True, None if mended is None else failed(mended, rng).empty
