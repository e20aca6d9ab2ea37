"""Read ``Samples``: each point's posterior draws, their weights and their interim prior.

The *interim prior* is the prior of the analysis that made the draws. The user passes
``Samples(draws, prior, weights)``, which holds joint draws of k variables for each of n points:

    draws     by variable's name, an (n, draw) array or a list of n arrays
    prior     "flat" or "log" (flat in the logarithm), for all variables or by name;
              or the natural log of the prior's density at each draw, in table units
    weights   one for each draw, or None for equal weights

Messages follow the manual: they call a point an object, and their "(n, k)" means (n, draw).

The `Reader` turns what the user passed into arrays with units. ``reader.objects`` has the points'
names, if there are any. ``argument`` is the name by which a message refers to the input.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_lrgs.inputs.messages import refuse_rows
from pymc_lrgs.inputs.point_names import holds_names
from pymc_lrgs.inputs.reader import Reader, axis_labels, column_names
from pymc_lrgs.inputs.units import convert_value
from pymc_lrgs.parts.errors.description import Samples
from pymc_lrgs.parts.errors.draws import Draws, PointDraws

# The most draws that are kept for one point. They give its width to 1 / √(2 · 4000), or 1%. More
# would cost time for nothing, since the sum of normals that is fitted to them is no more accurate.
_MOST_DRAWS = 4000


def _refuse_transposed(reader: Reader, value: Any, argument: str) -> None:
    """Refuse a table whose column labels are the points' names, while its row labels are not.

    It has been transposed, which its shape would not show if it is square.
    """
    axes = axis_labels(value)
    if len(axes) == 2:
        row_labels, column_labels = axes
    else:
        row_labels = None
        column_labels = column_names(value)
    if reader.objects is None or not column_labels:
        return
    if column_labels == list(range(len(column_labels))):  # the default labels say nothing
        return
    names_in_rows = row_labels and holds_names(pd.Index(row_labels), reader.objects)
    if not names_in_rows and holds_names(pd.Index(column_labels), reader.objects):
        raise ValueError(
            f"{argument}: its columns have the objects' names. Each object's draws go in a row: "
            "transpose it, or pass a list of arrays in the order of the points."
        )


def _read_by_point(reader: Reader, value: Any, argument: str) -> tuple[list[np.ndarray], Any]:
    """Read an (n, draw) array or a list of n arrays as a list of arrays, and give their unit."""
    if isinstance(value, str):
        value = reader.column(value, argument)
    _refuse_transposed(reader, value, argument)
    is_sequence = np.iterable(value) and getattr(value, "ndim", 1) == 1
    if is_sequence and all(map(np.iterable, value)):
        reader.check_index(value, argument)
        # Each array gets a new reader, since its labels are those of draws and not of points.
        entries = [Reader().read(entry, argument) for entry in value]
        unit = next((entry.units[0] for entry in entries if entry.array.size), None)
        arrays = [convert_value(entry.array, entry.units[0], unit, argument) for entry in entries]
    else:
        numbers = reader.read(value, argument)
        unit = numbers.units[0]
        arrays = list(np.atleast_1d(numbers.array))
    if not arrays or any(np.ndim(array) != 1 for array in arrays):
        raise ValueError(
            f"{argument}: must have shape (n, k), with a row of draws for each object, or be a "
            "list of n arrays."
        )
    return arrays, unit


def _check_lengths(arrays: list[np.ndarray], argument: str, lengths: list[int]) -> None:
    """Refuse arrays that do not have these numbers of draws."""
    if len(arrays) != len(lengths):
        raise ValueError(f"{argument}: has {len(arrays)} objects, and the draws {len(lengths)}.")
    refuse_rows(
        np.not_equal([len(array) for array in arrays], lengths),
        argument,
        "its length differs from that of the first draws",
        "Each draw needs one entry. Draws that are not joint go in a list of Samples.",
    )


def _read_number_per_draw(
    reader: Reader, value: Any, argument: str, values: list[np.ndarray]
) -> list[np.ndarray]:
    """Read one number, with no unit, for each draw in the points' (k, draw) ``values``."""
    arrays, unit = _read_by_point(reader, value, argument)
    if unit is not None and str(unit):
        raise ValueError(f"{argument}: must be plain numbers, not in {unit}.")
    _check_lengths(arrays, argument, lengths=[draws.shape[1] for draws in values])
    return arrays


def _read_values(reader: Reader, samples: Samples) -> tuple[list[np.ndarray], tuple[Any, ...]]:
    """Give each point's (k, draw) values, and the k variables' units."""
    by_argument = {}
    units = []
    for name, given in samples.draws.items():
        argument = f"samples: {name!r}"
        by_argument[argument], unit = _read_by_point(reader, given, argument)
        units.append(unit)
    by_variable = list(by_argument.values())
    lengths = [len(array) for array in by_variable[0]]
    for argument, arrays in by_argument.items():
        _check_lengths(arrays, argument, lengths)
    values = [np.array([arrays[i] for arrays in by_variable]) for i in range(len(lengths))]
    return values, tuple(units)


def _read_log_priors(
    reader: Reader, samples: Samples, values: list[np.ndarray]
) -> list[np.ndarray]:
    """Give the interim prior's log density at each draw, up to a constant.

    A prior that is flat in the logarithm of a value t has the density 1 / t.
    """
    argument = "samples: prior"
    prior = samples.prior
    if not isinstance(prior, Mapping | str):
        return _read_number_per_draw(reader, prior, argument, values)
    choices = [prior.get(name) if isinstance(prior, Mapping) else prior for name in samples.draws]
    if not all(isinstance(choice, str) and choice in ("flat", "log") for choice in choices):
        raise ValueError(
            f"{argument}: must be 'flat' or 'log' for each of {list(samples.draws)}, or the log "
            f"density of each draw, not {prior!r}."
        )
    flat_in_log = np.array(choices) == "log"
    refuse_rows(
        np.array([(draws[flat_in_log] <= 0).any() for draws in values]),
        argument,
        "it is 'log', but a draw is not positive",
        "If the draws are logarithms already, their prior is 'flat'.",
    )
    return [-np.log(draws[flat_in_log]).sum(axis=0) for draws in values]


def _distinct_draws(values: np.ndarray, weights: np.ndarray, log_prior: np.ndarray) -> PointDraws:
    """Thin a long chain, and merge repeated draws, such as a Metropolis chain makes."""
    weights = weights / weights.sum()
    if len(weights) > _MOST_DRAWS:
        # Systematic resampling. With N = _MOST_DRAWS, put levels at (i + 1/2) / N. A draw's new
        # weight is the fraction of the levels that fall in its step of the cumulative weights.
        levels_passed = np.floor(np.r_[0, weights.cumsum()] * _MOST_DRAWS + 0.5)
        weights = np.diff(levels_passed) / levels_passed[-1]

    # Merge draws that are equal in the first variable, adding their weights. If any two such draws
    # differ in another variable, they are not true repeats, and nothing is merged.
    _, first, distinct_index = np.unique(values[0], return_index=True, return_inverse=True)
    if (values[:, first[distinct_index]] != values).any():
        first = distinct_index = np.arange(len(weights))
    weights = np.bincount(distinct_index, weights)
    kept = first[weights > 0]
    return PointDraws(values[:, kept], weights[weights > 0], log_prior[kept])


def _all_finite(arrays: list[np.ndarray]) -> np.ndarray:
    return np.array([np.isfinite(array).all() for array in arrays])


def _read_one(reader: Reader, samples: Samples) -> Draws:
    """Read and check one ``Samples``. A point whose draws are empty or all NaN has none."""
    values, units = _read_values(reader, samples)
    has_draws = np.array([not np.isnan(draws).all() for draws in values])
    if not has_draws.any():
        first_name = next(iter(samples.draws))
        raise ValueError(f"samples: {first_name!r}: no object has any draws. Leave it out.")
    refuse_rows(
        has_draws & ~_all_finite(values),
        "samples",
        "a draw is not finite",
        "Leave such draws out, in a list of arrays of unequal length.",
    )

    log_priors = _read_log_priors(reader, samples, values)
    refuse_rows(
        has_draws & ~_all_finite(log_priors),
        "samples: prior",
        "it is not finite",
        "Give its log density at each draw.",
    )

    if samples.weights is None:
        weights = [np.ones(draws.shape[1]) for draws in values]
    else:
        weights = _read_number_per_draw(reader, samples.weights, "samples: weights", values)
    have_mass = np.array([(array >= 0).all() and array.any() for array in weights])
    refuse_rows(
        has_draws & ~(_all_finite(weights) & have_mass),
        "samples: weights",
        "they are negative, not finite or all zero",
        "Give the weights, and not their logarithms.",
    )

    points = [
        _distinct_draws(values[i], weights[i], log_priors[i]) if has_draws[i] else None
        for i in range(len(values))
    ]
    return Draws(names=tuple(map(str, samples.draws)), units=units, points=points)


def read_samples(reader: Reader, samples: Any) -> list[Draws]:
    """Read one `Samples`, a list of independent ones, or None."""
    if samples is None:
        return []
    entries = samples if isinstance(samples, list | tuple) else [samples]
    if not all(isinstance(entry, Samples) for entry in entries):
        raise TypeError(
            "samples: must be pymc_lrgs.Samples({name: draws}, prior), or a list of those, not "
            f"a {type(samples).__name__}."
        )
    sets = [_read_one(reader, entry) for entry in entries]
    names = [name for draws in sets for name in draws.names]
    if len(set(names)) < len(names):
        raise ValueError(f"samples: the names {names} repeat. Give each variable's draws once.")
    return sets
