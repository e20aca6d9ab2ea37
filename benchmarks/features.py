"""What each kind of error costs, and what a built-in curve gains over a function of one's own."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import REGRESSION, bulk_ess, scalar_series
from validation.surveys import parabola

from .problems import one_peak
from .race import ENOUGH_SECONDS, SEEDS

_PARABOLAS = {"faint scatter": (0.2, 0.3, 0.05), "noisy x": (0.5, 0.1, 0.1)}
_QUIET = {"cores": 1, "progressbar": False}


def rate_of(sample: Callable, names: tuple[str, ...] = REGRESSION) -> tuple[float, float, int]:
    """The median ESS/s, the least ESS and the most divergences."""
    rates, least, divergences, spent = [], np.inf, 0, 0.0
    for seed in SEEDS:
        if spent < ENOUGH_SECONDS:
            began = time.perf_counter()
            idata = sample(random_seed=seed)
            spent += (seconds := time.perf_counter() - began)
            series = scalar_series(idata.posterior, [n for n in names if n in idata.posterior])
            ess = min(map(bulk_ess, series.values()))
            rates.append(ess / seconds)
            least = min(least, ess)
            divergences = max(divergences, int(np.sum(idata.sample_stats.get("diverging", 0))))
    return float(np.median(rates)), least, divergences


def driven(model: pm.Model) -> Callable:
    lrgs.sample(model, 5, 0, 1, **_QUIET)
    return partial(lrgs.sample, model, **_QUIET)


def _with_errors(n: int) -> dict[str, dict]:
    """The plain problem, with one feature at a time."""
    plain, rng = one_peak("plain", n), np.random.default_rng(2)
    (x,), (y,), (x_err, y_err) = plain.x.T, plain.y.T, np.sqrt(plain.cov.diagonal(0, 1, 2)).T
    base = {"x": x, "y": y, "x_err": x_err, "y_err": y_err}
    flux = 10 ** (y / 3)
    changes = {
        "plain": {},
        "`log=` on y": {"y": rng.normal(flux, 0.2), "y_err": 0.2, "log": "y"},
        "`TwoSided` on y, 2 to 1": {"y_err": lrgs.TwoSided(y_err / 1.5, y_err / 0.75)},
        "`Proportional` on y, under `log=`": {
            "y": (shares := flux * rng.normal(1, 0.2, n)),
            "y_err": lrgs.Proportional(0.2 * abs(shares)),
            "log": "y",
        },
        "A fitted `error_scale`": {"priors": lrgs.Priors(error_scale={"y": pm.LogNormal.dist()})},
        "A relative shared error": {"shared": [lrgs.SharedError("y", 0.05, relative=True)]},
        "Limits on 30% of x": {"x": x.clip(-0.55), "x_upper_limit": x < -0.55},
        "5 shared modes": {"shared": [lrgs.SharedError("y", 0.2, by=np.arange(n) % 5)]},
    }
    return {name: base | change for name, change in changes.items()}


def _seconds_a_sweep(data: dict) -> float:
    idata = lrgs.sample(lrgs.model(**data), 300, 200, 1, random_seed=1, **_QUIET)
    return idata.posterior.attrs["sampling_time"] / idata.sample_stats["sweeps"].mean().item()


def errors() -> Iterator[tuple[str, ...]]:
    yield "Errors", "ESS/s", "Of the plain model's", "Time at n = 20,000 over that at 2,000"
    small, large, plain = _with_errors(2000), _with_errors(20_000), None
    for name, data in _with_errors(200).items():
        rate = rate_of(driven(lrgs.model(**data)))[0]
        plain = plain or rate
        growth = _seconds_a_sweep(large[name]) / _seconds_a_sweep(small[name])
        yield name, f"{rate:,.0f}", f"{rate / plain:.2f}", f"{growth:.1f}"


def _five_variables(n: int) -> tuple[dict, dict]:
    """Simulate clusters with two-sided errors on four of five variables, and the same in dex."""
    rng = np.random.default_rng(3)
    x = rng.normal(0, [0.05, 0.2], (n, 2))
    true = np.hstack([x, rng.normal(x @ [[0.1, 0.6, 2], [1, 0.6, 1.6]], [0.04, 0.04, 0.1])])
    shares = rng.uniform(0.02, 0.08, (n, 5)) * [0, 1, 0.5, 0.6, 0.5]
    values = 10**true * rng.normal(1, shares)
    minus, plus = values * shares * rng.uniform(0.85, 1.15, (2, n, 5))
    logs, errors = lrgs.to_log(values, minus, plus)
    stated, plain = {"log": True}, {}
    for role, own in (("x", np.s_[:, :2]), ("y", np.s_[:, 2:])):
        stated |= {role: values[own], f"{role}_err": lrgs.TwoSided(minus[own], plus[own])}
        plain |= {role: logs[own], f"{role}_err": errors[own]}
    return stated, plain


def sides() -> Iterator[tuple[str, ...]]:
    yield "120 clusters", "ESS/s", "Of that with plain errors in dex"
    stated, plain = (rate_of(driven(lrgs.model(**data)))[0] for data in _five_variables(120))
    yield "`log=` and `TwoSided` on four variables", f"{stated:,.0f}", f"{stated / plain:.2f}"


def _own_parabola(x_true):
    a, b, c = (pm.Normal(name, 0, 10) for name in "abc")
    return pm.Normal.dist(a + b * x_true + c * x_true**2, pm.HalfNormal("width", 2))


def _stepped(model: pm.Model) -> Callable:
    def sample(**options):
        with model:
            return pm.sample(step=lrgs.LRGSGibbs(), **{"chains": 4} | options, **_QUIET)

    sample(draws=5, tune=5, chains=1, compute_convergence_checks=False)
    return sample


def curves() -> Iterator[tuple[str, ...]]:
    yield "Parabola", "Fitted by", "ESS/s", "Over the function's", "ESS", "Divergences"
    for name, sizes in _PARABOLAS.items():
        data = parabola(np.random.default_rng(0), *sizes)[0]
        own = lrgs.model(**data | {"relation": _own_parabola})
        found = {
            "a function, `pm.sample`": rate_of(_stepped(own), (*"abc", "width")),
            "`Polynomial(2)`, `pm.sample`": rate_of(_stepped(lrgs.model(**data))),
            "`Polynomial(2)`, `lrgs.sample`": rate_of(driven(lrgs.model(**data))),
        }
        slowest = next(iter(found.values()))[0]
        for way, (rate, ess, diverged) in found.items():
            yield name, way, f"{rate:.3g}", f"{rate / slowest:,.0f}", f"{ess:,.0f}", str(diverged)
