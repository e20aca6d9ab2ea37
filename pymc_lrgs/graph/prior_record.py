"""Keep the relation's priors in the result, so that their influence can be judged from it alone."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.units import Units
from .matrix_laws import HalfT
from .term import Builder, law_of, value_of

_LINE, _LINE_BIS = ("response", "covariate"), ("response_bis", "covariate_bis")
_SQUARE = ("response", "response_bis")


def _record_own(build: Builder, names: list[str]) -> None:
    """A distribution of the user's cannot be stored, but its density and its bounds can."""
    model = build.model
    terms = [pm.logp(model[name], model[name], warn_rvs=False).sum() for name in names]
    pm.Deterministic("prior_log_density", pt.add(*terms) if len(terms) > 1 else terms[0])
    for name in names:
        rv, dims = model[name], model.named_vars_to_dims[name]
        transform, shape = model.rvs_to_transforms[rv], [len(model.coords[dim]) for dim in dims]
        if transform is not None and transform.name == "interval":
            for end, far in (("lower", -500.0), ("upper", 500.0)):
                bound = transform.backward(pt.full(shape, far, "float64"), *rv.owner.inputs)
                build.data(f"prior_{name}_{end}", value_of(bound), dims)


def record_priors(build: Builder, units: Units) -> None:
    """Settings are in standard units. docs/development.md lists them."""
    model, m, p = build.model, len(units.y_scale), units.p
    build.data("prior_center", units.center, ("variable",))
    build.data("prior_scale", units.scale, ("variable",))
    laws = {rv.name: law_of(rv) for rv in model.free_RVs}
    if slope := laws.get("slope"):
        build.data("prior_slope_mean", slope.mean.reshape(m, p), _LINE)
        build.data("prior_slope_precision", slope.precision.reshape(m, p, m, p), _LINE + _LINE_BIS)
    if intercept := laws.get("intercept"):
        build.data("prior_intercept_mean", intercept.mean, ("response",))
        build.data("prior_intercept_precision", intercept.precision, _SQUARE)
        if intercept.coupling.any():
            coupling = intercept.coupling.reshape(m, m, p)
            build.data("prior_intercept_coupling", coupling, ("response", *_LINE_BIS))
    if isinstance(scatter := laws.get("scatter_cov"), HalfT):
        build.data("prior_scatter_half_t", scatter.half_t_scale)
    elif scatter:
        build.data("prior_scatter_scale", np.array(scatter.scale), _SQUARE)
        build.data("prior_scatter_dof", scatter.dof)
    if corr := laws.get("scatter_corr"):
        build.data("prior_corr_eta", corr.eta)
    if own := [name for name in ("intercept", "slope", "scatter") if laws.get(name, 0) is None]:
        _record_own(build, own)
