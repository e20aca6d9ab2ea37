"""Add a line's intercept and slope, with the priors that the user gave or the defaults."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ...data.dataset import Dataset
from ...data.standardization import Standardization, about_origin, covariate_factor
from ...matrices import outer
from ...parameters import PARAMETERS
from ...priors import NORMAL_WIDTH, Priors
from ..builder import Builder
from ..distributions.vectors import (
    Gaussian,
    Intercept,
)
from ..starting import Start
from .elements import ElementPriors, fixed_numbers, is_own_distribution, read_element_priors
from .user import add_distribution, joint_moments


def _read_joint(
    priors: Priors, entries: dict[str, ElementPriors], p: int, intercept: bool
) -> np.ndarray:
    """Put ``coefficients`` in the entries, as the slope's prior and the intercept's given that.

    Returns the regression of the intercept on the slope; its mean is at zero slope.
    """
    slope, level = entries["slope"], entries["intercept"]
    m = len(level.fixed)
    if priors.coefficients is None:
        return np.zeros((m, m * p))
    moments = joint_moments(priors.coefficients, (m * (p + intercept),), "coefficients")
    if moments is None:
        raise TypeError("priors: coefficients must be pm.MvNormal.dist(mu, cov), of numbers.")
    mean, cov = moments
    a = np.tile([True] * intercept + [False] * p, m)
    slope.normal[:], slope.mean, slope.cov = True, mean[~a], cov[~a][:, ~a]
    regression = np.linalg.solve(slope.cov, cov[~a][:, a]).T
    level.normal[:], level.mean = True, mean[a] - regression @ slope.mean
    level.cov = cov[a][:, a] - regression @ cov[~a][:, a]
    return regression


def _weak_slope_precision(
    root: np.ndarray, scaling: Standardization, anchors: np.ndarray
) -> np.ndarray:
    """Of slopes that are standard normal in whitened covariates, however those were combined.

    ``anchors`` (m,) are the fixed intercepts, and NaN for the others.
    """
    # A line through a fixed point may have to be steep to reach the data.
    x_distance = np.linalg.norm(np.linalg.solve(root.T, scaling.x_center / scaling.x_scale))
    reaches = np.hypot(
        1.0, np.maximum(abs(scaling.y_center - anchors) / scaling.y_scale, x_distance)
    )
    roots = [root if np.isnan(reach) else about_origin(root, scaling) / reach for reach in reaches]
    return block_diag(*(each.T @ each for each in roots))


def _settings(
    build: Builder, name: str, entries: ElementPriors, weak: np.ndarray
) -> dict[str, Any]:
    """Of a ``Gaussian``. ``weak`` is the precision of the default prior."""
    center, scale = (np.ravel(part) for part in PARAMETERS[name].center_and_scale(build.scaling))
    normal, precision = entries.normal, weak * outer(entries.default)
    precision[np.ix_(normal, normal)] = np.linalg.inv(
        (entries.cov / outer(scale))[normal][:, normal]
    )
    if entries.fixed.any():
        build.variables[f"{name}_fixed"] = entries.value
    if entries.hierarchical.any():
        for part, steering in zip(("mean", "sd"), entries.steering, strict=True):
            build.variables[f"{name}_prior_{part}"] = steering
    return {
        "mean": normal * (entries.mean - center) / scale,
        "precision": precision,
        "fixed": entries.fixed,
        "hierarchical": entries.hierarchical,
        "parents": build.present(f"{name}_fixed", f"{name}_prior_mean", f"{name}_prior_sd"),
    }


def _add_slope(
    build: Builder,
    dataset: Dataset,
    start: Start,
    priors: Priors,
    entries: ElementPriors,
    step: np.ndarray,
) -> None:
    scaling, root = build.scaling, covariate_factor(dataset, build.scaling)
    # A stated scale makes the prior independent of the data.
    assumed = root if priors.x_scale is None else np.eye(dataset.p)
    weak = _weak(priors) * _weak_slope_precision(assumed, scaling, start.anchors)
    shaping: dict[str, Any] = {"step": step[:, None]}
    if entries.fixed.any():
        shaping.update(free=~entries.fixed.reshape(start.slope.shape), fixed="slope_fixed")
    elif dataset.p > 1:
        free_intercept = np.isnan(start.anchors).any()
        shaping["mixing"] = np.linalg.inv(root if free_intercept else about_origin(root, scaling)).T
    settings = _settings(build, "slope", entries, weak)
    build.parameter(Gaussian, "slope", start.slope, shaping, **settings)


def _add_intercept(
    build: Builder,
    start: Start,
    priors: Priors,
    entries: ElementPriors,
    regression: np.ndarray,
    step: np.ndarray,
) -> None:
    scaling, m, shaping = build.scaling, len(step), dict[str, Any](step=step)
    pivot = scaling.x_center * (not entries.fixed.any())
    if entries.fixed.any():
        shaping.update(free=~entries.fixed, fixed="intercept_fixed")
    # A stated prior is on the height at zero, and the default on that at the centre.
    applies_at = entries.default[:, None] * scaling.x_center
    coupling = (
        regression + block_diag(*(pivot - applies_at)[:, None])
    ) * scaling.slope_scale.ravel()
    settings = _settings(build, "intercept", entries, _weak(priors) * np.eye(m))
    settings["parents"] += build.present("slope")
    build.parameter(
        Intercept,
        "intercept",
        start.height + start.slope @ (pivot - scaling.x_center),
        shaping,
        coupling=coupling / scaling.y_scale[:, None],
        slope_scale=scaling.slope_scale,
        **settings,
    )


def _weak(priors: Priors) -> float:
    return NORMAL_WIDTH**-2 if priors._preset == "default" else 0.0


def fixed_coefficients(dataset: Dataset, priors: Priors, intercept: bool) -> np.ndarray:
    """(m, 1 + p): each response's intercept and slopes where a number fixes them, else NaN."""
    if priors.intercept is not None and not intercept:
        raise ValueError("priors: there is a prior on the intercept, but intercept=False.")
    if priors.slope is not None and not dataset.p:
        raise ValueError("priors: there is a prior on the slope, but x is None.")
    level = fixed_numbers(priors.intercept if intercept else 0, [dataset.responses], "intercept")
    slope = fixed_numbers(priors.slope, [dataset.responses, dataset.covariates], "slope")
    return np.column_stack([level, slope])


def add_coefficients(
    build: Builder,
    dataset: Dataset,
    start: Start,
    priors: Priors,
    intercept: bool,
    step: np.ndarray,
) -> None:
    """``step`` (m,) is how far, in standard units, NUTS may jitter the line as it starts."""
    shapes = {"slope": (dataset.m, dataset.p), "intercept": (dataset.m,)}
    given = {name: getattr(priors, name) for name in shapes}
    own = {name for name in shapes if is_own_distribution(given[name], shapes[name], name)}
    entries = {
        name: read_element_priors(build, None if name in own else given[name], name)
        for name in shapes
    }
    regression = _read_joint(priors, entries, dataset.p, intercept)
    for name in ["slope"] * (dataset.p > 0) + ["intercept"] * intercept:
        if name in own:
            add_distribution(build, given[name], name, PARAMETERS[name].dims)
        elif entries[name].fixed.all():
            build.derived(name, entries[name].value)
        elif name == "slope":
            _add_slope(build, dataset, start, priors, entries[name], step)
        else:
            _add_intercept(build, start, priors, entries[name], regression, step)
