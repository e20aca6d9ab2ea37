"""Read the PyMC distributions that a user gives as priors."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import LKJCorrRV, _LKJCholeskyCovRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from scipy.linalg import block_diag

from ...matrices import Array, is_covariance
from ..builder import Builder
from ..distributions.transforms import Shape
from ..tensors import broadcasts, is_constant, value_of


def _op(dist: Array) -> Any:
    return getattr(getattr(dist, "owner", None), "op", None)


def check_distribution(dist: Array, argument: str) -> None:
    if not is_distribution(dist) or "float" not in dist.dtype:
        raise TypeError(
            f"{argument}: must be an unnamed, continuous PyMC distribution, such as "
            f"pm.Normal.dist(0, 1), not {dist!r}."
        )


def resized(dist: Array, shape: tuple[int, ...], argument: str) -> Array:
    """Give a fresh copy with this shape, so that one distribution can serve in many models."""
    check_distribution(dist, argument)
    own = tuple(dist.type.shape if None not in dist.type.shape else value_of(dist.shape).tolist())
    batch = len(shape) - dist.owner.op.ndim_supp
    if not broadcasts(own, shape) or own[len(own) - len(shape) + batch :] != shape[batch:]:
        raise ValueError(f"{argument}: has shape {own}, which does not broadcast to {shape}.")
    return change_dist_size(dist, shape[:batch])


def is_distribution(prior: Any) -> bool:
    """Tell an unnamed distribution from a named variable of a model, or from an expression."""
    return isinstance(_op(prior), MeasurableOp) and prior.name is None


def check_in_model(build: Builder, variables: list[Array], name: str) -> None:
    """Refuse variables that depend on something random that is not in the model."""
    own = set(build.model.root.basic_RVs)
    for variable in ancestors(variables, blockers=own):
        if variable in own or not isinstance(_op(variable), MeasurableOp):
            continue
        remedy = "Make it a named variable of the enclosing pm.Model, and pass name= to join that."
        if variable.name is not None:
            remedy = "Build the regression inside its model, and pass name= to join that."
        raise ValueError(f"{name} depends on {variable}, which is not in this model. {remedy}")


def add_distribution(build: Builder, dist: Array, name: str, dims: tuple[str, ...]) -> Array:
    rv = resized(dist, tuple(len(build.labels[dim]) for dim in dims), f"priors: {name}")
    # Truncated and the like hold an unnamed distribution among their inputs, which is no variable.
    named = [v for v in ancestors(rv.owner.inputs) if v.name is not None]
    check_in_model(build, named, f"priors: {name}")
    if name.startswith("scatter") and _default_transform(_op(rv), rv) is None:
        raise ValueError("priors: scatter needs a positive distribution, such as pm.HalfNormal.")
    build.own_priors.append(name)
    return build.random(name, rv, dims)


def normal_parameters(dist: Array, shape: Shape, name: str) -> tuple[Array, Array] | None:
    """Give the mean and standard deviation of a ``pm.Normal``, or None for anything else."""
    if not isinstance(_op(dist), pm.Normal):
        return None
    resized(dist, shape, f"priors: {name}")
    # PyMC 5 keeps a whole number as int8, whose square overflows.
    mean, sd = (each.astype("float64") for each in _op(dist).dist_params(dist.owner))
    return mean, sd


def joint_moments(dist: Array, shape: Shape, name: str) -> tuple[Array, Array] | None:
    """Give the flattened mean and covariance of a normal with constant parameters, or else None."""
    if not isinstance(_op(dist), pm.Normal | pm.MvNormal):
        return None
    resized(dist, shape, f"priors: {name}")
    parameters = _op(dist).dist_params(dist.owner)
    if not all(map(is_constant, parameters)):
        return None
    mean, spread = (value_of(parameter).astype(float) for parameter in parameters)
    mean = np.broadcast_to(mean, shape).ravel()
    if isinstance(_op(dist), pm.Normal):
        cov = np.diag(np.broadcast_to(spread * abs(spread), shape).ravel())
    else:
        blocks = np.broadcast_to(spread, (*shape, shape[-1])).reshape(-1, shape[-1], shape[-1])
        cov = block_diag(*blocks)
    if not (np.isfinite(mean).all() and np.isfinite(cov).all() and is_covariance(cov)):
        raise ValueError(f"priors: {name} needs a finite mean and a positive, finite spread.")
    return mean, cov


def _source(dist: Array, kind: type) -> Any:
    """Find the node of this kind that a distribution, or a tuple of its parts, is made from."""
    parts = list(dist) if isinstance(dist, tuple) else [dist]
    variables = ancestors(parts) if all(_op(part) for part in parts) else ()
    return next((v.owner for v in variables if isinstance(_op(v), kind)), None)


def split_lkj(scatter: Any, corr: Any, m: int) -> tuple[Any, float]:
    """Give the prior on the standard deviations, and the eta of the LKJ prior on correlations.

    Only the parameters are kept, since PyMC's versions differ in what an LKJ variable holds.
    """
    joint, separate = _source(scatter, _LKJCholeskyCovRV), _source(corr, LKJCorrRV)
    if joint and corr is None:
        size, eta, scatter = joint.inputs[-3:]
    elif corr is None:
        return scatter, 1.0
    elif separate and not joint:
        size, eta = separate.inputs[-2:]
    else:
        raise TypeError(
            "priors: scatter_corr must be pm.LKJCorr.dist(n=m, eta=...), with scatter left out "
            "or a distribution of standard deviations."
        )
    if not is_constant(eta):
        raise ValueError("priors: the eta of an LKJ prior must be a number.")
    if value_of(size).item() != m or not value_of(eta).item() > 0:
        raise ValueError(f"priors: an LKJ prior needs eta > 0, and n = {m} for {m} responses.")
    return scatter, float(value_of(eta).item())
