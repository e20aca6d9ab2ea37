"""Check a PyMC distribution that a user gives as a prior, recognise it, and add it to the model.

A *distribution* here is unnamed, as ``pm.Normal.dist(0, 1)`` is. A *variable* has a name in a
model. A normal or an LKJ distribution is recognised, and only its parameters are kept.

``argument`` and ``name`` say in an error message which of the user's arguments is at fault. A
`MeasurableOp` is PyMC's class for any operation that makes a random variable.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import LKJCorrRV, _LKJCholeskyCovRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from scipy.linalg import block_diag

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.tensors import is_constant, op_of, value_of
from pymc_lrgs.graph.transforms.base import Shape
from pymc_lrgs.graph.transforms.unbounded import Affine
from pymc_lrgs.matrices import Array, is_covariance

_UNIFORM_ETA = 1.0  # the LKJ density, |R|^(eta - 1), is then uniform over correlation matrices R


def is_distribution(prior: Any) -> bool:
    """Tell an unnamed distribution from a named variable of a model, or from an expression."""
    return isinstance(op_of(prior), MeasurableOp) and prior.name is None


def check_distribution(dist: Array, argument: str) -> None:
    if not is_distribution(dist) or "float" not in dist.dtype:
        raise TypeError(
            f"{argument}: must be an unnamed, continuous PyMC distribution, such as "
            f"pm.Normal.dist(0, 1), not {dist!r}."
        )


def check_shape(given: Shape, wanted: Shape, argument: str, core_axes: int = 0) -> None:
    """Require ``given`` to broadcast to ``wanted``, with no stretch of the last ``core_axes``."""
    fits = len(given) <= len(wanted)
    for from_end, (size, wanted_size) in enumerate(zip(given[::-1], wanted[::-1], strict=False)):
        broadcasts = size == 1 and from_end >= core_axes
        if size != wanted_size and not broadcasts:
            fits = False
    if not fits:
        raise ValueError(f"{argument}: has shape {given}, which does not broadcast to {wanted}.")


def resized(dist: Array, shape: Shape, argument: str) -> Array:
    """Give a fresh copy with this shape, so that one distribution can serve in many models."""
    check_distribution(dist, argument)
    given = tuple(dist.type.shape)
    if None in given:
        given = tuple(value_of(dist.shape).tolist())
    core_axes = dist.owner.op.ndim_supp  # those of one draw, as of a multivariate normal
    check_shape(given, shape, argument, core_axes)
    return change_dist_size(dist, shape[: len(shape) - core_axes])


def check_in_model(build: Builder, variables: list[Array], name: str) -> None:
    """Refuse variables that depend on something random that is not in the model."""
    in_model = set(build.model.root.basic_RVs)
    for variable in ancestors(variables, blockers=in_model):
        if variable in in_model or not isinstance(op_of(variable), MeasurableOp):
            continue
        if variable.name is None:
            remedy = "Make it a named variable of the enclosing pm.Model"
        else:
            remedy = "Build the regression inside its model"
        raise ValueError(
            f"{name} depends on {variable}, which is not in this model. {remedy}, and pass name= "
            "to join that."
        )


def add_distribution(build: Builder, dist: Array, name: str, dims: tuple[str, ...]) -> Array:
    """Add a variable that has the user's distribution as its prior."""
    argument = f"priors: {name}"
    shape = tuple(len(build.labels[dim]) for dim in dims)
    rv = resized(dist, shape, argument)
    # Only named ancestors must be in the model. An unnamed one may be part of the distribution
    # itself, as the inner distribution of pm.Truncated is.
    named = [ancestor for ancestor in ancestors(rv.owner.inputs) if ancestor.name is not None]
    check_in_model(build, named, argument)
    # PyMC gives no transform to a distribution on the whole real line.
    transform = _default_transform(op_of(rv), rv)
    if name.startswith("scatter") and transform is None:
        raise ValueError("priors: scatter needs a positive distribution, such as pm.HalfNormal.")
    if transform is None and math.prod(shape) > 1 and "float" in rv.dtype:
        # The identity. Nutpie lists any array with no transform first, against ordering.py's rule.
        transform = Affine(shape, center=0.0, scale=1.0)
    build.user_priors.append(name)
    return build.random(name, rv, dims, default_transform=transform)


def normal_parameters(dist: Array, shape: Shape, name: str) -> tuple[Array, Array] | None:
    """Give the mean and standard deviation of a ``pm.Normal``, or None for anything else."""
    if not isinstance(op_of(dist), pm.Normal):
        return None
    resized(dist, shape, f"priors: {name}")  # refuses a wrong shape
    mean, sd = op_of(dist).dist_params(dist.owner)
    # PyMC 5 keeps a whole number as int8, whose square overflows.
    return mean.astype("float64"), sd.astype("float64")


def joint_moments(dist: Array, shape: Shape, name: str) -> tuple[Array, Array] | None:
    """Give the flattened mean and covariance of a normal with constant parameters, or else None."""
    op = op_of(dist)
    if not isinstance(op, pm.Normal | pm.MvNormal):
        return None
    resized(dist, shape, f"priors: {name}")  # refuses a wrong shape
    parameters = op.dist_params(dist.owner)
    if not all(is_constant(parameter) for parameter in parameters):
        return None
    # The spread is the standard deviation of a Normal, or the covariance of an MvNormal.
    mean, spread = (value_of(parameter).astype(float) for parameter in parameters)
    mean = np.broadcast_to(mean, shape).ravel()
    if isinstance(op, pm.Normal):
        variance = spread * abs(spread)  # keeps the sign, so that a negative sd is refused below
        cov = np.diag(np.broadcast_to(variance, shape).ravel())
    else:
        size = shape[-1]
        blocks = np.broadcast_to(spread, (*shape, size)).reshape(-1, size, size)
        cov = block_diag(*blocks)
    if not (np.isfinite(mean).all() and np.isfinite(cov).all() and is_covariance(cov)):
        raise ValueError(f"priors: {name} needs a finite mean and a positive, finite spread.")
    return mean, cov


def is_nonconjugate(prior: Any, shape: Shape, name: str) -> bool:
    """Say whether the prior is a single distribution that has no conjugate draw.

    Two kinds have such a draw: any ``pm.Normal``, and a ``pm.MvNormal`` with constant parameters.
    """
    if not is_distribution(prior):
        return False
    if joint_moments(prior, shape, name) is not None:
        return False
    return normal_parameters(prior, shape, name) is None


def _node_behind(dist: Array, op_type: type) -> Apply | None:
    """Find the operation of this type from which a distribution, or a tuple of them, is made."""
    outputs = list(dist) if isinstance(dist, tuple) else [dist]
    if not all(op_of(output) for output in outputs):
        return None
    for variable in ancestors(outputs):
        if isinstance(op_of(variable), op_type):
            return variable.owner
    return None


def split_lkj(scatter: Any, corr: Any, m: int) -> tuple[Any, float]:
    """Give the prior on the standard deviations, and the eta of the LKJ prior on correlations.

        scatter            corr       result
        LKJCholeskyCov     None       its sd_dist, and its eta
        anything else      None       scatter, and eta = 1
        anything else      LKJCorr    scatter, and the eta of corr

    Any other pair is refused. The LKJ prior must be of order m, the number of responses.
    Only the parameters are kept, since PyMC's versions differ in what an LKJ variable holds.
    """
    lkj_cov = _node_behind(scatter, _LKJCholeskyCovRV)
    lkj_corr = _node_behind(corr, LKJCorrRV)
    # The last inputs of a node are its distribution's parameters: (n, eta, sd_dist), or (n, eta).
    if lkj_cov and corr is None:
        size, eta, sd_prior = lkj_cov.inputs[-3:]
    elif corr is None:
        return scatter, _UNIFORM_ETA
    elif lkj_corr and not lkj_cov:
        size, eta = lkj_corr.inputs[-2:]
        sd_prior = scatter
    else:
        raise TypeError(
            "priors: scatter_corr must be pm.LKJCorr.dist(n=m, eta=...), with scatter left out "
            "or a distribution of standard deviations."
        )
    if not is_constant(eta):
        raise ValueError("priors: the eta of an LKJ prior must be a number.")
    if value_of(size).item() != m or not value_of(eta).item() > 0:
        raise ValueError(f"priors: an LKJ prior needs eta > 0, and n = {m} for {m} responses.")
    return sd_prior, float(value_of(eta).item())
