"""Read the priors that a user gives for the intercept, the slope or the scatter, and their units.

A number fixes an entry, a distribution is its prior, and a variable of the model ties it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import LKJCorrRV, _LKJCholeskyCovRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.linalg import block_diag

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.distributions.transforms import Shape
from pymc_lrgs.graph.tensors import is_constant, op_of, static_shape, value_of
from pymc_lrgs.inputs.labels import as_mapping, by_variable, read_between_variables
from pymc_lrgs.inputs.messages import near_matches
from pymc_lrgs.inputs.reader import Reader
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import (
    convert_difference,
    convert_value,
    convert_width,
    fit_unit,
    product_of,
    unit_of,
)
from pymc_lrgs.matrices import Array, is_covariance
from pymc_lrgs.parameters import PARAMETERS
from pymc_lrgs.priors import InverseWishart, Priors

Labels = Sequence[Sequence[str]]  # along each axis


def _per_variable(value: Any, names: Sequence[str], table: Table, argument: str) -> Any:
    """Give one number, with any unit, for each name; or None if it has another shape."""
    optional = table.metadata.references
    if isinstance(value, Mapping) and set(value).isdisjoint(names):
        raise ValueError(f"{argument}: has nothing for {list(names)}. Use those names as its keys.")
    entries = by_variable(value, names, argument, optional=optional)
    if entries is None and np.iterable(value):
        entries = list(value)
    elif entries is None:
        # One Quantity for all is not meant for the categories.
        entries = [None if unit_of(value) and name in optional else value for name in names]
    if len(entries) != len(names) or any(np.ndim(each) for each in entries):
        return None
    return {name: each for name, each in zip(names, entries, strict=True) if each is not None}


def _standard_unit(value: Any, key: str, table: Table) -> dict[str, float]:
    """Read a centre or a scale of the default priors, by name and in the units of the fit."""
    names, argument = table.covariates if key[0] == "x" else table.responses, f"priors: {key}"
    if (entries := _per_variable(value, names, table, argument)) is None:
        raise ValueError(f"{argument} must be one finite number, or {len(names)} of them.")
    convert, found = convert_value if key.endswith("center") else convert_width, {}
    for name, entry in entries.items():
        number, unit = Reader().read(entry, argument).array, unit_of(entry)
        found[name] = float(convert(number, unit, fit_unit(table, name, unit, argument), argument))
    return found


def _wishart_scale(scale: Any, table: Table) -> np.ndarray:
    """Read the scale of an inverse-Wishart prior, in the order and the units of the responses."""
    names, argument = table.responses, "priors: the scatter's scale"

    def convert(number: Any, unit: Any, *pair: str) -> float:
        first, second = (fit_unit(table, name, unit, argument) for name in pair)
        return convert_difference(number, unit, product_of(first, second), argument)

    is_table = hasattr(scale, "columns") or np.ndim(scale) > 1
    if not is_table and (diagonal := _per_variable(scale, names, table, argument)):
        numbers = {name: Reader().read(each, argument) for name, each in diagonal.items()}
        return np.diag([convert(own.array, own.units[0], n, n) for n, own in numbers.items()])
    given = read_between_variables(Reader(), scale, names, argument)
    if given.array.shape != (shape := (len(names), len(names))):
        raise ValueError(f"{argument} has shape {given.array.shape}, not {shape}.")
    cells = np.ndenumerate(given.array)
    return np.reshape(
        [convert(v, given.units[0], names[i], names[j]) for (i, j), v in cells], shape
    )


def in_fit_units(priors: Priors, table: Table) -> Priors:
    """Convert the priors' centres and scales to the units of the fit, and match them by name."""
    changes: dict[str, Any] = {
        key: _standard_unit(value, key, table)
        for key in ("x_center", "x_scale", "y_center", "y_scale")
        if (value := getattr(priors, key)) is not None
    }
    if isinstance(prior := priors.scatter, InverseWishart) and type(prior.scale) is not np.ndarray:
        changes["scatter"] = InverseWishart(_wishart_scale(prior.scale, table), prior.dof)
    return replace(priors, **changes)


def check_distribution(dist: Array, argument: str) -> None:
    if not is_distribution(dist) or "float" not in dist.dtype:
        raise TypeError(
            f"{argument}: must be an unnamed, continuous PyMC distribution, such as "
            f"pm.Normal.dist(0, 1), not {dist!r}."
        )


def _check_shape(own: Shape, shape: Shape, argument: str, core: int = 0) -> None:
    """Refuse a shape that does not broadcast to the other, or differs in the last ``core`` axes."""
    pairs = enumerate(zip(own[::-1], shape[::-1], strict=False))
    if len(own) > len(shape) or any(a != b and (a != 1 or i < core) for i, (a, b) in pairs):
        raise ValueError(f"{argument}: has shape {own}, which does not broadcast to {shape}.")


def resized(dist: Array, shape: Shape, argument: str) -> Array:
    """Give a fresh copy with this shape, so that one distribution can serve in many models."""
    check_distribution(dist, argument)
    own = tuple(dist.type.shape if None not in dist.type.shape else value_of(dist.shape).tolist())
    _check_shape(own, shape, argument, core := dist.owner.op.ndim_supp)
    return change_dist_size(dist, shape[: len(shape) - core])


def is_distribution(prior: Any) -> bool:
    """Tell an unnamed distribution from a named variable of a model, or from an expression."""
    return isinstance(op_of(prior), MeasurableOp) and prior.name is None


def check_in_model(build: Builder, variables: list[Array], name: str) -> None:
    """Refuse variables that depend on something random that is not in the model."""
    own = set(build.model.root.basic_RVs)
    for variable in ancestors(variables, blockers=own):
        if variable in own or not isinstance(op_of(variable), MeasurableOp):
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
    if name.startswith("scatter") and _default_transform(op_of(rv), rv) is None:
        raise ValueError("priors: scatter needs a positive distribution, such as pm.HalfNormal.")
    build.own_priors.append(name)
    return build.random(name, rv, dims)


def normal_parameters(dist: Array, shape: Shape, name: str) -> tuple[Array, Array] | None:
    """Give the mean and standard deviation of a ``pm.Normal``, or None for anything else."""
    if not isinstance(op_of(dist), pm.Normal):
        return None
    resized(dist, shape, f"priors: {name}")
    # PyMC 5 keeps a whole number as int8, whose square overflows.
    mean, sd = (each.astype("float64") for each in op_of(dist).dist_params(dist.owner))
    return mean, sd


def joint_moments(dist: Array, shape: Shape, name: str) -> tuple[Array, Array] | None:
    """Give the flattened mean and covariance of a normal with constant parameters, or else None."""
    if not isinstance(op_of(dist), pm.Normal | pm.MvNormal):
        return None
    resized(dist, shape, f"priors: {name}")
    parameters = op_of(dist).dist_params(dist.owner)
    if not all(map(is_constant, parameters)):
        return None
    mean, spread = (value_of(parameter).astype(float) for parameter in parameters)
    mean = np.broadcast_to(mean, shape).ravel()
    if isinstance(op_of(dist), pm.Normal):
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
    variables = ancestors(parts) if all(op_of(part) for part in parts) else ()
    return next((v.owner for v in variables if isinstance(op_of(v), kind)), None)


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


@dataclass(eq=False)
class ElementPriors:
    """The prior of each entry of a parameter. Masks and moments are flat, in the user's units."""

    fixed: np.ndarray  # fixed or tied, at ``value``
    value: Array
    normal: np.ndarray  # with a normal prior, whose moments are numbers
    mean: np.ndarray
    cov: np.ndarray
    hierarchical: np.ndarray  # with a normal prior whose mean and sd, below, may change
    hyper_mean: Array
    hyper_sd: Array

    @property
    def default(self) -> np.ndarray:
        return ~(self.fixed | self.normal | self.hierarchical)


def _by_name(prior: Mapping[Any, Any], labels: Labels, name: str) -> np.ndarray:
    """Lay out priors that are keyed by column names as an array, with None for the rest."""
    cells = np.full([len(along) for along in labels], None)
    for key, entry in prior.items():
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) > len(labels):
            raise ValueError(f"priors: {name}: the key {key!r} has too many names.")
        index = []
        for own, along in zip(keys, labels[-len(keys) :], strict=True):
            if own not in along:
                hint = near_matches(str(own), list(along))
                raise ValueError(f"priors: {name} has no entry {own!r}. {hint}")
            index.append(list(along).index(own))
        for place in np.ndindex(cells.shape[: -len(keys)]):
            cells[(*place, *index)] = entry
    return cells


def _refuse_unit(prior: Any, name: str) -> None:
    if unit_of(prior) is not None:
        raise TypeError(f"priors: {name} must be in plain numbers, in the units of the fit.")


def _nested(prior: Any, name: str) -> np.ndarray:
    """Make nested lists an array of objects. NumPy itself would look inside the variables."""
    _refuse_unit(prior, name)
    if isinstance(prior, list | tuple) or (isinstance(prior, np.ndarray) and prior.ndim):
        rows = [_nested(row, name) for row in prior]
        if len({row.shape for row in rows}) != 1:
            raise ValueError(f"priors: {name} has rows of unequal length, or none.")
        return np.stack(rows)
    cell = np.empty((), object)
    cell[()] = prior
    return cell


def _cells(prior: Any, labels: Labels, name: str) -> np.ndarray:
    """Give an array of objects, with the prior of each entry."""
    prior = as_mapping(prior)
    cells = _by_name(prior, labels, name) if isinstance(prior, Mapping) else _nested(prior, name)
    _check_shape(cells.shape, shape := tuple(map(len, labels)), f"priors: {name}")
    return np.broadcast_to(cells, shape)


def _number(entry: Any, name: str) -> float:
    """Check an entry that is not a variable, and give its number, or NaN if it is left free."""
    if entry is None:
        return np.nan
    _refuse_unit(entry, name)
    if isinstance(entry, bool | str) or not hasattr(entry, "__float__") or np.isinf(float(entry)):
        raise TypeError(
            f"priors: {name}: must be a finite number, an unnamed PyMC distribution, a variable "
            f"of the model or None, not {entry!r}."
        )
    return float(entry)


def fixed_numbers(prior: Any, labels: Labels, name: str) -> np.ndarray:
    """Give the entries that are fixed by a number, with NaN for the rest."""
    cells = _cells(None if isinstance(prior, Variable) else prior, labels, name)
    numbers = [np.nan if isinstance(cell, Variable) else _number(cell, name) for cell in cells.flat]
    return np.reshape(numbers, cells.shape)


def read_element_priors(
    build: Builder, prior: Any, name: str, default: Callable[..., Array] | None = None
) -> ElementPriors:
    """Sort a parameter's entries by prior. One whose prior is not normal becomes its own variable.

    If ``default`` is set, so does every free one, with ``default(index)`` if it has no prior.
    """
    labels = [build.labels.get(dim, ()) for dim in PARAMETERS[name].dims]
    numbers = fixed_numbers(prior, labels, name)
    shape, size = numbers.shape, numbers.size
    fixed, normal, hierarchical = ~np.isnan(numbers), np.zeros(shape, bool), np.zeros(shape, bool)
    value, centre, spread = map(pt.constant, (np.nan_to_num(numbers), 0.0 * fixed, np.ones(shape)))
    mean, cov = np.zeros(size), np.eye(size)
    pieces: list[tuple[Any, Any]] = [(..., prior)]
    if not isinstance(prior, Variable):
        pieces = list(np.ndenumerate(_cells(prior, labels, name)))
    for index, entry in pieces:
        whole, mask = index is ..., np.zeros(shape, bool)
        mask[index] = True
        if not isinstance(entry, Variable):
            if default is None or fixed[index]:
                continue
            entry = default(index)
        own = shape if whole else ()
        if is_distribution(entry) and default is None:
            if moments := joint_moments(entry, own, name):
                places = np.flatnonzero(mask)
                normal[index], mean[places], cov[np.ix_(places, places)] = True, *moments
                continue
            if parameters := normal_parameters(entry, own, name):
                check_in_model(build, list(parameters), f"priors: {name}")
                hierarchical[index] = True
                centre = pt.switch(mask, parameters[0], centre)
                spread = pt.switch(mask, parameters[1], spread)
                continue
        if is_distribution(entry):
            names = [str(along[i]) for along, i in zip(labels, index, strict=True)]
            entry = add_distribution(build, entry, "_".join([name, *names]).replace("/", "_"), ())
        fixed[index] = True
        check_in_model(build, [entry], argument := f"priors: {name}")
        _check_shape(own := static_shape(entry), shape if whole else (1,) * len(shape), argument)
        value = pt.switch(mask, pt.specify_shape(entry, own).astype("float64"), value)
    value = pt.constant(value_of(value)) if is_constant(value) else pt.specify_shape(value, shape)
    masks = fixed.ravel(), normal.ravel(), hierarchical.ravel()
    return ElementPriors(masks[0], value, masks[1], mean, cov, masks[2], centre, spread)


def is_nonconjugate(prior: Any, shape: Shape, name: str) -> bool:
    """Say whether the prior is one distribution for all entries, and has no conjugate draw."""
    return is_distribution(prior) and not (
        joint_moments(prior, shape, name) or normal_parameters(prior, shape, name)
    )
