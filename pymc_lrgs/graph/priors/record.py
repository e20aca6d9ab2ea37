"""Keep the relation's priors in the result, so that their influence can be judged from it alone."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.base import distribution_of
from pymc_lrgs.graph.distributions.matrices import HalfT
from pymc_lrgs.graph.tensors import is_known, value_of
from pymc_lrgs.parameters import PARAMETERS

_LINE, _LINE_BIS = ("response", "covariate"), ("response_bis", "covariate_bis")
_SQUARE = ("response", "response_bis")


def _record_own(build: Builder) -> None:
    """Record the density and bounds of the user's own priors, which cannot be stored whole."""
    rvs = {name: build.variables[name] for name in build.own_priors}
    logps = [pm.logp(rv, rv, warn_rvs=False).sum() for rv in rvs.values()]
    build.derived("prior_log_density", pt.add(*logps) if len(logps) > 1 else logps[0])
    for name, rv in rvs.items():
        transform = build.model.rvs_to_transforms[rv]
        if name not in PARAMETERS or transform is None or transform.name != "interval":
            continue
        dims = PARAMETERS[name].dims
        for end, far in (("lower", -500.0), ("upper", 500.0)):
            edge = pt.full([len(build.labels[dim]) for dim in dims], far, "float64")
            if is_known(bound := transform.backward(edge, *rv.owner.inputs)):
                build.record(f"prior_{name}_{end}", value_of(bound), dims)


def record_priors(build: Builder) -> None:
    """Record the priors' settings in standard units, as docs/development.md lists them."""
    scaling = build.scaling
    m, p = len(scaling.y_scale), scaling.p
    build.record("prior_center", scaling.center, ("variable",))
    build.record("prior_scale", scaling.scale, ("variable",))
    priors = {name: distribution_of(variable) for name, variable in build.variables.items()}
    if slope := priors.get("slope"):
        build.record("prior_slope_mean", slope.mean.reshape(m, p), _LINE)
        precision = slope.precision.reshape(m, p, m, p)
        build.record("prior_slope_precision", precision, _LINE + _LINE_BIS)
    if intercept := priors.get("intercept"):
        build.record("prior_intercept_mean", intercept.mean, ("response",))
        build.record("prior_intercept_precision", intercept.precision, _SQUARE)
        coupling = intercept.coupling.reshape(m, m, p)
        if intercept.fixed.any():
            coupling = coupling + np.eye(m)[..., None] * scaling.x_center / scaling.x_scale
        if coupling.any():
            build.record("prior_intercept_coupling", coupling, ("response", *_LINE_BIS))
    if isinstance(scatter := priors.get("scatter_cov"), HalfT):
        build.record("prior_scatter_half_t", scatter.half_t_scale)
    elif scatter:
        build.record("prior_scatter_scale", np.array(scatter.scale), _SQUARE)
        build.record("prior_scatter_dof", scatter.dof)
    if corr := priors.get("scatter_corr"):
        build.record("prior_corr_eta", corr.eta)
    if build.own_priors:
        _record_own(build)
