"""Add the linear relation's variables: coefficients, scatter and outliers."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from scipy.linalg import block_diag

from ..data.sample import Sample
from ..data.units import Units, about_origin, covariate_root
from ..matrices import outer
from ..parameters import PARAMETERS, Form
from ..priors import HALF_T_DOF, HALF_T_SCALE, NORMAL_WIDTH, InverseWishart, Priors
from . import transforms
from .algebra import correlations_of, scatter_cov_from, scatter_of
from .entries import Entries, fixed_numbers, is_own_distribution, read_entries
from .matrix_laws import LKJ, FixedInverseWishart, HalfT
from .starting import Start
from .term import law_of
from .user_priors import add_distribution, is_distribution, joint_moments, split_lkj
from .variables import Builder
from .vector_laws import Gaussian, Intercept, OutlierFraction, OutlierOffset, OutlierScale


def _read_joint(priors: Priors, entries: dict[str, Entries], p: int, intercept: bool) -> np.ndarray:
    """Put ``coefficients`` in the entries, as the slope's prior and the intercept's given that.

    Returns the regression of the intercept on the slope; its mean is at zero slope.
    """
    slope, level = entries["slope"], entries["intercept"]
    m = len(level.held)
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


def _weak_slope_precision(root: np.ndarray, units: Units, anchors: np.ndarray) -> np.ndarray:
    """Of slopes that are standard normal in whitened covariates, however those were combined.

    ``anchors`` (m,) are the fixed intercepts, and NaN for the others.
    """
    # A line through a fixed point may have to be steep to reach the data.
    x_distance = np.linalg.norm(np.linalg.solve(root.T, units.x_center / units.x_scale))
    reaches = np.hypot(1.0, np.maximum(abs(units.y_center - anchors) / units.y_scale, x_distance))
    roots = [root if np.isnan(reach) else about_origin(root, units) / reach for reach in reaches]
    return block_diag(*(each.T @ each for each in roots))


def _settings(build: Builder, name: str, entries: Entries, weak: np.ndarray) -> dict[str, Any]:
    """Of a ``Gaussian``. ``weak`` is the precision of the default prior."""
    center, scale = (np.ravel(part) for part in PARAMETERS[name].frame(build.units))
    normal, precision = entries.normal, weak * outer(entries.default)
    precision[np.ix_(normal, normal)] = np.linalg.inv(
        (entries.cov / outer(scale))[normal][:, normal]
    )
    if entries.held.any():
        build.variables[f"{name}_held"] = entries.value
    if entries.steered.any():
        for part, steering in zip(("mean", "sd"), entries.steering, strict=True):
            build.variables[f"{name}_prior_{part}"] = steering
    return {
        "mean": normal * (entries.mean - center) / scale,
        "precision": precision,
        "held": entries.held,
        "steered": entries.steered,
        "parents": build.present(f"{name}_held", f"{name}_prior_mean", f"{name}_prior_sd"),
    }


def _add_slope(
    build: Builder, sample: Sample, start: Start, priors: Priors, entries: Entries, step: np.ndarray
) -> None:
    units, root = build.units, covariate_root(sample, build.units)
    # A stated scale makes the prior independent of the data.
    assumed = root if priors.x_scale is None else np.eye(sample.p)
    weak = _weak(priors) * _weak_slope_precision(assumed, units, start.anchors)
    shaping: dict[str, Any] = {"step": step[:, None]}
    if entries.held.any():
        shaping.update(free=~entries.held.reshape(start.slope.shape), held="slope_held")
    elif sample.p > 1:
        free_intercept = np.isnan(start.anchors).any()
        shaping["mixing"] = np.linalg.inv(root if free_intercept else about_origin(root, units)).T
    settings = _settings(build, "slope", entries, weak)
    build.parameter(Gaussian, "slope", start.slope, shaping, **settings)


def _add_intercept(
    build: Builder,
    start: Start,
    priors: Priors,
    entries: Entries,
    regression: np.ndarray,
    step: np.ndarray,
) -> None:
    units, m, shaping = build.units, len(step), dict[str, Any](step=step)
    pivot = units.x_center * (not entries.held.any())
    if entries.held.any():
        shaping.update(free=~entries.held, held="intercept_held")
    # A stated prior is on the height at zero, and the default on that at the centre.
    applies_at = entries.default[:, None] * units.x_center
    coupling = (regression + block_diag(*(pivot - applies_at)[:, None])) * units.slope_scale.ravel()
    settings = _settings(build, "intercept", entries, _weak(priors) * np.eye(m))
    settings["parents"] += build.present("slope")
    build.parameter(
        Intercept,
        "intercept",
        start.height + start.slope @ (pivot - units.x_center),
        shaping,
        coupling=coupling / units.y_scale[:, None],
        slope_scale=units.slope_scale,
        **settings,
    )


def _weak(priors: Priors) -> float:
    return NORMAL_WIDTH**-2 if priors._preset == "default" else 0.0


def fixed_coefficients(sample: Sample, priors: Priors, intercept: bool) -> np.ndarray:
    """(m, 1 + p): each response's intercept and slopes where a number fixes them, else NaN."""
    if priors.intercept is not None and not intercept:
        raise ValueError("priors: there is a prior on the intercept, but intercept=False.")
    if priors.slope is not None and not sample.p:
        raise ValueError("priors: there is a prior on the slope, but x is None.")
    level = fixed_numbers(priors.intercept if intercept else 0, [sample.responses], "intercept")
    slope = fixed_numbers(priors.slope, [sample.responses, sample.covariates], "slope")
    return np.column_stack([level, slope])


def add_coefficients(
    build: Builder, sample: Sample, start: Start, priors: Priors, intercept: bool, step: np.ndarray
) -> None:
    """``step`` (m,) is how far, in standard units, NUTS may jitter the line as it starts."""
    shapes = {"slope": (sample.m, sample.p), "intercept": (sample.m,)}
    given = {name: getattr(priors, name) for name in shapes}
    own = {name for name in shapes if is_own_distribution(given[name], shapes[name], name)}
    entries = {
        name: read_entries(build, None if name in own else given[name], name) for name in shapes
    }
    regression = _read_joint(priors, entries, sample.p, intercept)
    for name in ["slope"] * (sample.p > 0) + ["intercept"] * intercept:
        if name in own:
            add_distribution(build, given[name], name, PARAMETERS[name].dims)
        elif entries[name].held.all():
            build.derived(name, entries[name].value)
        elif name == "slope":
            _add_slope(build, sample, start, priors, entries[name], step)
        else:
            _add_intercept(build, start, priors, entries[name], regression, step)


def _add_separate_scatter(build: Builder, priors: Priors) -> None:
    scales, m = HALF_T_SCALE * build.units.y_scale, len(build.units.y_scale)
    deviations, eta = split_lkj(priors.scatter, priors.scatter_corr, m)
    if deviations is None:
        deviations = pm.HalfStudentT.dist(nu=HALF_T_DOF, sigma=scales)
    numbers = fixed_numbers(deviations, [build.labels["response"]], "scatter")
    if (numbers < 0).any():
        raise ValueError(f"priors: scatter is a standard deviation, so it cannot be {numbers}.")
    if is_distribution(deviations):
        scatter = add_distribution(build, deviations, "scatter", ("response",))
    else:

        def default(index: tuple[int]) -> Any:
            return pm.HalfStudentT.dist(nu=HALF_T_DOF, sigma=scales[index])

        scatter = build.derived(
            "scatter", read_entries(build, deviations, "scatter", default).value
        )
    if (numbers != 0).sum() < 2:
        if priors.scatter_corr is not None and m > 1:
            raise ValueError("priors: scatter_corr has nothing to act on. Leave it out.")
        build.derived("scatter_cov", outer(scatter))
        return
    start, transform = np.zeros(m * (m - 1) // 2), transforms.Correlations(m)
    build.term(LKJ(name="scatter_corr", dims=("pair",), start=start, transform=transform, eta=eta))
    build.derived("scatter_cov", scatter_cov_from(build.variables, m))


def add_scatter(build: Builder, start: Start, priors: Priors) -> tuple[str, ...]:
    """Returns the variables that the likelihood takes.

    They are the derived ones, so that ``pm.do`` on any of the three reaches the likelihood.
    """
    units, prior = build.units, priors.scatter
    m = len(units.y_scale)
    if priors.scatter_corr is not None or not isinstance(prior, InverseWishart | None):
        _add_separate_scatter(build, priors)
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
    build.derived("scatter", scatter_of(cov, m))
    if m > 1:
        build.derived("scatter_corr", correlations_of(cov, m))
    return build.present("scatter", "scatter_corr")


def add_outliers(build: Builder, start: Start, floor: np.ndarray) -> None:
    build.data("outlier_floor", floor, PARAMETERS["outlier_floor"].dims)
    build.parameter(OutlierFraction, "outlier_fraction", start.outlier_fraction)
    build.parameter(OutlierScale, "outlier_scale", start.outlier_scale)
    shaping, parents = {"step": floor / build.units.y_scale}, ("outlier_scale", "outlier_floor")
    build.parameter(OutlierOffset, "outlier_offset", 0 * floor, shaping, parents=parents)


def check_enough_points(build: Builder, sample: Sample) -> None:
    """An improper prior needs enough detections to make the posterior proper."""
    laws = {
        name: law for name, v in build.variables.items() if (law := law_of(v)) and not law.proper
    }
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
