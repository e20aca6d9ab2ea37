"""Points in groups: the rate beside nutpie on models written by hand, and the cost of many."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_lrgs as lrgs
from validation.grouped import hosts

from .costs import run_script
from .features import driven, rate_of

_COUNT, _SIZE = 100, 20
_LARGE = """
import resource, sys, time, numpy, pymc_lrgs
from validation.grouped import hosts
for count in (10, int(sys.argv[1])):  # the first loads the compiled code
    data, began = hosts(numpy.random.default_rng(0), count, 5)[0], time.perf_counter()
    pymc_lrgs.sample(pymc_lrgs.model(**data), 200, 300, 1, 1, 1, progressbar=False)
unit = 1 if sys.platform == "darwin" else 1024
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
"""


def _by_hand(data: dict, slopes: bool, integrated: bool) -> pm.Model:
    """Write the model with the true x integrated out, and perhaps the offsets and means too.

    Its population is one normal and its groups are of one size, both of which favour its speed.
    """
    x, y, x_err, y_err = (data[k].reshape(_COUNT, _SIZE).T for k in ("x", "y", "x_err", "y_err"))
    with pm.Model() as model:
        intercept, slope, mean = (pm.Normal(name, 0, 10) for name in ("intercept", "slope", "mean"))
        names = "scatter", "width", "mean_spread", "intercept_spread"
        scatter, width, mean_spread, spread = (pm.HalfStudentT(name, 2, 2) for name in names)
        if slopes:
            slope_spread, corr = pm.HalfStudentT("slope_spread", 2, 2), pm.Uniform("corr", -1, 1)
            own = pm.Normal("own", slope, slope_spread, shape=_COUNT)
            intercept = intercept + corr * spread * (own - slope) / slope_spread
            slope, spread = own, spread * pt.sqrt(1 - corr**2)
        if not integrated:
            mean = pm.Normal("means", mean, mean_spread, shape=_COUNT)
            intercept = pm.Normal("offsets", intercept, spread, shape=_COUNT)
        of_x = width**2 + x_err**2
        pull = slope * x_err**2 / of_x
        of_y = scatter**2 + y_err**2 + slope * pull * width**2
        dx, dy = x - mean, y - intercept - slope * x + pull * (x - mean)
        deviance = (dx**2 / of_x + dy**2 / of_y + pt.log(of_x * of_y)).sum()
        if integrated:
            xx = 1 + mean_spread**2 * (1 / of_x + pull**2 / of_y).sum(0)
            xy, yy = mean_spread * spread * (pull / of_y).sum(0), 1 + spread**2 * (1 / of_y).sum(0)
            u, v = mean_spread * (dx / of_x + pull * dy / of_y).sum(0), spread * (dy / of_y).sum(0)
            det = xx * yy - xy**2
            deviance += (pt.log(det) - (yy * u**2 - 2 * xy * u * v + xx * v**2) / det).sum()
        pm.Potential("data", -deviance / 2)
    return model


def _nutpie_rate(model: pm.Model) -> float:
    import nutpie

    compiled, options = nutpie.compile_pymc_model(model), {"cores": 1, "progress_bar": False}
    return rate_of(
        lambda random_seed: nutpie.sample(compiled, chains=4, seed=random_seed, **options)
    )


def groups() -> Iterator[tuple[str, ...]]:
    peers = "nutpie, offsets as variables", "nutpie, offsets integrated out"
    yield "2,000 points in 100 groups", "ESS/s", "With one component", *peers
    for name, slope_spread in {"Offsets": 0.0, "Offsets and slopes": 0.3}.items():
        data = hosts(np.random.default_rng(0), _COUNT, _SIZE, slope_spread=slope_spread)[0]
        models = (lrgs.model(**data, population=lrgs.GaussianMixture(k)) for k in (3, 1))
        ours = [rate_of(driven(model)) for model in models]
        theirs = [_nutpie_rate(_by_hand(data, bool(slope_spread), each)) for each in (False, True)]
        cells = (f"{rate:,.0f} ({rate / max(theirs):.1f}x)" for rate in ours)
        yield name, *cells, *(f"{rate:,.0f}" for rate in theirs)


def many_groups() -> Iterator[tuple[str, ...]]:
    yield "One chain of 200 draws", "Time over that of a tenth as many", "Peak memory"
    (small, _), (large, peak) = (
        map(float, run_script(_LARGE, n)[0].split()) for n in ("2000", "20000")
    )
    yield "100,000 points in 20,000 groups", f"{large / small:.1f}", f"{peak / 1e6:.0f} MB"
