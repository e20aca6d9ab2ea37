"""Keep the relation's priors in the result, so that their influence can be judged from it alone.

The settings are stored in standard units, as constants whose names begin with ``prior_``. There
are p covariates and m responses. In those units, with b the flattened slope and h the line's value
at the covariates' centre, the constants mean:

    b           ~ N(slope_mean, slope_precision^-1)
    h | b       ~ N(intercept_mean + intercept_coupling @ b, intercept_precision^-1)
    scatter_cov ~ Huang and Wand's prior, whose half-t scale is scatter_half_t,
                  or InverseWishart(scatter_scale, scatter_dof)
    scatter_corr ~ LKJ(corr_eta)

Huang and Wand's (2013) prior makes each standard deviation half-t, and each correlation uniform. A
flat prior has a precision of zero. The coupling arises from a joint prior on h and b, or from a
prior on the line's value at some x other than the centre.

A coupling of zero is not stored. ``prior_center`` and ``prior_scale`` define the standard units.
Those two, and the bounds of a distribution of the user's, are in fit units.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.graph.distributions.matrices import HalfT
from pymc_lrgs.graph.distributions.vectors import Gaussian, Intercept
from pymc_lrgs.graph.tensors import is_known, value_of

_SLOPE = ("response", "covariate")
_SLOPE_BIS = ("response_bis", "covariate_bis")
_BETWEEN_RESPONSES = ("response", "response_bis")
# An interval transform maps a number this far from zero to its bound, to within rounding, and its
# exponential is still finite.
_FAR = 500.0


def record_priors(builder: Builder) -> None:
    """Record the standard units, and the priors of the coefficients and the scatter."""
    builder.record("prior_center", builder.scaling.center, ("variable",))
    builder.record("prior_scale", builder.scaling.scale, ("variable",))

    # A parameter that is fixed, or that has a distribution of the user's, has None here.
    priors = {name: distribution_of(variable) for name, variable in builder.variables.items()}
    if priors.get("slope"):
        _record_slope_prior(builder, priors["slope"])
    if priors.get("intercept"):
        _record_intercept_prior(builder, priors["intercept"])
    scatter = priors.get("scatter_cov")
    if isinstance(scatter, HalfT):
        builder.record("prior_scatter_half_t", scatter.half_t_scale)
    elif scatter is not None:
        builder.record("prior_scatter_scale", np.array(scatter.scale), _BETWEEN_RESPONSES)
        builder.record("prior_scatter_dof", scatter.dof)
    if priors.get("scatter_corr"):
        builder.record("prior_corr_eta", priors["scatter_corr"].eta)
    if builder.user_priors:
        _record_user_priors(builder)


def _record_slope_prior(builder: Builder, prior: Gaussian) -> None:
    m, p = prior.start.shape
    builder.record("prior_slope_mean", prior.mean.reshape(m, p), _SLOPE)
    precision = prior.precision.reshape(m, p, m, p)
    builder.record("prior_slope_precision", precision, _SLOPE + _SLOPE_BIS)


def _record_intercept_prior(builder: Builder, prior: Intercept) -> None:
    """Record it as a prior on the line's value at the covariates' centre, given the slope."""
    scaling = builder.scaling
    m, p = scaling.slope_scale.shape
    builder.record("prior_intercept_mean", prior.mean, ("response",))
    builder.record("prior_intercept_precision", prior.precision, _BETWEEN_RESPONSES)
    coupling = prior.coupling.reshape(m, m, p)
    if prior.fixed.any():
        # The user has fixed some response's intercept. ``prior`` is then on the line's values at
        # x = 0, and not at the centre. In standard units, for response r,
        #   h_r = (the value at x = 0) + sum over j of b_rj x_center_j / x_scale_j.
        coupling = coupling + np.eye(m)[..., None] * scaling.x_center / scaling.x_scale
    if coupling.any():
        builder.record("prior_intercept_coupling", coupling, ("response", *_SLOPE_BIS))


def _record_user_priors(builder: Builder) -> None:
    """Record what is needed of the user's distributions, which cannot themselves be stored.

    That is the sum of their log densities at each draw, and the two bounds of any parameter whose
    distribution is confined to a constant interval.
    """
    rvs = {name: builder.variables[name] for name in builder.user_priors}
    logps = [pm.logp(rv, rv, warn_rvs=False).sum() for rv in rvs.values()]
    builder.derived("prior_log_density", pt.add(*logps) if len(logps) > 1 else logps[0])

    for name, rv in rvs.items():
        transform = builder.model.rvs_to_transforms[rv]
        is_bounded = transform is not None and transform.name == "interval"
        if not is_bounded or name not in builder.spec.parameters:
            continue
        dims = builder.spec.parameters[name].dims
        shape = [len(builder.labels[dim]) for dim in dims]
        for end, unconstrained in (("lower", -_FAR), ("upper", _FAR)):
            bound = transform.backward(pt.full(shape, unconstrained, "float64"), *rv.owner.inputs)
            if is_known(bound):
                builder.record(f"prior_{name}_{end}", value_of(bound), dims)
