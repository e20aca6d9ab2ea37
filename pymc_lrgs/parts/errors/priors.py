"""Read ``Priors(error_scale=..., x_scatter=...)``, variable by variable.

``error_scale`` is a factor on a variable's errors. ``x_scatter`` allows that y depends not on the
true x but on a hidden covariate, about which the true x scatters with this standard deviation. So

    a variable's error variance = (error_scale · stated error)² + x_scatter².

Each is read into a list with one *entry* per variable. An entry is a fixed number, or a PyTensor
`Variable` (a PyMC distribution or model variable), which means that it is fitted. If all the
entries of a list are numbers, they can be built into the errors. Otherwise the list is a parameter
of the likelihood.

Every ``table`` here is still in the user's units, with no logarithm taken. ``log`` (d,) marks the
variables that will be fitted in dex. The ``x_scatter`` of such a variable is in dex already.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pytensor.graph.basic import Variable

from pymc_lrgs.inputs.labels import as_mapping
from pymc_lrgs.inputs.messages import positions, warn
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.inputs.units import convert_width, dex_for, stored_unit, unit_of
from pymc_lrgs.priors import Priors

# Starts and standard units need a value for a fitted x_scatter. We take this share of the spread of
# x, which is neither negligible nor most of it.
_GUESSED_SHARE = 0.3
# The data tell a factor on the errors from the intrinsic scatter only by how the errors vary
# between points. They can hardly do so if the sd of the log errors is below this, or 10%. It is a
# convention.
_ALIKE = 0.1


def _entries_by_name(prior: Mapping, argument: str, table: Table, count: int) -> list[Any]:
    """List the entries of a mapping from variables' names, with None for those that it omits."""
    entries = [None] * count
    for name, entry in prior.items():
        for j in positions(name, table, argument):
            if j >= count:
                raise ValueError(f"{argument}: {name!r} is not a covariate. Leave it out.")
            entries[j] = entry
    return entries


def _entries(prior: Any, argument: str, table: Table, count: int, default: list[int]) -> list[Any]:
    """List an entry for each of the first ``count`` variables, with None where there is none.

    ``prior`` may be a mapping by name, a sequence of ``count`` entries, or a single entry. A named
    vector of the model counts as a sequence. A single entry applies to the variables in
    ``default``.
    """
    prior = as_mapping(prior)
    if isinstance(prior, Mapping):
        return _entries_by_name(prior, argument, table, count)
    if isinstance(prior, Variable):
        is_list = prior.ndim > 0 and prior.name is not None
        if is_list and prior.type.shape == (count,):
            return [prior[j] for j in range(count)]
    else:
        is_list = np.iterable(prior) and not isinstance(prior, str)
        if is_list and len(list(prior)) == count:
            return list(prior)
    if is_list:
        raise ValueError(
            f"{argument}: must be one number or prior, or a mapping from the variables' names to "
            "those."
        )
    if prior is not None and not default:
        raise ValueError(f"{argument}: has no variable to act on. Leave it out.")
    return [prior if j in default else None for j in range(count)]


def _checked(entry: Any, unit: Any, argument: str, neutral: float) -> Any:
    """Check one entry. A `Variable` is kept, and a number is converted to ``unit``.

    None becomes ``neutral``, the value that has no effect: 1 for a factor, or 0 for a scatter.
    """
    if entry is None:
        return neutral
    if isinstance(entry, Variable):
        return entry
    value = np.asarray(getattr(entry, "value", entry))
    is_number = value.ndim == 0 and value.dtype.kind in "iuf"
    if not (is_number and (0 < value < np.inf or value == neutral)):
        raise ValueError(
            f"{argument}: must be a positive number, an unnamed PyMC distribution or a variable "
            f"of the model, not {entry!r}."
        )
    return float(convert_width(value, unit_of(entry), unit, argument))


def _read_scale(prior: Any, table: Table) -> list[Any]:
    """Give the d entries of ``error_scale``. It can act only on variables that have errors."""
    argument = "priors: error_scale"
    noisy = np.flatnonzero(table.stated_cov.any(axis=(0, 1))).tolist()
    entries = _entries(prior, argument, table, len(table.names), noisy)
    for j, entry in enumerate(entries):
        if entry is not None and j not in noisy:
            raise ValueError(
                f"{argument}: {table.names[j]!r} has no errors to scale. Give it errors, or leave "
                "it out."
            )
    return [_checked(entry, None, argument, neutral=1.0) for entry in entries]


def _read_x_scatter(prior: Any, table: Table, log: np.ndarray) -> list[Any]:
    """Give the p entries of ``x_scatter``, in fit units. It cannot act on a category."""
    argument = "priors: x_scatter"
    entries = _entries(prior, argument, table, table.p, table.numeric)
    for j, entry in enumerate(entries):
        unit = dex_for(unit_of(entry)) if log[j] else stored_unit(table, table.names[j])
        entries[j] = _checked(entry, unit, argument, neutral=0.0)
        if j not in table.numeric and entries[j] != 0.0:
            raise ValueError(f"{argument}: {table.names[j]!r} is a category. Use None.")
    return entries


def _any_is_fitted(entries: list[Any]) -> bool:
    return any(isinstance(entry, Variable) for entry in entries)


@dataclass(frozen=True, eq=False)
class ErrorPriors:
    """Each entry is a number, or a PyMC distribution or variable."""

    scale: list[Any]  # by variable
    x_scatter: list[Any]  # by covariate, in the units of the fit

    @classmethod
    def read(cls, priors: Priors, table: Table, log: np.ndarray) -> Self:
        """``log`` (d,) marks the variables that are fitted as their logarithms."""
        return cls(
            scale=_read_scale(priors.error_scale, table),
            x_scatter=_read_x_scatter(priors.x_scatter, table, log),
        )

    @property
    def scaled(self) -> np.ndarray:
        """Which (d,) variables' errors have a factor other than 1."""
        return np.array([isinstance(entry, Variable) or entry != 1 for entry in self.scale])

    @property
    def scattered(self) -> np.ndarray:
        """Which (d,) variables scatter about a hidden covariate."""
        scattered = np.zeros(len(self.scale), bool)
        for j, entry in enumerate(self.x_scatter):
            scattered[j] = isinstance(entry, Variable) or entry != 0
        return scattered

    @property
    def parameters(self) -> tuple[str, ...]:
        """Which of "error_scale" and "x_scatter" the likelihood takes as parameters."""
        if _any_is_fitted(self.scale):
            # The factor must not multiply x_scatter. So even a fixed x_scatter is a parameter here,
            # and is not built into the errors.
            return ("error_scale", "x_scatter") if self.scattered.any() else ("error_scale",)
        return ("x_scatter",) if _any_is_fitted(self.x_scatter) else ()

    @property
    def fixed_scale(self) -> np.ndarray:
        """The (d,) factors that are built into the errors."""
        return np.ones(len(self.scale)) if _any_is_fitted(self.scale) else np.array(self.scale)

    def typical_x_scatter(self, table: Table, log: np.ndarray) -> np.ndarray:
        """Give the (d,) scatters, with a guess for those that are fitted."""
        typical = np.zeros(len(self.scale))
        for j, entry in enumerate(self.x_scatter):
            if not isinstance(entry, Variable):
                typical[j] = entry
                continue
            values = table.values[~table.missing[:, j], j]
            if log[j]:
                values = np.log10(values[values > 0])
            typical[j] = _GUESSED_SHARE * values.std() if len(values) else 1.0
        return typical

    def warn_if_confounded(self, table: Table) -> None:
        """Warn if a response has a fitted ``error_scale``, and errors that are nearly all equal.

        The data then constrain only (error_scale · error)² + (intrinsic scatter)².
        """
        for j in range(table.p, len(table.names)):
            errors = table.error_sd[table.detected[:, j], j]
            if not (isinstance(self.scale[j], Variable) and errors.all()):
                continue
            if np.log(errors).std() < _ALIKE:
                warn(
                    f"priors: the errors of {table.names[j]!r} are nearly all of one size, so "
                    "the data cannot tell error_scale from the scatter. The priors will set both. "
                    "Fix one of them, or quote only their sum in quadrature."
                )
