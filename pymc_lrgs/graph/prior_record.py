"""Keep the relation's priors in the result, so that their influence can be judged from it alone."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..parameters import PARAMETERS
from .matrix_laws import HalfT
from .tensors import is_known, value_of
from .term import law_of
from .variables import Builder

_LINE, _LINE_BIS = ("response", "covariate"), ("response_bis", "covariate_bis")
_SQUARE = ("response", "response_bis")


def _record_own(build: Builder) -> None:
    """A distribution of the user's cannot be stored, but its density and its bounds can."""
    rvs = {name: build.variables[name] for name in build.own_priors}
    terms = [pm.logp(rv, rv, warn_rvs=False).sum() for rv in rvs.values()]
    build.derived("prior_log_density", pt.add(*terms) if len(terms) > 1 else terms[0])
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
    """Settings are in standard units. docs/development.md lists them."""
    units = build.units
    m, p = len(units.y_scale), units.p
    build.record("prior_center", units.center, ("variable",))
    build.record("prior_scale", units.scale, ("variable",))
    laws = {name: law_of(variable) for name, variable in build.variables.items()}
    if slope := laws.get("slope"):
        build.record("prior_slope_mean", slope.mean.reshape(m, p), _LINE)
        build.record(
            "prior_slope_precision", slope.precision.reshape(m, p, m, p), _LINE + _LINE_BIS
        )
    if intercept := laws.get("intercept"):
        build.record("prior_intercept_mean", intercept.mean, ("response",))
        build.record("prior_intercept_precision", intercept.precision, _SQUARE)
        coupling = intercept.coupling.reshape(m, m, p)
        if intercept.held.any():
            coupling = coupling + np.eye(m)[..., None] * units.x_center / units.x_scale
        if coupling.any():
            build.record("prior_intercept_coupling", coupling, ("response", *_LINE_BIS))
    if isinstance(scatter := laws.get("scatter_cov"), HalfT):
        build.record("prior_scatter_half_t", scatter.half_t_scale)
    elif scatter:
        build.record("prior_scatter_scale", np.array(scatter.scale), _SQUARE)
        build.record("prior_scatter_dof", scatter.dof)
    if corr := laws.get("scatter_corr"):
        build.record("prior_corr_eta", corr.eta)
    if build.own_priors:
        _record_own(build)
