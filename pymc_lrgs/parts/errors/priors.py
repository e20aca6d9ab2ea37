"""Read ``Priors(error_scale=..., x_scatter=...)`` entry by entry, and check what they act on."""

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

_GUESS = 0.3  # a scatter of x that is fitted, over the spread of x
# The data tell a factor on the errors from the scatter only by how the errors vary between points.
# Below this spread in their logarithms, which is 10%, they hardly do.
_ALIKE = 0.1


def _entries(prior: Any, name: str, table: Table, count: int, default: list[int]) -> list[Any]:
    """List the prior of each of the first ``count`` variables. One for all acts on ``default``."""
    prior, argument, entries = as_mapping(prior), f"priors: {name}", [None] * count
    if isinstance(prior, Mapping):
        for key, entry in prior.items():
            for j in positions(key, table, argument):
                if j >= count:
                    raise ValueError(f"{argument}: {key!r} is not a covariate. Leave it out.")
                entries[j] = entry
        return entries
    if isinstance(prior, Variable) and prior.ndim and prior.name is not None:
        return [prior[j] for j in range(count)] if prior.type.shape == (count,) else _bad(argument)
    if not isinstance(prior, Variable) and np.iterable(prior) and not isinstance(prior, str):
        return list(prior) if len(list(prior)) == count else _bad(argument)
    if prior is not None and not default:
        raise ValueError(f"{argument}: has no variable to act on. Leave it out.")
    return [prior if j in default else None for j in range(count)]


def _bad(argument: str) -> list[Any]:
    raise ValueError(
        f"{argument}: must be one number or prior, or a mapping from the variables' names to those."
    )


def _checked(entry: Any, unit: Any, argument: str, neutral: float) -> Any:
    """Give a variable as it is, and anything else as a number in this unit."""
    if entry is None or isinstance(entry, Variable):
        return neutral if entry is None else entry
    plain = np.asarray(getattr(entry, "value", entry))
    is_number = not plain.ndim and plain.dtype.kind in "iuf"
    if not (is_number and (0 < plain < np.inf or plain == neutral)):
        raise ValueError(
            f"{argument}: must be a positive number, an unnamed PyMC distribution or a variable "
            f"of the model, not {entry!r}."
        )
    return float(convert_width(plain, unit_of(entry), unit, argument))


@dataclass(frozen=True, eq=False)
class ErrorPriors:
    """Each entry is a number, or a PyMC distribution or variable."""

    scale: list[Any]  # by variable
    x_scatter: list[Any]  # by covariate, in the units of the fit

    @classmethod
    def read(cls, priors: Priors, table: Table, log: np.ndarray) -> Self:
        d, p, noisy = len(table.names), table.p, table.stated_cov.any(axis=(0, 1))
        scale = _entries(
            priors.error_scale, "error_scale", table, d, np.flatnonzero(noisy).tolist()
        )
        for j in range(d):
            if scale[j] is not None and not noisy[j]:
                raise ValueError(
                    f"priors: error_scale: {table.names[j]!r} has no errors to scale. Give it "
                    "errors, or leave it out."
                )
            scale[j] = _checked(scale[j], None, "priors: error_scale", 1.0)
        x_scatter = _entries(priors.x_scatter, "x_scatter", table, p, table.numeric)
        for j, entry in enumerate(x_scatter):
            unit = dex_for(unit_of(entry)) if log[j] else stored_unit(table, table.names[j])
            x_scatter[j] = _checked(entry, unit, "priors: x_scatter", 0.0)
            if j not in table.numeric and x_scatter[j] != 0.0:
                raise ValueError(f"priors: x_scatter: {table.names[j]!r} is a category. Use None.")
        return cls(scale, x_scatter)

    @property
    def scaled(self) -> np.ndarray:
        """Which variables' errors have a factor other than 1."""
        return np.array([isinstance(each, Variable) or each != 1 for each in self.scale])

    @property
    def scattered(self) -> np.ndarray:
        """Which variables scatter about a hidden covariate."""
        own = [isinstance(each, Variable) or each != 0 for each in self.x_scatter]
        return np.pad(np.array(own, bool), (0, len(self.scale) - len(own)))

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that the likelihood takes. What is only numbers is built into the errors.

        A fitted factor must not act on the scatter of x, which is therefore kept apart too.
        """
        fitted = [any(isinstance(e, Variable) for e in own) for own in (self.scale, self.x_scatter)]
        return ("error_scale",) * fitted[0] + ("x_scatter",) * bool(
            any(fitted) and self.scattered.any()
        )

    @property
    def fixed_scale(self) -> np.ndarray:
        """The (d,) factors that are built into the errors."""
        return (
            np.ones(len(self.scale)) if "error_scale" in self.parameters else np.array(self.scale)
        )

    def typical_x_scatter(self, table: Table, log: np.ndarray) -> np.ndarray:
        """Give the (d,) scatters, with a guess for those that are fitted."""
        found = np.zeros(len(self.scale))
        for j, entry in enumerate(self.x_scatter):
            if isinstance(entry, Variable):
                values = table.values[~table.missing[:, j], j]
                values = np.log10(values[values > 0]) if log[j] else values
                entry = _GUESS * values.std() if len(values) else 1.0
            found[j] = entry
        return found

    def warn_if_confounded(self, table: Table) -> None:
        """Warn of a fitted factor on a response's errors that a free scatter can stand in for."""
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
