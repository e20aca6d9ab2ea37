"""Add the variables of a ``Polynomial``, a ``BrokenLine`` or a ``Curve``."""

import logging
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from ...data.dataset import Dataset
from ...data.reader import refuse_rows
from ...data.standardization import Standardization, choose_standardization
from ...likelihood.pilot.robust import Mode, find_modes
from ...likelihood.relations.curve import CurveForm
from ...likelihood.relations.nodes import choose_resolution, uncertain_covariates
from ...priors import NORMAL_WIDTH, TREND_WIDTH, Priors
from ...relations import BrokenLine, Curve, Curved, Polynomial
from ..builder import Builder
from ..distributions.vectors import Anywhere, Gaussian
from ..populations.base import refuse_combination
from ..starting import Start
from .function import UserCurve

_log = logging.getLogger("pymc.lrgs")
# Beyond the break lie at least this share of the points, and this many.
_BREAK_SHARE, _BREAK_POINTS = 0.05, 3


def check_curve(dataset: Dataset, priors: Priors) -> None:
    p, uncertain, cut = dataset.p, uncertain_covariates(dataset), dataset.cut
    for name in ("intercept", "slope", "coefficients"):
        remedy = "Write the curve with Curve(function), and give its parameters their priors."
        refuse_combination(
            getattr(priors, name) is not None, "a curve", f"Priors({name}=...)", remedy
        )
    others = dataset.cov[:, :p] * (1 - np.eye(p, p + dataset.m))
    problem = "a limit on a covariate whose error is correlated is not supported, and occurs"
    refuse_rows(
        (dataset.limits[:, :p, None] * others) != 0, "relation", problem, "Make its correlations 0."
    )
    if len(uncertain) > 1:
        names = [dataset.covariates[j] for j in uncertain]
        remedy = f"Give errors, gaps and limits to only one of {names}."
        refuse_combination(cut, "selection", "a curve in several uncertain covariates", remedy)
        _log.info(
            f"Only one uncertain covariate can be integrated out, so the true values of {names} "
            "are variables of the model. Sampling is slower."
        )
    elif cut and (loose := set(range(p)) - {*uncertain, *cut.given}):
        names = [dataset.covariates[j] for j in loose]
        remedy = "Leave given out of Threshold. A cut on an exact covariate needs no selection=."
        refuse_combination(True, "a curve", f"a selection that is not given {names}", remedy)


def _powers(dataset: Dataset, degree: int) -> tuple[tuple[int, int], ...]:
    counts = [len(np.unique(x[~np.isnan(x)])) for x in dataset.values[:, : dataset.p].T]
    return tuple((j, k) for k in range(1, degree + 1) for j in range(dataset.p) if k < counts[j])


def curve_modes(dataset: Dataset, relation: Curved) -> list[Mode]:
    """The best robust polynomial, for its core."""
    powers = _powers(dataset, relation.degree if isinstance(relation, Polynomial) else 3)
    form = CurveForm(choose_standardization(dataset, Priors()), powers, None, False, None)
    terms = form.terms(dataset.values[:, : dataset.p])
    alone, k = dataset.responses_alone(), len(powers)
    wide = Dataset(
        np.column_stack([*terms, alone.values]),
        np.pad(alone.cov, ((0, 0), (k, 0), (k, 0))),
        np.pad(alone.limits, ((0, 0), (k, 0))),
        tuple(map(str, powers)),
        dataset.responses,
    )
    return find_modes(wide, intercept=True)[:1]


def choose_form(
    dataset: Dataset, core: Dataset, scaling: Standardization, relation: Curved
) -> CurveForm:
    breaks, trend = None, bool(relation.scatter_trend)
    degree = relation.degree if isinstance(relation, Polynomial) else 0
    if isinstance(relation, BrokenLine):
        degree = 1
        x = core.values[core.detected[:, 0], 0]
        share = min(max(_BREAK_SHARE, _BREAK_POINTS / len(x)), 0.4)
        breaks = float(np.quantile(x, share)), float(np.quantile(x, 1 - share))
        if 0 not in dataset.numeric or len(np.unique(x)) < 4 or breaks[0] == breaks[1]:
            raise ValueError(
                f"relation: BrokenLine breaks in the first covariate, and {dataset.covariates[0]!r} "
                "has too few values for that. Put another first."
            )
    explicit = len(uncertain_covariates(dataset)) > 1
    resolution = None if explicit else choose_resolution(dataset, scaling, trend, relation.refine)
    return CurveForm(scaling, _powers(dataset, degree), breaks, trend, resolution)


def _least_squares(
    form: CurveForm, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Of one response in standard units: coefficients, best break, and residual variance."""
    found = []
    for place in np.linspace(*form.breaks, 23)[1:-1] if form.breaks else [0.0]:
        above = [np.maximum(x[:, 0] - place, 0) / form.scaling.x_scale[0]] * bool(form.breaks)
        design = np.column_stack([np.ones(len(x)), *form.terms(x), *above])
        coefficients = np.linalg.lstsq(design, y, rcond=1e-8)[0]
        found.append((coefficients, place, np.mean((y - design @ coefficients) ** 2)))
    return min(found, key=lambda each: each[2])


def _add_coefficients(
    build: Builder, form: CurveForm, core: Dataset, start: Start, priors: Priors
) -> Start:
    """Returns the start, with the scatter about this curve."""
    scaling, m = build.scaling, core.m
    x = np.where(core.missing[:, : core.p], scaling.x_center, core.values[:, : core.p])
    y = ((core.values - scaling.center) / scaling.scale)[:, core.p :]
    fits = [_least_squares(form, x[~np.isnan(own)], own[~np.isnan(own)]) for own in y.T]
    coefficients, breaks, variance = map(np.array, zip(*fits, strict=True))
    design = np.column_stack([np.ones(len(x)), *form.terms(x)]) / np.sqrt(len(x))
    if len(x) < design.shape[1] or np.linalg.cond(design) > 1e7:
        raise ValueError(
            "relation: the covariates cannot tell so many terms apart. Lower the degree."
        )
    # Under the default prior, the curve's root mean square over the points is about NORMAL_WIDTH.
    root = np.eye(coefficients.shape[1])
    root[: design.shape[1], : design.shape[1]] = np.linalg.qr(design, mode="r")
    assumed = root if priors.x_scale is None else np.eye(len(root))
    precision = (priors._preset == "default") * assumed.T @ assumed / NORMAL_WIDTH**2
    build.dimension("term", form.term_names(core.covariates))
    build.dimension("term_bis", build.labels["term"])
    build.record("prior_curve_precision", precision, ("term", "term_bis"))
    shaping = {"step": np.sqrt(variance.clip(1e-6))[:, None], "mixing": np.linalg.inv(root).T}
    settings = {"mean": np.zeros(coefficients.size), "precision": np.kron(np.eye(m), precision)}
    build.parameter(Gaussian, "curve_coefficients", coefficients, shaping, **settings)
    if form.breaks:
        ends = (np.array(form.breaks) - scaling.x_center[0]) / scaling.x_scale[0]
        build.parameter(Anywhere, "break_point", breaks, {"ends": ends})
    for name, value in form.named(build.variables, np.zeros(core.p), pt).items():
        build.derived(name, value)
    return replace(start, scatter_cov=np.diag((variance + 1e-12) * scaling.y_scale**2))


def add_curve(
    build: Builder, form: CurveForm, relation: Curved, core: Dataset, start: Start, priors: Priors
) -> tuple[CurveForm, Start]:
    if isinstance(relation, Curve):
        form = replace(form, function=UserCurve(build, relation.function, core.m))
    else:
        start = _add_coefficients(build, form, core, start, priors)
    if form.trend:
        size = core.m * core.p
        settings = {"mean": np.zeros(size), "precision": np.eye(size) / TREND_WIDTH**2}
        build.parameter(
            Gaussian, "scatter_trend", np.zeros((core.m, core.p)), {"step": 0.2}, **settings
        )
    return form, start
