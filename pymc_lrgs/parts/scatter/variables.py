"""Add the variables of the intrinsic scatter, and of any outliers."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.matrices import LKJ, HalfT, InverseWishartPrior
from pymc_lrgs.graph.distributions.vectors import OutlierOffset, OutlierScale, PyMCPrior
from pymc_lrgs.graph.priors.user import (
    add_distribution,
    fixed_numbers,
    is_distribution,
    read_element_priors,
    split_lkj,
)
from pymc_lrgs.graph.starting import Start
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parameters import PARAMETERS
from pymc_lrgs.parts.scatter.density import correlations_of, scatter_cov_from, scatter_of
from pymc_lrgs.priors import HALF_T_DOF, HALF_T_SCALE, OUTLIER_ODDS, InverseWishart, Priors


def _add_separate_scatter(build: Builder, priors: Priors) -> None:
    """Give the standard deviations and the correlations priors of their own."""
    scales, m = HALF_T_SCALE * build.scaling.y_scale, len(build.scaling.y_scale)
    deviations, eta = split_lkj(priors.scatter, priors.scatter_corr, m)

    def default(index: Array) -> Array:
        return pm.HalfStudentT.dist(nu=HALF_T_DOF, sigma=scales[index])

    deviations = default(...) if deviations is None else deviations
    numbers = fixed_numbers(deviations, [build.labels["response"]], "scatter")
    if (numbers < 0).any():
        raise ValueError(f"priors: scatter is a standard deviation, so it cannot be {numbers}.")
    if is_distribution(deviations):
        scatter = add_distribution(build, deviations, "scatter", ("response",))
    else:
        elements = read_element_priors(build, deviations, "scatter", default)
        scatter = build.derived("scatter", elements.value)
    if (numbers != 0).sum() < 2:
        if priors.scatter_corr is not None and m > 1:
            raise ValueError("priors: scatter_corr has nothing to act on. Leave it out.")
        build.derived("scatter_cov", outer(scatter))
        return
    build.parameter(LKJ, "scatter_corr", np.zeros(m * (m - 1) // 2), eta=eta, conjugate=False)
    build.derived("scatter_cov", scatter_cov_from(build.variables, m))


def add_scatter(build: Builder, start: Start, priors: Priors) -> tuple[str, ...]:
    """Add the scatter's three variables, and name those that the likelihood takes.

    It takes the derived ones, so that ``pm.do`` on any of the three reaches it.
    """
    scaling, prior = build.scaling, priors.scatter
    m = len(scaling.y_scale)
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
        scale = (scale.reshape(m, m) if scale.ndim else scale * np.eye(m)) / outer(scaling.y_scale)
        settings = {"scale": scale, "dof": float(prior.dof)}
        cov = build.parameter(InverseWishartPrior, "scatter_cov", start.scatter_cov, **settings)
    build.derived("scatter", scatter_of(cov, m))
    if m > 1:
        build.derived("scatter_corr", correlations_of(cov, m))
    return build.present("scatter", "scatter_corr")


def add_common_correlations(build: Builder, priors: Priors) -> tuple[str, ...]:
    """Add the correlations of free groups' scatters, and a covariance in which the rest cancels."""
    scale, m = build.scaling.y_scale, len(build.scaling.y_scale)
    parts = {"scatter": pt.constant(scale)}
    if m > 1:
        eta, start = split_lkj(None, priors.scatter_corr, m)[1], np.zeros(m * (m - 1) // 2)
        parts["scatter_corr"] = build.parameter(
            LKJ, "scatter_corr", start, eta=eta, conjugate=False
        )
    build.variables["scatter_cov"] = (
        scatter_cov_from(parts, m) if m > 1 else pt.constant(outer(scale))
    )
    return ("scatter_cov",)


def add_outliers(build: Builder, start: Start, floor: np.ndarray) -> None:
    build.data("outlier_floor", floor, PARAMETERS["outlier_floor"].dims)
    beta = {"family": pm.Beta, "arguments": (1, OUTLIER_ODDS)}
    build.parameter(PyMCPrior, "outlier_fraction", start.outlier_fraction, **beta)
    build.parameter(OutlierScale, "outlier_scale", start.outlier_scale)
    options, parents = {"step": floor / build.scaling.y_scale}, ("outlier_scale", "outlier_floor")
    build.parameter(OutlierOffset, "outlier_offset", 0 * floor, options, parents=parents)


def add_scatter_variables(builder: Builder) -> None:
    pass
