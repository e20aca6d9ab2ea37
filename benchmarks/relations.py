"""What a curve of one's own, a tie, a second noisy covariate and categories cost."""

from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs
from validation.reported import REPORTED
from validation.surveys import parabola, radial_acceleration

from .features import driven, rate_of

_N = 800
_NAMES = (*REPORTED, *"abc", "turn", *(f"{k}::{name}" for k in "ab" for name in REPORTED))


def _own_parabola(x):
    a, b, c = (pm.Normal(name, 0, 10) for name in "abc")
    return a + b * x + c * x**2


def _accelerations() -> tuple[dict, Callable]:
    """Simulate 2,700 points of a radial acceleration relation, in dex."""

    rng = np.random.default_rng(0)
    true, (x_err, y_err) = rng.normal(-10.5, 0.7, 2700), rng.uniform(0.03, 0.1, (2, 2700))
    y = rng.normal(radial_acceleration(true, -9.9), np.hypot(0.08, y_err))
    data = {"x": rng.normal(true, x_err), "y": y, "x_err": x_err, "y_err": y_err}
    return data, lambda x: radial_acceleration(x, pm.Normal("turn", -10, 1))


def _tied(data: dict) -> pm.Model:
    with pm.Model() as model:
        priors = lrgs.Priors(slope=pm.Normal("slope", 0, 5))
        for k, name in enumerate("ab"):
            lrgs.model(**data | {v: data[v][k::2] for v in "xy"}, priors=priors, name=name)
    return model


def _pairs() -> Iterator[tuple[str, pm.Model, str, pm.Model]]:
    """Give each model, and the one that it is set beside."""
    curves = {
        "A parabola, faint scatter": (
            parabola(np.random.default_rng(0), 0.2, 0.3, 0.05)[0],
            _own_parabola,
        ),
        "A parabola, noisy x": (
            parabola(np.random.default_rng(0), 0.5, 0.1, 0.1)[0],
            _own_parabola,
        ),
        "Radial accelerations": _accelerations(),
    }
    for name, (data, function) in curves.items():
        own, built_in = (
            lrgs.model(**data | {"relation": each})
            for each in (lrgs.Curve(function), lrgs.Polynomial(2))
        )
        yield f"{name}, as a `Curve`", own, "`Polynomial(2)`", built_in
    rng = np.random.default_rng(0)
    true, kind = rng.normal(size=(_N, 2)), rng.integers(9, size=_N)
    errors, x = {"x_err": 0.3, "y_err": 0.2}, rng.normal(true, 0.3)
    one = {"x": x[:, 0], "y": rng.normal(true[:, 0], 0.5), **errors}
    yield "A slope tied between two halves", _tied(one), "The line", lrgs.model(**one)
    priors = lrgs.Priors(slope=pm.Laplace.dist(1, 0.1), scatter=pm.HalfNormal.dist(1))
    yield (
        "Priors that are not normal",
        lrgs.model(**one, priors=priors),
        "The line",
        lrgs.model(**one),
    )
    y = rng.normal(true @ [1, -0.5], np.hypot(0.2, 0.4 * np.exp(0.2 * true[:, 0])))
    trend = lrgs.model(x, y, **errors, relation=lrgs.Polynomial(1, scatter_trend=True))
    yield "A scatter trend, two noisy covariates", trend, "The line", lrgs.model(x, y, **errors)
    table = {"x": true[:, 0], "kind": np.array(list("abcdefghi"))[kind], "y": one["y"] + 0.3 * kind}
    mixture, flat = (
        lrgs.model(["x", "kind"], "y", data=table, y_err=0.2, population=each)
        for each in (lrgs.GaussianMixture(), lrgs.Uniform())
    )
    yield "Nine categories, exact x", mixture, "`Uniform()`", flat


def relations() -> Iterator[tuple[str, ...]]:
    yield "Model", "ESS/s", "Beside", "ESS/s", "Ratio"
    for name, model, other_name, other in _pairs():
        rate, against = (rate_of(driven(each), _NAMES) for each in (model, other))
        yield name, f"{rate:,.0f}", other_name, f"{against:,.0f}", f"{rate / against:.2f}"
