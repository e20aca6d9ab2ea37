"""Samples made the way nature and surveys make them, none of them from the model's likelihood.

Each function gives the arguments of ``model``, and true values by name, with the scatter last.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs

Survey = tuple[dict, dict[str, np.ndarray]]


def _truth(slope, scatter: float) -> dict[str, np.ndarray]:
    return {"slope": np.atleast_1d(slope), "scatter": np.array([scatter])}


def _first(passed: np.ndarray, n: int) -> np.ndarray:
    rows = np.flatnonzero(passed)[:n]
    assert len(rows) == n
    return rows


def flux_limited(rng: np.random.Generator, n: int = 300, error: float = 0.0) -> Survey:
    """Luminosity against log distance, in a volume of uniform density."""
    distance = np.log10(rng.uniform(0.05**3, 1, 60 * n)) / 3
    y = rng.normal(0.3 * distance, np.hypot(0.5, 0.05))
    limit = 2 * distance + 0.4
    rows = _first(y > limit, n)
    x = rng.normal(distance[rows], error)
    data = {"x": x, "y": y[rows], "x_err": error, "y_err": 0.05}
    return {**data, "selection": lrgs.Threshold(limit[rows])}, _truth(0.3, 0.5)


def clusters(rng: np.random.Generator, n: int = 200) -> Survey:
    """Luminosity on noisy mass and exact redshift, with a flux limit."""
    z = rng.uniform(0.05**2, 0.6**2, 100 * n) ** 0.5
    # The mass function falls steeply, and massive clusters are rarer in the past.
    mass = 0.2 * np.log(rng.gamma(2.0, size=len(z))) + rng.normal(-0.2 * z, 0.2)
    x, x_err = np.column_stack([rng.normal(mass, 0.1), np.log10(1 + z)]), [0.1, 0]
    y = rng.normal(1.5 * mass + 2.0 * x[:, 1], np.hypot(0.2, 0.04))
    limit = 2 * np.log10(z * (1 + z / 2)) + 1.6
    rows = _first(y > limit, n)
    data = {"x": x[rows], "y": y[rows], "x_err": x_err, "y_err": 0.04}
    return {**data, "selection": lrgs.Threshold(limit[rows])}, _truth([1.5, 2.0], 0.2)


def constant_cut(
    rng: np.random.Generator, n: int = 300, error: float = 0.1, scatter: float = 0.6
) -> Survey:
    """A uniform covariate, and a cut that leaves two fifths of the objects."""
    true = rng.uniform(-2, 2, 8 * n)
    x, y = rng.normal(true, error), rng.normal(true, np.hypot(scatter, 0.1))
    rows = _first(y > 0.5, n)
    data = {"x": x[rows], "y": y[rows], "x_err": error, "y_err": 0.1}
    return {**data, "selection": lrgs.Threshold(0.5)}, _truth(1.0, scatter)


def cubic(rng: np.random.Generator, n: int = 60) -> Survey:
    """In a log mass from 13.5 to 15, which is not centred."""
    t = rng.uniform(13.5, 15, n)
    curve = np.polynomial.Polynomial([0, 0.1, -0.5, 0.4], domain=[13.5, 15]).convert()
    y = rng.normal(curve(t), np.hypot(0.1, 0.1))
    return {"x": t[:, None] ** [1, 2, 3], "y": y, "y_err": 0.1}, _truth(curve.coef[1:], 0.1)


def mostly_limits(rng: np.random.Generator, n: int = 1500) -> Survey:
    """Of a survey of one depth, 98% are upper limits."""
    x = rng.normal(size=n)
    y, depth = rng.normal(x, np.hypot(0.5, 0.1)), 2.054 * np.sqrt(1.26)
    data = {"x": x, "y": np.maximum(y, depth), "y_err": 0.1, "upper_limit": y < depth}
    return data, _truth(1.0, 0.5)


def leverage(rng: np.random.Generator, n: int = 100, error: float = 0.1) -> Survey:
    """15% of the points are a clump of interlopers, far out along x."""
    true, count = rng.normal(size=n), round(0.15 * n)
    y = rng.normal(true, np.hypot(0.2, 0.1))
    true[:count], y[:count] = rng.normal(5, 0.3, count), rng.normal(0, 0.3, count)
    data = {"x": rng.normal(true, error), "y": y, "x_err": error, "y_err": 0.1}
    return {**data, "outliers": True}, _truth(1.0, 0.2)


def _about_a_line(rng: np.random.Generator, scatter: np.ndarray) -> dict:
    """Measure a skewed covariate, and a response with this scatter about a slope of 1."""
    true = (rng.gamma(8, size=len(scatter)) - 8) / np.sqrt(8)
    x_err, y_err = (size * rng.uniform(0.7, 1.3, len(true)) for size in (0.25, 0.15))
    data = {"x": rng.normal(true, x_err), "y": rng.normal(true + scatter, y_err)}
    return data | {"x_err": x_err, "y_err": y_err, "scatter": lrgs.GaussianMixture(2)}


def two_sequences(rng: np.random.Generator, n: int = 200) -> Survey:
    """Three objects in ten lie on a second, wider sequence, 2 above the first."""
    weight, offset, width = np.array([[0.7, 0.3], [-0.6, 1.4], [0.2, 0.35]])
    sequence = rng.choice(2, n, p=weight)
    data = _about_a_line(rng, rng.normal(offset[sequence], width[sequence]))
    truth = {"intercept": np.zeros(1), "scatter_weight": weight, "scatter_offset": offset}
    return data, truth | _truth(1.0, np.sqrt(weight @ (width**2 + offset**2)))


def skewed_scatter(rng: np.random.Generator, n: int = 200) -> Survey:
    """The scatter is a gamma distribution with a skewness of 1.4, which no mixture is."""
    data = _about_a_line(rng, 0.5 * (rng.gamma(2, size=n) - 2))
    return data, {"intercept": np.zeros(1)} | _truth(1.0, 0.5 * np.sqrt(2))


def power_law(rng: np.random.Generator, n: int = 200) -> Survey:
    """A covariate whose tail is so heavy that it has no variance."""
    true = rng.pareto(1.5, n)
    data = {"x": rng.normal(true, 0.7), "y": rng.normal(true, np.hypot(0.3, 0.2))}
    return {**data, "x_err": 0.7, "y_err": 0.2}, _truth(1.0, 0.3)


def _curved(rng: np.random.Generator, true, y, x_err: float, y_err: float, relation) -> dict:
    data = {"x": rng.normal(true, x_err), "y": rng.normal(y, y_err), "x_err": x_err, "y_err": y_err}
    return {**data, "relation": relation}


def parabola(
    rng: np.random.Generator, x_err: float, y_err: float, scatter: float, n: int = 200
) -> Survey:
    true = rng.normal(size=n)
    y = rng.normal(1 + true + 0.5 * true**2, scatter)
    truth = {"quadratic": np.array([0.5]), **_truth(1.0, scatter)}
    return _curved(rng, true, y, x_err, y_err, lrgs.Polynomial(2)), truth


def broken(rng: np.random.Generator, n: int = 150) -> Survey:
    """A skewed covariate, and a slope that falls from 2 to 0.5."""
    true = (rng.gamma(8, size=n) - 8) / np.sqrt(8)
    y = rng.normal(2 * true - 1.5 * np.maximum(true - 0.3, 0), 0.3)
    truth = {"break_point": np.array([0.3]), "slope_above": np.array([0.5]), **_truth(2.0, 0.3)}
    return _curved(rng, true, y, 0.15, 0.15, lrgs.BrokenLine()), truth


def fanning(rng: np.random.Generator, n: int = 150) -> Survey:
    """The scatter grows 1.5 times for each sigma of a skewed covariate."""
    true = (rng.gamma(8, size=n) - 8) / np.sqrt(8)
    data = _curved(
        rng, true, rng.normal(true, 0.5 * np.exp(0.4 * true)), 0.2, 0.15, lrgs.Polynomial(1, True)
    )
    # The scatter is reported at the centre, so that is put where its true value is known.
    return {**data, "priors": lrgs.Priors(x_center=0)}, {
        "scatter_trend": np.array([0.4]),
        **_truth(1.0, 0.5),
    }


def categories(rng: np.random.Generator, n: int = 250) -> Survey:
    """Five surveys, each with its own range of x, spread, errors and offset."""
    survey = np.arange(n) % 5
    true = 1.5 * survey + np.array([0.5, 1, 0.6, 1.2, 0.8])[survey] * rng.uniform(-1.7, 1.7, n)
    x_err = np.array([0.4, 0.3, 0.5, 0.7, 0.3])[survey]
    y = rng.normal(true + np.array([0, 1, -1, 0.5, 2])[survey], np.hypot(0.4, 0.1))
    table = {"x": rng.normal(true, x_err), "survey": np.array(list("ABCDE"))[survey]}
    data = {"x": ["x", "survey"], "y": y, "data": table, "x_err": x_err, "y_err": 0.1}
    return data, _truth([1, 1, -1, 0.5, 2], 0.4)


def faint_fluxes(rng: np.random.Generator, n: int = 200) -> Survey:
    """A power law, with a third of the fluxes below twice their error, and a noisy x."""
    true = rng.uniform(0, 1.5, n)
    x, y = 10**true * rng.normal(1, 0.1, n), rng.normal(10 ** rng.normal(true - 0.25, 0.15), 1)
    return {"x": x, "y": y, "x_err": 0.1 * 10**true, "y_err": 1, "log": True}, _truth(1.0, 0.15)


def main_sequence(
    rng: np.random.Generator, n: int, cuts: Sequence[str] = (), interaction: float = 0.0
) -> tuple[dict, dict]:
    """Simulate n galaxies of a Schechter mass function. ``cuts`` may have "mass" and "sfr".

    Mass is in dex about 1e10 suns, and the epoch is log10((1 + z) / 2).
    """
    mass = rng.uniform(-2, 2, 60 * n)
    mass = mass[rng.random(mass.size) < 10 ** (-0.4 * (mass + 2)) * np.exp(-(10 ** (mass - 0.9)))]
    epoch = np.log10((1 + rng.uniform(0.2, 2.5, mass.size)) / 2)
    sfr = rng.normal(1 + 0.75 * mass + 2.5 * epoch + interaction * mass * epoch, 0.3)
    table = {"mass": rng.normal(mass, 0.2), "epoch": epoch, "sfr": rng.normal(sfr, 0.15)}
    table |= {"least mass": 2 * epoch - 1.1, "least sfr": 4 * epoch + 0.2}
    passed = np.ones(mass.size, bool)
    for name in cuts:
        passed &= table[name] > table[f"least {name}"]

    thresholds = {
        "mass": lrgs.Threshold("least mass", covariate="mass"),
        "sfr": lrgs.Threshold("least sfr"),
    }
    arguments = {"x": ["mass", "epoch"], "y": "sfr", "x_err": [0.2, 0], "y_err": 0.15}
    arguments["data"] = {name: column[passed][:n] for name, column in table.items()}
    arguments["selection"] = [thresholds[name] for name in cuts]
    truth = {"intercept": 1.0, "slope": [0.75, 2.5], "scatter": 0.3}
    if interaction:
        arguments["relation"] = lrgs.Polynomial(1, interactions=[("mass", "epoch")])
        truth["interaction"] = interaction
    return arguments, truth


def radial_acceleration(x, log_g0):
    """Give the observed acceleration for the baryonic one, in dex (McGaugh et al. 2016, eq. 4)."""
    return x - np.log(1 - np.exp(-(10 ** ((x - log_g0) / 2)))) / np.log(10)


def resolved_galaxies(
    rng: np.random.Generator, count: int, size: int, error: float = 0.05, shifted: bool = True
) -> tuple[dict, dict]:
    """Simulate ``size`` accelerations in each of ``count`` galaxies.

    If ``shifted``, each galaxy has an error of distance on y, and one of mass to light on x.
    """
    galaxy = np.repeat(np.arange(count), size)
    x = rng.normal(rng.normal(-10.5, 0.6, count)[galaxy], 0.35)
    y = rng.normal(radial_acceleration(x, -9.92), 0.04)
    distance_err = rng.uniform(0.03, 0.15, count)
    relation = lrgs.Curve(lambda x: radial_acceleration(x, pm.Normal("log_g0", -10, 1)))
    arguments = {"x_err": error, "y_err": error, "relation": relation}
    if shifted:
        x += rng.normal(0, 0.1, count)[galaxy]
        y += rng.normal(0, distance_err)[galaxy]
        sizes = {"y": distance_err[galaxy], "x": 0.1}
        arguments["shared"] = [lrgs.SharedError(name, sizes[name], by=galaxy) for name in sizes]
    arguments |= {"x": rng.normal(x, error), "y": rng.normal(y, error)}
    return arguments, {"log_g0": -9.92, "scatter": 0.04}
