"""Read the prior that a user gives for each entry of a parameter, such as the slope.

A number fixes an entry, a distribution is its prior, a variable of the model ties it, and None
leaves it the default prior. They may come in nested lists, or in a mapping by column name.

To *tie* an entry is to set it equal to a variable. A *distribution* is unnamed, as
``pm.Normal.dist(0, 1)`` is. ``labels`` has the column names along each axis of the parameter.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_lrgs.graph.builder import Builder
from pymc_lrgs.graph.priors.pymc_distributions import (
    add_distribution,
    check_in_model,
    check_shape,
    is_distribution,
    joint_moments,
    normal_parameters,
)
from pymc_lrgs.graph.tensors import is_constant, static_shape, value_of
from pymc_lrgs.inputs.labels import as_mapping
from pymc_lrgs.inputs.messages import near_matches
from pymc_lrgs.inputs.units import unit_of
from pymc_lrgs.matrices import Array

Labels = Sequence[Sequence[str]]  # along each axis


@dataclass(eq=False)
class ElementPriors:
    """The prior of each entry of a parameter b, in fit units.

        fixed:          b = value, which is a number or a variable of the model
        normal:         b ~ N(mean, cov), whose moments are numbers
        hierarchical:   b ~ N(hyper_mean, hyper_sd^2), whose moments may change

    The three masks, ``mean`` and ``cov`` are of b flattened. The tensors have the shape of b.
    """

    fixed: np.ndarray
    value: Array
    normal: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    hierarchical: np.ndarray
    hyper_mean: Array
    hyper_sd: Array

    @property
    def default(self) -> np.ndarray:
        """The mask of the entries that keep the default prior."""
        return ~(self.fixed | self.normal | self.hierarchical)


def read_element_priors(
    build: Builder, prior: Any, name: str, default: Callable[..., Array] | None = None
) -> ElementPriors:
    """Sort the entries of the parameter ``name`` by the kind of prior that the user gave.

        the user gave           without ``default``         with ``default``
        a number                fixed                       fixed
        a variable              tied to it                  tied to it
        a normal distribution   normal, or hierarchical     tied to a new variable
        another distribution    tied to a new variable      tied to a new variable
        None                    in no mask                  as if ``default(index)`` were given

    A normal distribution is "normal" if its parameters are constants, and "hierarchical" if they
    depend on variables. A new variable has the distribution as its prior. A tied entry is marked as
    ``fixed``. NaN counts as None.

    One tensor may also stand for the whole parameter, and its index is then ``...``. New variables
    are made only for single entries. So the caller must not pass a whole distribution that would
    need a new variable.
    """
    labels = [build.labels.get(dim, ()) for dim in build.spec.parameters[name].dims]
    numbers = fixed_numbers(prior, labels, name)
    shape = numbers.shape
    elements = _fixed_at(numbers)
    given: list[tuple[Any, Any]]  # an index into the parameter, and the prior there
    if isinstance(prior, Variable):
        given = [(..., prior)]
    else:
        given = list(np.ndenumerate(_entry_by_entry(prior, labels, name)))

    for index, entry in given:
        if not isinstance(entry, Variable):
            is_number = not np.isnan(numbers[index])
            if is_number or default is None:
                continue
            entry = default(index)
        is_whole = index is ...
        mask = np.zeros(shape, bool)
        mask[index] = True
        if is_distribution(entry):
            entry_shape = shape if is_whole else ()
            if default is None and _set_if_normal(build, elements, mask, entry, entry_shape, name):
                continue
            entry = add_distribution(build, entry, _name_of_entry(name, labels, index), ())
        check_in_model(build, [entry], f"priors: {name}")
        _tie(elements, mask, entry, shape if is_whole else (1,) * len(shape), name)

    if is_constant(elements.value):
        elements.value = pt.constant(value_of(elements.value))
    else:
        elements.value = pt.specify_shape(elements.value, shape)
    return elements


def _fixed_at(numbers: np.ndarray) -> ElementPriors:
    """Fix the entries that are not NaN, and leave the others their default prior."""
    return ElementPriors(
        fixed=~np.isnan(numbers).ravel(),
        value=pt.constant(np.nan_to_num(numbers)),
        normal=np.zeros(numbers.size, bool),
        mean=np.zeros(numbers.size),
        cov=np.eye(numbers.size),
        hierarchical=np.zeros(numbers.size, bool),
        hyper_mean=pt.constant(np.zeros(numbers.shape)),
        hyper_sd=pt.constant(np.ones(numbers.shape)),
    )


def _set_if_normal(
    build: Builder,
    elements: ElementPriors,
    mask: np.ndarray,
    dist: Array,
    shape: tuple[int, ...],
    name: str,
) -> bool:
    """Give the masked entries this prior if it is normal, and say whether it was."""
    entries = np.flatnonzero(mask)
    moments = joint_moments(dist, shape, name)
    if moments is not None:
        mean, cov = moments
        elements.normal[entries] = True
        elements.mean[entries] = mean
        elements.cov[np.ix_(entries, entries)] = cov
        return True
    parameters = normal_parameters(dist, shape, name)
    if parameters is not None:
        mean, sd = parameters
        check_in_model(build, [mean, sd], f"priors: {name}")
        elements.hierarchical[entries] = True
        elements.hyper_mean = pt.switch(mask, mean, elements.hyper_mean)
        elements.hyper_sd = pt.switch(mask, sd, elements.hyper_sd)
        return True
    return False


def _tie(
    elements: ElementPriors, mask: np.ndarray, variable: Array, shape: tuple[int, ...], name: str
) -> None:
    """Set the masked entries equal to a variable, which must broadcast to ``shape``."""
    given_shape = static_shape(variable)
    check_shape(given_shape, shape, f"priors: {name}")
    variable = pt.specify_shape(variable, given_shape).astype("float64")
    elements.fixed[mask.ravel()] = True
    elements.value = pt.switch(mask, variable, elements.value)


def _name_of_entry(name: str, labels: Labels, index: tuple[int, ...]) -> str:
    """Name the variable of one entry, as in "slope_y_x". A saved name cannot hold a slash."""
    entry_labels = [str(along_axis[i]) for along_axis, i in zip(labels, index, strict=True)]
    return "_".join([name, *entry_labels]).replace("/", "_")


def fixed_numbers(prior: Any, labels: Labels, name: str) -> np.ndarray:
    """Give the entries that are fixed by a number, with NaN for the rest."""
    if isinstance(prior, Variable):
        prior = None
    entries = _entry_by_entry(prior, labels, name)
    numbers = [_number(entry, name) for entry in entries.flat]
    return np.reshape(numbers, entries.shape)


def _number(entry: Any, name: str) -> float:
    """Check an entry, and give the number that fixes it, or else NaN."""
    if entry is None or isinstance(entry, Variable):
        return np.nan
    _refuse_unit(entry, name)
    if isinstance(entry, bool | str) or not hasattr(entry, "__float__") or np.isinf(float(entry)):
        raise TypeError(
            f"priors: {name}: must be a finite number, an unnamed PyMC distribution, a variable "
            f"of the model or None, not {entry!r}."
        )
    return float(entry)


def _refuse_unit(prior: Any, name: str) -> None:
    if unit_of(prior) is not None:
        raise TypeError(f"priors: {name} must be in plain numbers, in the units of the fit.")


def _entry_by_entry(prior: Any, labels: Labels, name: str) -> np.ndarray:
    """Give an array of objects in the parameter's shape, with the prior of each entry."""
    prior = as_mapping(prior)
    if isinstance(prior, Mapping):
        entries = _from_mapping(prior, labels, name)
    else:
        entries = _from_nested_lists(prior, name)
    shape = tuple(len(along_axis) for along_axis in labels)
    check_shape(entries.shape, shape, f"priors: {name}")
    return np.broadcast_to(entries, shape)


def _from_mapping(prior: Mapping[Any, Any], labels: Labels, name: str) -> np.ndarray:
    """Lay out priors that are keyed by column names as an array, with None for the rest.

    A key names the last axes. For a slope, ("y", "x") sets the one entry [y, x], and "x" sets the
    slope on x of every response.
    """
    entries = np.full([len(along_axis) for along_axis in labels], None)
    for key, entry in prior.items():
        key_labels = key if isinstance(key, tuple) else (key,)
        n_named = len(key_labels)
        if n_named > len(labels):
            raise ValueError(f"priors: {name}: the key {key!r} has too many names.")
        last_indices = []
        for label, along_axis in zip(key_labels, labels[-n_named:], strict=True):
            if label not in along_axis:
                hint = near_matches(str(label), list(along_axis))
                raise ValueError(f"priors: {name} has no entry {label!r}. {hint}")
            last_indices.append(list(along_axis).index(label))
        for first_indices in np.ndindex(entries.shape[:-n_named]):
            entries[(*first_indices, *last_indices)] = entry
    return entries


def _from_nested_lists(prior: Any, name: str) -> np.ndarray:
    """Make nested lists an array of objects. NumPy itself would look inside the variables."""
    _refuse_unit(prior, name)
    if isinstance(prior, list | tuple) or (isinstance(prior, np.ndarray) and prior.ndim):
        rows = [_from_nested_lists(row, name) for row in prior]
        if len({row.shape for row in rows}) != 1:
            raise ValueError(f"priors: {name} has rows of unequal length, or none.")
        return np.stack(rows)
    single = np.empty((), object)
    single[()] = prior
    return single
