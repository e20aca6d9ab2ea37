"""Read what a user says of each entry of the intercept, the slope or the scatter.

A number fixes an entry, a distribution is its prior, and a variable of the model ties it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ...data.reader import near_matches
from ...matrices import Array
from ...parameters import PARAMETERS
from ..builder import Builder
from ..tensors import broadcasts, is_constant, static_shape, value_of
from . import user

Labels = Sequence[Sequence[str]]  # along each axis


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


def _nested(prior: Any, name: str) -> np.ndarray:
    """Make nested lists an array of objects. NumPy itself would look inside the variables."""
    if hasattr(prior, "unit"):
        raise TypeError(f"priors: {name} must be in plain numbers, in the units of the fit.")
    if isinstance(prior, list | tuple) or (isinstance(prior, np.ndarray) and prior.ndim):
        rows = [_nested(row, name) for row in prior]
        if len({row.shape for row in rows}) != 1:
            raise ValueError(f"priors: {name} has rows of unequal length, or none.")
        return np.stack(rows)
    cell = np.empty((), object)
    cell[()] = prior
    return cell


def _cells(prior: Any, labels: Labels, name: str) -> np.ndarray:
    cells = _by_name(prior, labels, name) if isinstance(prior, Mapping) else _nested(prior, name)
    _check_shape(cells.shape, labels, name)
    return np.broadcast_to(cells, [len(along) for along in labels])


def _check_shape(own: tuple[int, ...], labels: Labels, name: str) -> None:
    shape = tuple(map(len, labels))
    if not broadcasts(own, shape):
        raise ValueError(f"priors: {name}: has shape {own}, which does not broadcast to {shape}.")


def _number(entry: Any, name: str) -> float:
    """Check an entry that is not a variable, and give its number, or NaN if it is left free."""
    if entry is None:
        return np.nan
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


def _tie(build: Builder, variable: Array, labels: Labels, name: str) -> Array:
    """Check a variable of the user's that entries are to equal, and give it a static shape."""
    user.check_in_model(build, [variable], f"priors: {name}")
    _check_shape(own := static_shape(variable), labels, name)
    return pt.specify_shape(variable, own).astype("float64")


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
        if user.is_distribution(entry) and default is None:
            if moments := user.joint_moments(entry, own, name):
                places = np.flatnonzero(mask)
                normal[index], mean[places], cov[np.ix_(places, places)] = True, *moments
                continue
            if parameters := user.normal_parameters(entry, own, name):
                user.check_in_model(build, list(parameters), f"priors: {name}")
                hierarchical[index] = True
                centre = pt.switch(mask, parameters[0], centre)
                spread = pt.switch(mask, parameters[1], spread)
                continue
        if user.is_distribution(entry):
            names = [str(along[i]) for along, i in zip(labels, index, strict=True)]
            entry = user.add_distribution(
                build, entry, "_".join([name, *names]).replace("/", "_"), ()
            )
        fixed[index] = True
        tied = _tie(build, entry, labels if whole else [[""]] * len(shape), name)
        value = pt.switch(mask, tied, value)
    value = pt.constant(value_of(value)) if is_constant(value) else pt.specify_shape(value, shape)
    masks = fixed.ravel(), normal.ravel(), hierarchical.ravel()
    return ElementPriors(masks[0], value, masks[1], mean, cov, masks[2], centre, spread)


def is_nonconjugate(prior: Any, shape: tuple[int, ...], name: str) -> bool:
    """Say whether the prior is one distribution for all entries, and has no conjugate draw."""
    return user.is_distribution(prior) and not (
        user.joint_moments(prior, shape, name) or user.normal_parameters(prior, shape, name)
    )
