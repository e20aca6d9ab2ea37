"""The non-centred form of a hierarchy among the traced variables, as a pair of formulas.

Let u be the traced variables' unconstrained coordinates. A *child* is a traced variable whose u has
a location m and a scale s that depend on other traced variables, its *hyperparameters*. So
``pm.Normal("b", mu, sd)`` is a child of ``mu`` and ``sd``. The non-centred coordinates v are

    v = (u - m) / s  for a child,    and v = u for any other variable.

Parents come before their children, so the Jacobian is triangular: |du / dv| = prod s.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.traversal import ancestors

from pymc_lrgs.graph.traced import Traced
from pymc_lrgs.graph.tracing import entries_of, trace
from pymc_lrgs.jit.formula import Formula, new_inputs
from pymc_lrgs.matrices import Array

# By the name of PyTensor's operation. The last two parameters of each are m and s.
_LOCATION_SCALE = {"normal", "t", "studentt", "cauchy", "laplace", "logistic", "gumbel"}
# Likewise for positive variables. Their u is the logarithm, which has the location m and the scale
# s in the first case. In the second it has the location log(last parameter), and a fixed scale.
_LOG_LOCATION_SCALE = {"lognormal"}
_SCALE = {"halfnormal", "halfcauchy", "halfstudentt", "exponential", "gamma"}


class Hierarchy(NamedTuple):
    """Each formula takes its coordinates and then the model's ``pm.Data``."""

    to_non_centred: Formula  # u -> (0, v)
    to_centred: Formula  # v -> (log |du / dv|, u)
    hyperparameters: np.ndarray  # their indices in u and v


def _location_and_scale(model: pm.Model, rv: Array) -> list[Array]:
    """Give m and s of a variable's unconstrained coordinates, or [] if they have none."""
    op = rv.owner.op
    family = str(getattr(op, "name", "")).lower()
    transform = model.rvs_to_transforms[rv]
    if transform is None and family in _LOCATION_SCALE:
        return list(op.dist_params(rv.owner)[-2:])
    is_logged = isinstance(transform, LogTransform)
    if is_logged and family in _LOG_LOCATION_SCALE:
        return list(op.dist_params(rv.owner)[-2:])
    if is_logged and family in _SCALE:
        return [pt.log(op.dist_params(rv.owner)[-1]), pt.constant(1.0)]
    return []


def find_hierarchy(model: pm.Model, traced: Traced) -> Hierarchy | None:
    """Write the formulas, or give None if no traced variable is a child."""
    rvs = [rv for rv in model.free_RVs if rv.name in traced.values]
    ancestry = {rv: set(ancestors(rv.owner.inputs)).intersection(rvs) for rv in rvs}
    rvs.sort(key=lambda rv: len(ancestry[rv]))  # parents first
    values = {model[name]: model.rvs_to_values[model[name]] for name in traced.values}
    data = {leaf: new_inputs(*leaf.get_value(borrow=True).shape) for leaf in traced.data}
    # The same placeholders stand for u in one formula, and for v in the other.
    given = {value: new_inputs(*traced.coordinates[value.name][1]) for value in values.values()}

    v_from_u = dict(given)
    u_from_v = dict(given)
    log_jacobian = 0.0
    hyperparameters = set()
    for rv in rvs:
        parameters = _location_and_scale(model, rv)
        parents = set(ancestors(parameters, blockers=model.basic_RVs)).intersection(rvs)
        if not parents:
            continue
        hyperparameters |= parents
        value = values[rv]
        location, scale = model.replace_rvs_by_values(parameters)
        [v_from_u[value]] = trace([(value - location) / scale], given | data)
        graphs = [location + scale * value, (pt.log(scale) + pt.zeros_like(value)).sum()]
        u_from_v[value], log_scale = trace(graphs, u_from_v | data)
        log_jacobian = log_jacobian + log_scale.item()
    if not hyperparameters:
        return None

    inputs = entries_of([*given.values(), *data.values()])
    slices = [traced.coordinates[values[rv].name][0] for rv in rvs if rv in hyperparameters]
    return Hierarchy(
        to_non_centred=Formula(inputs, [0.0, *entries_of(list(v_from_u.values()))]),
        to_centred=Formula(inputs, [log_jacobian, *entries_of(list(u_from_v.values()))]),
        hyperparameters=np.r_[*slices],
    )
