"""Fits of points in groups, each of which is made only once."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm

import pymc_lrgs as lrgs
from support.fitting import ONE, fit

ALL = ["intercept", "slope", "scatter"]


def hosts(count=40, size=10, offsets=0.6, slopes=0.0, scatters=0.0, z_slope=0.0, seed=0):
    """Simulate groups at different x. Every other row is held out, as a second table."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), 2 * size)
    z, mean, a, b, s = rng.normal(size=(5, count))[:, g]
    x = 5 + mean + rng.normal(0, 0.5, len(g))
    y = 1 + offsets * a + (2 + slopes * b) * (x - 5) + z_slope * z
    y += rng.normal(0, 0.4 * np.exp(scatters * s))
    table = pd.DataFrame({"host": [f"N{k}, a" for k in g], "x_true": x, "y_true": y, "z_true": z})
    table["x"], table["y"] = rng.normal(x, 0.2), rng.normal(y, 0.1)
    table["z"], table["rough"] = z + rng.normal(0, 0.5, count)[g], rng.normal(x, 0.8)
    return table[::2], table[1::2]


def sample(table, x="x", draws=250, **options):
    options = {"x_err": 0.2, "y_err": 0.1, "population": ONE} | options
    return fit(lrgs.model(x, "y", data=table, **options), draws)


@cache
def case(name):
    """Give a fit, its table and the rows that were held out."""
    truth, options = {
        "varying": ({"slopes": 0.4, "scatters": 0.4}, {"groups": lrgs.Groups("host", ALL)}),
        "offsets": ({}, {"groups": "host"}),
        "free": (
            {"count": 3, "size": 60, "slopes": 0.5, "scatters": 0.3},
            {"groups": lrgs.Groups("host", ALL, pooled=False)},
        ),
        "once": (
            {"z_slope": 1.0, "offsets": 0.3},
            {
                "x": ["z", "x"],
                "x_err": [0.5, 0.2],
                "groups": lrgs.Groups("host", measured_once="z"),
            },
        ),
        "shared": ({}, {"shared": [lrgs.SharedError("y", pm.HalfNormal.dist(1), by="host")]}),
    }[name]
    table, held_out = hosts(**truth)
    return sample(table, **options), table, held_out


def flat(draws):
    return draws.values.reshape(-1, *draws.shape[2:])
