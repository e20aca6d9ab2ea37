"""Read ``Samples``: each object's posterior draws, their weights and their interim prior."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lrgs.inputs.messages import refuse_rows, row_name
from pymc_lrgs.inputs.point_names import holds_names
from pymc_lrgs.inputs.reader import Reader, axis_labels, column_names
from pymc_lrgs.inputs.units import convert_difference, convert_value
from pymc_lrgs.parts.errors.description import Samples

_MOST_DRAWS = 4000  # of one object; more would not change its likelihood
_FEW_DRAWS = 30  # effective ones, for each variable that is drawn
_PERCENTILES = (0.158655, 0.5, 0.841345)


class ObjectDraws(NamedTuple):
    """One object's distinct draws."""

    values: np.ndarray  # (variable, draw), in the table's units
    weights: np.ndarray  # they add up to 1
    log_prior: np.ndarray  # its density in the table's units

    def usable(self, log: np.ndarray) -> "ObjectDraws":
        """Drop the draws that have no logarithm, since no true value lies there."""
        kept = (self.values[log] > 0).all(axis=0)
        return ObjectDraws(self.values[:, kept], self.weights[kept], self.log_prior[kept])


def _effective(weights: np.ndarray) -> float:
    """Give Kish's effective number of draws."""
    return weights.sum() ** 2 / (weights**2).sum() if weights.any() else 0.0


@dataclass(frozen=True, eq=False)
class Draws:
    """The checked contents of one `Samples`."""

    names: tuple[str, ...]
    units: tuple[Any, ...]
    objects: list[ObjectDraws | None]  # None for one that has no draws
    columns: tuple[int, ...] = ()  # the variables' places in the spec, once that is known

    def converted(self, units: list[Any]) -> "Draws":
        """Convert the draws to their columns' units, which changes the prior only by a factor."""

        for unit, target in zip(self.units, units, strict=True):
            if convert_value(0.0, unit, target, "samples"):
                raise ValueError(f"samples: are in {unit}. Convert them to {target} first.")

        def convert(own: ObjectDraws) -> ObjectDraws:
            rows = zip(own.values, self.units, units, strict=True)
            return own._replace(values=np.array([convert_difference(*r, "samples") for r in rows]))

        return replace(self, units=tuple(units), objects=[o and convert(o) for o in self.objects])

    def percentiles(self) -> np.ndarray:
        """Give the 16th, 50th and 84th percentiles, as (variable, 3, n)."""
        found = np.full((len(self.names), 3, len(self.objects)), np.nan)
        for i, own in enumerate(self.objects):
            for j, values in enumerate(own.values if own else ()):
                assert own is not None
                weights = own.weights[order := values.argsort()]
                ranks = weights.cumsum() - weights / 2
                found[j, :, i] = np.interp(_PERCENTILES, ranks, values[order])
        return found

    def check(self, log: np.ndarray) -> None:
        """Refuse objects whose draws have no shape, and warn of those that have too few."""
        k, argument = len(self.names), f"samples: {', '.join(map(repr, self.names))}"
        effective, flat = np.full(len(self.objects), np.inf), np.zeros(len(self.objects), bool)
        for i, whole in enumerate(self.objects):
            if whole is not None:
                own = whole.usable(log)
                flat[i] = len(own.weights) < k + 2 or not np.ptp(own.values, axis=1).all()
                divided = own.weights * np.exp(own.log_prior.min(initial=np.inf) - own.log_prior)
                effective[i] = min(_effective(own.weights), _effective(divided))
        problem = f"under {k + 2} draws are distinct{' and positive' * bool(log.any())}"
        refuse_rows(flat, argument, problem, "Give more draws, or none if it is missing.")
        if (few := effective < _FEW_DRAWS * k).any():
            warnings.warn(
                f"{argument}: {few.sum()} of {len(few)} objects have under {_FEW_DRAWS * k} "
                f"effective draws once the prior is divided out. The fewest is "
                f"{effective.min():.0f}, in {row_name(effective.argmin())}. Their likelihoods are "
                "poorly known: make more draws, or make them under a wider prior.",
                stacklevel=5,
            )

    def in_fit_units(self, points: np.ndarray, log: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give the values (point, variable, draw), their effective counts and their log prior."""
        objects = [own.usable(log) for i in points if (own := self.objects[i])]
        longest = max(len(own.weights) for own in objects)
        values = np.empty((len(objects), len(log), longest))
        counts, log_prior = np.zeros((2, len(objects), longest))
        for i, own in enumerate(objects):
            size = len(own.weights)
            values[i] = own.values[:, np.arange(longest) % size]
            counts[i, :size] = own.weights / own.weights.sum() * _effective(own.weights)
            # A likelihood's scale is arbitrary, so the prior's is too.
            jacobian = np.log(np.log(10) * own.values[log]).sum(axis=0)
            log_prior[i, :size] = own.log_prior - own.log_prior.mean() + jacobian
        values[:, log] = np.log10(values[:, log])
        return values, counts, log_prior


def _refuse_objects_in_columns(reader: Reader, value: Any, argument: str) -> None:
    """Catch a transposed table by its labels, since the shape of a square one does not tell."""
    axes = axis_labels(value)
    rows, columns = axes if len(axes) == 2 else (None, column_names(value))
    if reader.objects is None or not columns or columns == list(range(len(columns))):
        return
    in_rows = rows and holds_names(pd.Index(rows), reader.objects)
    if not in_rows and holds_names(pd.Index(columns), reader.objects):
        raise ValueError(
            f"{argument}: its columns have the objects' names. Each object's draws go in a row: "
            "transpose it, or pass a list of arrays in the order of the points."
        )


def _by_object(reader: Reader, value: Any, argument: str) -> tuple[list[np.ndarray], Any]:
    """Read an (n, k) array or a list of arrays as a list of arrays, and give their unit."""
    value = reader.column(value, argument) if isinstance(value, str) else value
    _refuse_objects_in_columns(reader, value, argument)
    if np.iterable(value) and getattr(value, "ndim", 1) == 1 and all(map(np.iterable, value)):
        reader.check_index(value, argument)
        parts = [Reader().read(row, argument) for row in value]
        unit = next((part.units[0] for part in parts if part.array.size), None)
        rows = [convert_value(part.array, part.units[0], unit, argument) for part in parts]
    else:
        numbers = reader.read(value, argument)
        rows, unit = list(np.atleast_1d(numbers.array)), numbers.units[0]
    if not rows or any(np.ndim(row) != 1 for row in rows):
        raise ValueError(
            f"{argument}: must have shape (n, k), with a row of draws for each object, or be a "
            "list of n arrays."
        )
    return rows, unit


def _like_draws(reader: Reader, value: Any, argument: str, lengths: list[int]) -> list[np.ndarray]:
    rows, unit = _by_object(reader, value, argument)
    if unit is not None and str(unit):
        raise ValueError(f"{argument}: must be plain numbers, not in {unit}.")
    _check_lengths(rows, argument, lengths)
    return rows


def _check_lengths(rows: list[np.ndarray], argument: str, lengths: list[int]) -> None:
    if len(rows) != len(lengths):
        raise ValueError(f"{argument}: has {len(rows)} objects, and the draws {len(lengths)}.")
    remedy = "Each draw needs one entry. Draws that are not joint go in a list of Samples."
    unequal = np.not_equal(list(map(len, rows)), lengths)
    refuse_rows(unequal, argument, "its length differs from that of the first draws", remedy)


def _log_priors(reader: Reader, samples: Samples, values: list[np.ndarray]) -> list[np.ndarray]:
    argument, prior = "samples: prior", samples.prior
    if not isinstance(prior, Mapping) and not isinstance(prior, str):
        return _like_draws(reader, prior, argument, [own.shape[1] for own in values])
    kinds = [prior.get(name) if isinstance(prior, Mapping) else prior for name in samples.draws]
    if not all(isinstance(kind, str) and kind in ("flat", "log") for kind in kinds):
        raise ValueError(
            f"{argument}: must be 'flat' or 'log' for each of {list(samples.draws)}, or the log "
            f"density of each draw, not {prior!r}."
        )
    log = np.array(kinds) == "log"
    negative = np.array([(own[log] <= 0).any() for own in values])
    remedy = "If the draws are logarithms already, their prior is 'flat'."
    refuse_rows(negative, argument, "it is 'log', but a draw is not positive", remedy)
    return [-np.log(own[log]).sum(axis=0) for own in values]


def _distinct(values: np.ndarray, weights: np.ndarray, log_prior: np.ndarray) -> ObjectDraws:
    """Merge repeated draws, as a Metropolis chain makes, after thinning a long chain evenly."""
    weights = weights / weights.sum()
    if len(weights) > _MOST_DRAWS:
        passed = np.floor(np.r_[0, weights.cumsum()] * _MOST_DRAWS + 0.5)
        weights = np.diff(passed) / passed[-1]
    _, first, own = np.unique(values[0], return_index=True, return_inverse=True)
    if (values[:, first[own]] != values).any():
        first = own = np.arange(len(weights))
    kept = (weights := np.bincount(own, weights)) > 0
    return ObjectDraws(values[:, first[kept]], weights[kept], log_prior[first[kept]])


def _read_one(reader: Reader, samples: Samples) -> Draws:
    arguments = [f"samples: {name!r}" for name in samples.draws]
    read = list(map(_by_object, [reader] * len(arguments), samples.draws.values(), arguments))
    lengths = list(map(len, read[0][0]))
    for (rows, _), argument in zip(read, arguments, strict=True):
        _check_lengths(rows, argument, lengths)
    values = list(map(np.array, zip(*(rows for rows, _ in read), strict=True)))
    present = np.array([not np.isnan(own).all() for own in values])
    if not present.any():
        raise ValueError(f"{arguments[0]}: no object has any draws. Leave it out.")

    def refuse(bad: list[bool], argument: str, problem: str, remedy: str) -> None:
        refuse_rows(present & bad, argument, problem, remedy)

    remedy = "Leave such draws out, in a list of arrays of unequal length."
    refuse(
        [not np.isfinite(own).all() for own in values], "samples", "a draw is not finite", remedy
    )
    log_priors = _log_priors(reader, samples, values)
    bad = [not np.isfinite(own).all() for own in log_priors]
    refuse(bad, "samples: prior", "it is not finite", "Give its log density at each draw.")
    weights = [np.ones(length) for length in lengths]
    if samples.weights is not None:
        weights = _like_draws(reader, samples.weights, "samples: weights", lengths)
    bad = [not (np.isfinite(own).all() and (own >= 0).all() and own.any()) for own in weights]
    problem = "they are negative, not finite or all zero"
    refuse(bad, "samples: weights", problem, "Give the weights, and not their logarithms.")
    parts = zip(present, values, weights, log_priors, strict=True)
    objects = [_distinct(*own) if has_draws else None for has_draws, *own in parts]
    return Draws(tuple(map(str, samples.draws)), tuple(unit for _, unit in read), objects)


def read_samples(reader: Reader, samples: Any) -> list[Draws]:
    """Read one `Samples`, or a list of independent ones."""
    given = samples if isinstance(samples, list | tuple) else [samples] * (samples is not None)
    if not all(isinstance(each, Samples) for each in given):
        raise TypeError(
            "samples: must be pymc_lrgs.Samples({name: draws}, prior), or a list of those, not "
            f"a {type(samples).__name__}."
        )
    sets = [_read_one(reader, each) for each in given]
    names = [name for draws in sets for name in draws.names]
    if len(set(names)) < len(names):
        raise ValueError(f"samples: the names {names} repeat. Give each variable's draws once.")
    return sets
