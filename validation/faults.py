"""Simulated samples with one fault each, to see if `diagnose` names it and if its advice works.

The sound model is y = x + noise, with standard normal x and noise of size SCATTER. Every fault is
tried on that line, on a power law under ``log=``, and on a parabola.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lrgs as lrgs

Arguments = dict[str, Any]  # of ``lrgs.model``

N = 300
SCATTER = 0.2
# The posterior standard deviation of the slope or the intercept. With the errors, the points
# spread about the line by about 0.25.
_SIGMA = 0.25 / np.sqrt(N)
_TYPICAL_ERRORS = np.array([[0.06], [0.08]])  # of x and of y
_OVERSTATEMENT = 1.7
_QUADRATIC = 0.3  # the parabola's coefficient of x^2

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
CASES = [
    (fault, shape)
    for fault in FAULTS
    for shape in SHAPES
    if not (shape == "curve" and fault in _NOT_ON_A_CURVE)
]
# The number of values in the column "label". It is 5 for any other fault.
_N_LABELS = {
    "repeated objects": 60,
    "differing slopes": 2,
    "differing scatters": 20,
    "group offsets": 30,
}


def _true_values(
    rng: np.random.Generator, fault: str, curved: bool
) -> tuple[pd.DataFrame, Arguments]:
    """Give a table of the true x and y, and the arguments that the fault needs."""
    n_labels = _N_LABELS.get(fault, 5)
    label = np.arange(N) % n_labels
    x = rng.normal(size=N)
    noise = rng.normal(0, SCATTER, N)
    options: Arguments = {}
    match fault:
        case "prior influence":
            options["priors"] = lrgs.Priors(slope=pm.Normal.dist(1 - 4.5 * _SIGMA, 1.5 * _SIGMA))
        case "overstated errors":
            noise /= 10
        case "understated errors":
            noise /= 2
            options["priors"] = lrgs.Priors(scatter=0)
        case "curvature":
            # A Hermite polynomial of unit variance. The line's intercept takes up a constant.
            next_power = (x**3 - 3 * x) / 6**0.5 if curved else x**2 / 2**0.5
            noise += SCATTER / 2 * next_power
        case "changing scatter":
            noise *= np.exp(0.4 * x)
        case "heavy tails":
            noise[::30] *= 6
        case "population fit":
            x = rng.normal(rng.choice([-1.0, 1.0], N), 0.25)
            options["population"] = lrgs.GaussianMixture(1)
        case "fixed slope":
            options["priors"] = lrgs.Priors(slope=1 + 5 * _SIGMA)
        case "fixed intercept":
            options["priors"] = lrgs.Priors(intercept=5 * _SIGMA)
        case "repeated objects":
            offsets = rng.normal(0, SCATTER, n_labels)
            noise = (noise + offsets[label]) / 2**0.5
            options["objects"] = "label"
        case "differing slopes":
            # The difference of two slopes, each from half of the points, has the error 2 _SIGMA.
            noise += 12 * _SIGMA * x * label
            options["x"] = ["x", "label"]
        case "differing scatters":
            factors = rng.lognormal(0, 0.6, n_labels)
            offsets = rng.normal(0, 0.3, n_labels)
            noise = noise * factors[label] + offsets[label]
            options["groups"] = "label"
        case "group offsets":
            means = rng.normal(0, 0.7, n_labels)
            offsets = rng.normal(0.4 * means, 0.2)
            x = 0.7 * x + means[label]
            noise += offsets[label]
            options["groups"] = "label"
        case "shared errors":
            offsets = rng.normal(0, 0.3, n_labels)
            noise += offsets[label]
            options["shared"] = [lrgs.SharedError("y", 0.05, by="label")]
    mean = x + _QUADRATIC * x**2 if curved else x
    table = pd.DataFrame({"x": x, "y": mean + noise, "label": [f"k{code}" for code in label]})
    return table, options


def faulty(rng: np.random.Generator, fault: str, shape: str) -> Arguments:
    """Simulate a table with this fault, and give the arguments that fit it."""
    table, options = _true_values(rng, fault, curved=shape == "curve")
    errors = rng.uniform(0.5, 1.5, (2, N)) * _TYPICAL_ERRORS
    if fault == "overstated errors":
        errors[0] /= 4  # so that only those of y can be to blame
    for name, error in zip("xy", errors, strict=True):
        if shape == "log":  # the errors are normal in table units, and about a tenth of the value
            table[name] = 10 ** table[name]
            error = error * table[name]
        table[name] = rng.normal(table[name], error)
        table[f"{name}_err"] = error
    if fault == "overstated errors":
        table["y_err"] *= _OVERSTATEMENT

    if shape == "log":
        options["log"] = ["x", "y"]
        if "shared" in options:
            options["shared"] = [lrgs.SharedError("y", 0.05, by="label", dex=True)]
    elif shape == "curve":
        options["relation"] = lrgs.Polynomial(2)
    x_err = ["x_err", 0] if "x" in options else "x_err"  # a category has no error
    return {"x": "x", "y": "y", "data": table, "x_err": x_err, "y_err": "y_err"} | options


def following(advice: str, arguments: Arguments) -> Arguments | None:
    """Make the change that the advice gives between backticks, just as it is printed."""
    code = re.search("`(.*?)`", advice)
    if code is None:
        return None
    namespace = vars(lrgs) | {"pm": pm, "data": arguments.get("data")}
    return arguments | eval(f"dict({code[1]})", namespace)


def failed(arguments: Arguments, rng: np.random.Generator) -> pd.DataFrame:
    """Give the checks that fail. One short chain shows a fault, if not that it has converged."""
    model = lrgs.model(**arguments)
    idata = lrgs.sample(model, 500, chains=1, cores=1, random_seed=rng, progressbar=False)
    table = lrgs.diagnose(idata).drop("convergence")
    return table[~table["passed"]]


def trial(case: tuple[str, str], seed: np.random.SeedSequence) -> tuple[bool, bool | None]:
    """Say whether the right check fails first, and whether all pass if its advice is followed."""
    fault, shape = case
    rng = np.random.default_rng(seed)
    arguments = faulty(rng, fault, shape)
    failures = failed(arguments, rng)
    if failures.empty or failures.index[0] != fault:
        return False, None
    mended = following(failures["advice"].iloc[0], arguments)
    if mended is None:
        return True, None
    return True, failed(mended, rng).empty
