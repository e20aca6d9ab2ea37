"""Add the variables of the intrinsic scatter of the m responses about the relation.

Three variables state it:

    scatter_cov = diag(scatter) R diag(scatter),

where ``scatter`` has the standard deviations, and ``scatter_corr`` has the correlations R above
the diagonal. They describe the whole of a mixture, but with outliers only the core. There are two
cases:

1. The user gave no prior, or only an `InverseWishart`. Then ``scatter_cov`` is the random
   variable, with a conjugate prior, and the other two are derived from it.
2. Otherwise ``scatter`` and ``scatter_corr`` have the priors, and ``scatter_cov`` is derived. The
   defaults are then half-t standard deviations and a uniform R.

A *preset* is the family of priors that the user chose: the default, or that of LRGS or of linmix.
In case 1 the default is `HalfT`, the prior of Huang and Wand (2013). It makes each correlation
uniform, and each standard deviation half-t with the scale HALF_T_SCALE in standard units.

``builder.parameter(prior, name, start, ...)`` adds a random variable, and ``builder.derived`` adds
a function of other variables.
"""

from typing import Any

import numpy as np
import pymc as pm

from pymc_lrgs.graph.builder import Builder, Stage
from pymc_lrgs.graph.distributions.matrices import LKJ, HalfT, InverseWishartPrior
from pymc_lrgs.graph.priors.elements import fixed_numbers, read_element_priors
from pymc_lrgs.graph.priors.pymc_distributions import add_distribution, is_distribution, split_lkj
from pymc_lrgs.inputs.messages import warn
from pymc_lrgs.likelihood.correlations import correlations_of
from pymc_lrgs.likelihood.scatter import scatter_cov_from, scatter_of
from pymc_lrgs.matrices import Array, outer
from pymc_lrgs.parts.scatter.mixture_variables import NO_SCATTER_TO_MIX, add_mixture_variables
from pymc_lrgs.parts.scatter.outlier_variables import add_outlier_variables
from pymc_lrgs.priors import HALF_T_DOF, HALF_T_SCALE, InverseWishart, Priors


def add_scatter_variables(builder: Builder) -> None:
    builder.at(Stage.SCATTER, _add_scatter)
    if builder.spec.scatter.outliers:
        add_outlier_variables(builder)
    if builder.spec.scatter.is_mixture:
        add_mixture_variables(builder)


def _add_scatter(builder: Builder) -> tuple[str, ...]:
    """Add the three variables, and name the ones that the likelihood takes.

    It takes the derived ones, so that ``pm.do`` on any of the three reaches it.
    """
    if "scatter" in builder.replaced:  # another part supplies the scatter
        return ()
    priors = builder.spec.priors
    if priors.scatter_corr is None and isinstance(priors.scatter, InverseWishart | None):
        _add_free_covariance(builder)
        return builder.present("scatter", "scatter_corr")
    _add_free_deviations(builder)
    return ("scatter_cov",)


def _add_free_covariance(builder: Builder) -> None:
    """Give the covariance a conjugate prior, and derive the other two variables from it."""
    m = builder.spec.table.m
    start = builder.start.scatter_cov
    prior = _inverse_wishart(builder.spec.priors, m)
    if prior is None:
        cov = builder.parameter(HalfT, "scatter_cov", start, half_t_scale=HALF_T_SCALE)
    else:
        # The prior takes its scale in standard units.
        scale = _scale_matrix(prior.scale, m) / outer(builder.scaling.y_scale)
        cov = builder.parameter(
            InverseWishartPrior, "scatter_cov", start, scale=scale, dof=float(prior.dof)
        )
    builder.derived("scatter", scatter_of(cov, m))
    if m > 1:
        builder.derived("scatter_corr", correlations_of(cov, m))


def _inverse_wishart(priors: Priors, m: int) -> InverseWishart | None:
    """Give the user's or the preset's prior on the covariance, or None for the default half-t.

    At a scale of zero, the density is |scatter_cov|^(-(dof + m + 1) / 2). So linmix's flat prior
    has dof = -(m + 1). LRGS's prior has dof = -1, which gives |scatter_cov|^(-m / 2).
    """
    if isinstance(priors.scatter, InverseWishart):
        return priors.scatter
    if priors._preset == "default":
        return None
    if priors._preset != "lrgs":
        return InverseWishart(0.0, -(m + 1.0))  # linmix's, which is flat
    if m > 1:
        warn(
            "With two or more responses and measurement errors, the scatter prior of "
            "Priors.lrgs() makes the posterior improper, and the chain may collapse. Use "
            "Priors(), or Priors.lrgs(scatter=InverseWishart(scale, dof))."
        )
    return InverseWishart(0.0, -1.0)


def _scale_matrix(given: Any, m: int) -> np.ndarray:
    """Make an inverse-Wishart scale (m, m). A number multiplies the identity."""
    scale = np.asarray(given)
    if not scale.ndim:
        return scale * np.eye(m)
    if scale.size != m * m:
        raise ValueError(f"priors: the scatter's scale has shape {scale.shape}, not ({m}, {m}).")
    return scale.reshape(m, m)


def _add_free_deviations(builder: Builder) -> None:
    """Give the standard deviations and correlations separate priors, and derive the covariance."""
    priors = builder.spec.priors
    m = builder.spec.table.m
    half_t_scales = HALF_T_SCALE * builder.scaling.y_scale

    def default(index: Array) -> Array:
        return pm.HalfStudentT.dist(nu=HALF_T_DOF, sigma=half_t_scales[index])

    # ``prior`` is that of the standard deviations. ``eta`` is that of R's LKJ prior, by default 1.
    prior, eta = split_lkj(priors.scatter, priors.scatter_corr, m)
    if prior is None:
        prior = default(...)
    numbers = fixed_numbers(prior, [builder.labels["response"]], "scatter")  # NaN where free
    if (numbers < 0).any():
        raise ValueError(f"priors: scatter is a standard deviation, so it cannot be {numbers}.")
    if (numbers == 0).any() and builder.spec.scatter.is_mixture:
        raise ValueError(NO_SCATTER_TO_MIX)
    if is_distribution(prior):
        scatter = add_distribution(builder, prior, "scatter", ("response",))
    else:
        # Each response has its own entry: a number, a variable, a distribution, or None. For
        # None, ``default`` gives the half-t prior at those responses' indices.
        elements = read_element_priors(builder, prior, "scatter", default)
        scatter = builder.derived("scatter", elements.value)

    if (numbers != 0).sum() >= 2:
        add_correlations(builder, eta)
        builder.derived("scatter_cov", scatter_cov_from(builder.variables, m))
        return
    # At most one response has any scatter. So there is no correlation, and the outer product
    # below is diagonal.
    if priors.scatter_corr is not None and m > 1:
        raise ValueError("priors: scatter_corr has nothing to act on. Leave it out.")
    builder.derived("scatter_cov", outer(scatter))


def add_correlations(builder: Builder, eta: float) -> Array:
    """Add ``scatter_corr`` with the LKJ prior, whose density is proportional to |R|^(eta - 1)."""
    m = builder.spec.table.m
    n_pairs = m * (m - 1) // 2
    return builder.parameter(LKJ, "scatter_corr", np.zeros(n_pairs), eta=eta, conjugate=False)
