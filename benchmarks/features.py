"""What each kind of error costs."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs
from pymc_lrgs.diagnostics import bulk_ess, scalar_series
from validation.reported import REPORTED

from .problems import one_peak
from .race import ENOUGH_SECONDS, SEEDS

_QUIET = {"cores": 1, "progressbar": False}


def rate_of(sample: Callable, names: tuple[str, ...] = REPORTED) -> float:
    """The median ESS/s, of whichever variable that is not fixed has the least."""
    rates, spent = [], 0.0
    for seed in SEEDS:
        if spent < ENOUGH_SECONDS:
            began = time.perf_counter()
            idata = sample(random_seed=seed)
            spent += (seconds := time.perf_counter() - began)
            series = scalar_series(idata.posterior, [n for n in names if n in idata.posterior])
            rates.append(min(bulk_ess(one) for one in series.values() if np.ptp(one)) / seconds)
    return float(np.median(rates))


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
        "Two sequences, with `scatter=GaussianMixture(2)`": {
            "y": y + 4.0 * (np.arange(n) % 3 == 0),
            "scatter": lrgs.GaussianMixture(2),
        },
        "5 shared modes": {"shared": [lrgs.SharedError("y", 0.2, by=np.arange(n) % 5)]},
    }
    for zeros, exposure in (("18%", 2.0), ("67%", 0.37)):
        changes[f"`Counts` on y, with {zeros} zeros"] = {
            "y": np.random.default_rng(2).poisson(exposure * flux),
            "y_err": lrgs.Counts(exposure),
            "log": "y",
        }
    return {name: base | change for name, change in changes.items()}


def _seconds_a_sweep(data: dict) -> float:
    idata = lrgs.sample(lrgs.model(**data), 300, 200, 1, random_seed=1, **_QUIET)
    return idata.posterior.attrs["sampling_time"] / idata.sample_stats["sweeps"].mean().item()


def errors() -> Iterator[tuple[str, ...]]:
    yield "Errors", "ESS/s", "Of the plain model's", "Time at n = 20,000 over that at 2,000"
    small, large, plain = _with_errors(2000), _with_errors(20_000), None
    for name, data in _with_errors(200).items():
        rate = rate_of(driven(lrgs.model(**data)))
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
    stated, plain = (rate_of(driven(lrgs.model(**data))) for data in _five_variables(120))
    yield "`log=` and `TwoSided` on four variables", f"{stated:,.0f}", f"{stated / plain:.2f}"
