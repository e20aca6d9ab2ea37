"""Add the linear relation's variables: coefficients, scatter and outliers."""

import warnings
from typing import Any

import numpy as np
import pymc as pm

from ..data.sample import Sample
from ..data.units import Units, about_origin, covariate_root
from ..parameters import PARAMETERS, Form
from ..priors import (
    HALF_T_DOF,
    HALF_T_SCALE,
    NORMAL_WIDTH,
    InverseWishart,
    Priors,
)
from . import transforms
from .algebra import correlations_of, outer, scatter_cov_from, scatter_of
from .matrix_laws import LKJ, FixedInverseWishart, HalfT
from .starting import Start
from .term import Builder, law_of
from .user_priors import add_distribution, normal_moments, split_lkj
from .vector_laws import Gaussian, Intercept, OutlierFraction, OutlierOffset, OutlierScale


def _normal_priors(priors: Priors, m: int, p: int, intercept: bool) -> tuple[Any, Any, np.ndarray]:
    """Moments of the slope and of the intercept given it, where the user made them normal.

    The last result is the regression of the intercept on the slope; its mean is at zero slope.
    """
    regression = np.zeros((m, m * p))
    if priors.coefficients is None:
        slope = normal_moments(priors.slope, (m, p), "slope")
        return slope, normal_moments(priors.intercept, (m,), "intercept"), regression
    moments = normal_moments(priors.coefficients, (m * (p + intercept),), "coefficients")
    if moments is None:
        raise TypeError("priors: coefficients must be pm.MvNormal.dist(mu=..., cov=...).")
    mean, cov = moments
    a = np.tile([True] * intercept + [False] * p, m)
    slope = mean[~a], cov[~a][:, ~a]
    if not intercept:
        return slope, None, regression
    regression = np.linalg.solve(slope[1], cov[~a][:, a]).T
    given = mean[a] - regression @ slope[0], cov[a][:, a] - regression @ cov[~a][:, a]
    return slope, given, regression


def _weak_slope_precision(root: np.ndarray, units: Units, intercept: bool) -> np.ndarray:
    """Of slopes that are standard normal in whitened covariates, however those were combined."""
    if intercept:
        return np.kron(np.eye(len(units.y_scale)), root.T @ root)
    # A line through the origin may have to be steep to reach the data.
    x_distance = np.linalg.norm(np.linalg.solve(root.T, units.x_center / units.x_scale))
    reach = np.hypot(1.0, np.maximum(abs(units.y_center / units.y_scale), x_distance))
    root = about_origin(root, units)
    return np.kron(np.diag(reach**-2), root.T @ root)


def add_coefficients(
    build: Builder,
    sample: Sample,
    units: Units,
    start: Start,
    priors: Priors,
    intercept: bool,
    step: np.ndarray,
) -> None:
    """``step`` (m,) is how far, in standard units, NUTS may jitter the line as it starts."""
    m, p, scale = sample.m, sample.p, units.slope_scale.ravel()
    if priors.intercept is not None and not intercept:
        raise ValueError("priors: there is a prior on the intercept, but intercept=False.")
    if priors.slope is not None and not p:
        raise ValueError("priors: there is a prior on the slope, but x is None.")
    slope_moments, intercept_moments, regression = _normal_priors(priors, m, p, intercept)
    weak = NORMAL_WIDTH**-2 if priors._preset == "default" else 0.0

    if priors.slope is not None and slope_moments is None:
        add_distribution(build, priors.slope, "slope", PARAMETERS["slope"].dims)
    elif p:
        root = covariate_root(sample, units)
        # A stated scale makes the prior independent of the data.
        assumed = root if priors.x_scale is None else np.eye(p)
        mean, precision = np.zeros(m * p), weak * _weak_slope_precision(assumed, units, intercept)
        mixing = (
            np.linalg.inv(root if intercept else about_origin(root, units)).T if p > 1 else None
        )
        if slope_moments is not None:
            mean, precision = (
                slope_moments[0] / scale,
                np.linalg.inv(slope_moments[1] / outer(scale)),
            )
        shaping = {"step": step[:, None], "mixing": mixing}
        build.parameter(Gaussian, "slope", start.slope, shaping, mean=mean, precision=precision)

    if priors.intercept is not None and intercept_moments is None:
        add_distribution(build, priors.intercept, "intercept", PARAMETERS["intercept"].dims)
    elif intercept:
        mean, precision, coupling = np.zeros(m), weak * np.eye(m), np.zeros((m, m * p))
        if intercept_moments is not None:
            mean = (intercept_moments[0] - units.y_center) / units.y_scale
            precision = np.linalg.inv(intercept_moments[1] / outer(units.y_scale))
            coupling = (regression + np.kron(np.eye(m), units.x_center)) * scale
        build.parameter(
            Intercept,
            "intercept",
            start.height,
            {"step": step},
            parents=build.present("slope"),
            mean=mean,
            precision=precision,
            coupling=coupling / units.y_scale[:, None],
            slope_scale=units.slope_scale,
        )


def _add_separate_scatter(build: Builder, units: Units, priors: Priors) -> None:
    m = len(units.y_scale)
    deviations, eta = split_lkj(priors.scatter, priors.scatter_corr, m)
    if deviations is None:
        deviations = pm.HalfStudentT.dist(nu=HALF_T_DOF, sigma=HALF_T_SCALE * units.y_scale)
    add_distribution(build, deviations, "scatter", ("response",))
    if m > 1:
        start, transform = np.zeros(m * (m - 1) // 2), transforms.Correlations(m)
        build.term(
            LKJ(name="scatter_corr", dims=("pair",), start=start, transform=transform, eta=eta)
        )
    cov = scatter_cov_from(build.model.named_vars, m)
    pm.Deterministic("scatter_cov", cov, dims=PARAMETERS["scatter_cov"].dims)


def add_scatter(build: Builder, units: Units, start: Start, priors: Priors) -> tuple[str, ...]:
    """Returns the variables that the likelihood takes.

    They are the derived ones, so that ``pm.do`` on any of the three reaches the likelihood.
    """
    m, prior = len(units.y_scale), priors.scatter
    if priors.scatter_corr is not None or not isinstance(prior, InverseWishart | None):
        _add_separate_scatter(build, units, priors)
        return ("scatter_cov",)
    if prior is None and priors._preset != "default":
        prior = InverseWishart(0.0, -1.0 if priors._preset == "lrgs" else -(m + 1.0))
        if m > 1 and priors._preset == "lrgs":
            warnings.warn(
                "With two or more responses and measurement errors, the scatter prior of "
                "Priors.lrgs() makes the posterior improper, and the chain may collapse. Use "
                "Priors(), or Priors.lrgs(scatter=InverseWishart(scale, dof)).",
                stacklevel=3,
            )
    if prior is None:
        cov = build.parameter(HalfT, "scatter_cov", start.scatter_cov, half_t_scale=HALF_T_SCALE)
    else:
        scale = np.asarray(prior.scale)
        if scale.ndim and scale.size != m * m:
            raise ValueError(
                f"priors: the scatter's scale has shape {scale.shape}, not ({m}, {m})."
            )
        scale = (scale.reshape(m, m) if scale.ndim else scale * np.eye(m)) / outer(units.y_scale)
        cov = build.parameter(
            FixedInverseWishart, "scatter_cov", start.scatter_cov, scale=scale, dof=float(prior.dof)
        )
    pm.Deterministic("scatter", scatter_of(cov, m), dims="response")
    if m > 1:
        pm.Deterministic("scatter_corr", correlations_of(cov, m), dims="pair")
    return build.present("scatter", "scatter_corr")


def add_outliers(build: Builder, start: Start, floor: np.ndarray, spread: np.ndarray) -> None:
    """``spread`` (m,) is about the width of the core, in standard units."""
    build.data("outlier_floor", floor, PARAMETERS["outlier_floor"].dims)
    build.parameter(OutlierFraction, "outlier_fraction", start.outlier_fraction)
    build.parameter(OutlierScale, "outlier_scale", start.outlier_scale)
    build.parameter(
        OutlierOffset,
        "outlier_offset",
        0 * spread,
        {"step": spread},
        parents=("outlier_scale",),
        spread=spread,
    )


def check_enough_points(model: pm.Model, sample: Sample) -> None:
    """An improper prior needs enough detections to make the posterior proper."""
    laws = {rv.name: law for rv in model.free_RVs if (law := law_of(rv)) and not law.proper}
    flat = ("intercept" in laws) + sample.p * ("slope" in laws)
    needed = flat
    if "scatter_cov" in laws:
        needed = max(needed, int(np.floor(flat + sample.m - 1 - laws["scatter_cov"].dof)) + 1)
    needs = [needed] * sample.m
    improper_covs = [law for name, law in laws.items() if PARAMETERS[name].form is Form.X_COV]
    for_x = max((law.detections_needed for law in improper_covs), default=0) * (sample.p + 1)
    counts = sample.detected.sum(axis=0)
    for j, least in enumerate([for_x] * sample.p + needs):
        if counts[j] < least:
            raise ValueError(
                f"priors: {counts[j]} detections of {sample.names[j]!r} are too few points for "
                f"these improper priors, which need {least}. Use the default Priors()."
            )
