"""Whole surveys: what an interaction, cuts, and errors by galaxy cost, and how a cut scales."""

from collections.abc import Iterator

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs
from validation.reported import REPORTED
from validation.surveys import main_sequence, resolved_galaxies

from .costs import run_script
from .features import driven, rate_of

_NAMES = (*REPORTED, "log_g0")
_LARGE = """
import resource, sys, numpy, pymc_lrgs
from validation.surveys import main_sequence
model = pymc_lrgs.model(**main_sequence(numpy.random.default_rng(0), int(sys.argv[1]), ["mass"])[0])
idata = pymc_lrgs.sample(model, cores=1, random_seed=1, progressbar=False)
unit = 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
print(idata.posterior.attrs["sampling_time"], pymc_lrgs.summary(idata)["r_hat"].max(), peak)
"""


def _survey(n: int, cuts: tuple[str, ...] = (), interaction: float = 0.0) -> pm.Model:
    return lrgs.model(**main_sequence(np.random.default_rng(0), n, cuts, interaction)[0])


def _galaxies(shifted: bool) -> pm.Model:
    return lrgs.model(**resolved_galaxies(np.random.default_rng(0), 150, 18, shifted=shifted)[0])


def surveys() -> Iterator[tuple[str, ...]]:
    yield "Model", "ESS/s", "Without that", "Ratio"
    pairs = {
        "An interaction, n = 5,000": (_survey(5000, interaction=0.5), _survey(5000)),
        "A mass limit, n = 10,000": (_survey(10_000, ("mass",)), _survey(10_000)),
        "An interaction and two limits, n = 10,000": (
            _survey(10_000, ("mass", "sfr"), 0.5),
            _survey(10_000),
        ),
        "Errors on x and y in each of 150 galaxies": (_galaxies(True), _galaxies(False)),
    }
    for name, models in pairs.items():
        rate, against = (rate_of(driven(model), _NAMES) for model in models)
        yield name, f"{rate:,.0f}", f"{against:,.0f}", f"{rate / against:.2f}"


def large_survey() -> Iterator[tuple[str, ...]]:
    yield "A mass limit", "Time over that of a tenth as many", "Largest R-hat", "Peak memory"
    _, (small, _, _), (large, r_hat, peak) = (
        map(float, run_script(_LARGE, n)[0].split())
        for n in ("1000", "10000", "100000")  # the first compiles
    )
    yield "100,000 points", f"{large / small:.1f}", f"{r_hat:.3f}", f"{peak / 1e6:.0f} MB"
