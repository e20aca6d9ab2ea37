"""Find plain errors that were computed from the values, if reading them as fixed matters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.dataset import Dataset, evenly
from ...data.error_form import ErrorForm
from ...data.raw import with_error_forms
from ...matrices import outer
from ...measurement import Proportional
from ..errors import GrowingSides, NormalError, ProportionalError
from .follows import LEAST_ROWS, AtFixedCovariates
from .shift import largest_shift

_POWERS = np.arange(2, 16) / 10  # the first and the last two only catch what is out of range
_LEAST_POWER, _MOST_POWER = 0.3, 1.3
_LEAST_EXPLAINED = 0.5
# The spread of ln(error) about its law. Exposures of 1 to 4 give 0.2. Errors that follow
# luminosities through distance alone have that of the fluxes, which is about 0.65.
_MOST_SPREAD = 0.28
_MOST_LOPSIDED = 1.5
_MOST_ROWS = 300
_NOTABLE_SHIFT = 0.5  # in sigma


class _Law(NamedTuple):
    """The arguments of ``Proportional`` that describe some errors."""

    power: float
    floor: float

    def form(self, errors: np.ndarray, values: np.ndarray) -> ErrorForm:
        def read(part: np.ndarray | float, label: str) -> np.ndarray:
            return np.broadcast_to(part, errors.shape)[:, None]

        return ProportionalError.read(Proportional(errors, *self), read, values[:, None])[0]

    def __str__(self) -> str:
        floor = f", floor={self.floor:g}" if self.floor else ""
        return f"Proportional(err, power={self.power:g}{floor})"


def _is_plain(dataset: Dataset, j: int) -> bool:
    """Say whether variable j's errors are read as fixed, and one bar can stand for both sides."""
    if (raw := dataset.raw) is None:
        return True
    form, drawn = raw.forms[j], raw.samples is not None and raw.samples.covered[:, j].any()
    if drawn or isinstance(form, ProportionalError | GrowingSides):
        return False
    short, long = np.minimum(form.minus, form.plus), np.maximum(form.minus, form.plus)
    return bool((long > _MOST_LOPSIDED * short).mean() < 0.25)


def _law_of(dataset: Dataset, j: int) -> _Law | None:
    """Fit error^2 = c (knee^(2 power) + value^(2 power)), where c may follow the covariates."""
    all_errors, all_values = np.add(*dataset.error_bars(j)) / 2, dataset.table[:, j]
    usable = dataset.detected[:, j] & (all_errors > 0) & (all_values >= all_errors)
    if usable.sum() < LEAST_ROWS or np.ptp(all_errors[usable]) == 0:
        return None
    fixed = AtFixedCovariates(dataset, j, usable)
    errors, logs = all_errors[fixed.rows], np.log(all_values[fixed.rows])
    before, noise = fixed.left_of(np.array([np.log(errors), logs]))
    if before @ noise <= 0.3 * np.linalg.norm(before) * np.linalg.norm(noise):
        return None
    # A knee is the value at which the floor is half of the variance. The first is no floor.
    knees = np.append(-np.inf, np.linspace(logs.min() - 2, np.quantile(logs, 0.95), 60))
    twice = 2 * _POWERS[:, None, None]
    curves = np.logaddexp(twice * knees[:, None], twice * logs) / 2
    variances = _variance(fixed.left_of(np.log(errors) - curves))
    # A floor, or a power other than the usual two, must earn its place.
    extras = 1.0 * np.isfinite(knees) + 1.5 * ~np.isin(_POWERS, (0.5, 1))[:, None]
    scores = min(fixed.spare, 200) * np.log(variances + 1e-4) + 8 * extras
    i, k = np.unravel_index(scores.argmin(), scores.shape)
    if not (
        _LEAST_POWER <= _POWERS[i] <= _MOST_POWER
        and fixed.explains(float(_variance(before)), float(variances[i, k]), _LEAST_EXPLAINED)
        and variances[i, k] * len(logs) < _MOST_SPREAD**2 * fixed.spare
        and not _follow_true_values(fixed, errors, logs, float(variances[i, k]))
    ):
        return None
    floor = np.median(errors * np.exp(_POWERS[i] * knees[k] - curves[i, k]))
    floor = min(floor, all_errors[all_errors > 0].min())
    law = _Law(min(float(_POWERS[i]), 1.0), float(f"{floor:.2g}"))
    try:
        law.form(all_errors, all_values).check("", all_values)
    except ValueError:  # values far below zero, which Proportional cannot take
        return None
    return law


def _follow_true_values(
    fixed: AtFixedCovariates, errors: np.ndarray, logs: np.ndarray, best: float
) -> bool:
    """Say whether errors miss a usual law by just the values' noise, as simulated ones do.

    That must hold both where the noise is small and where it is large. No law may do far better,
    and ``best`` is the variance about the best one.
    """
    allowed = np.exp(0.15 + 3 * np.sqrt(4 / len(logs)))
    for power in (0.5, 1.0):
        misses = fixed.left_of(np.log(errors) - power * logs)
        sigmas = np.expm1(misses / power) * np.exp(logs) / errors
        ratios = [np.mean(half**2) for half in np.array_split(sigmas[errors.argsort()], 2)]
        if 1 / allowed < min(ratios) and max(ratios) < allowed and best > 0.2 * _variance(misses):
            return True
    return False


def _variance(a: np.ndarray) -> np.ndarray:
    """Give the variance along the last axis, with a few stray rows drawn in."""
    ordered, stray = np.sort(a), a.shape[-1] // 25
    return ordered.clip(ordered[..., [stray]], ordered[..., [-1 - stray]]).var(axis=-1)


def _read_with(dataset: Dataset, laws: dict[int, _Law]) -> Dataset:
    """Read the table again with these laws, and with gaps for limits after a row's first."""
    raw, kept = dataset.raw, ~dataset.further_limits
    values, cov = np.where(kept, dataset.table, np.nan), dataset.table_cov * outer(kept)
    table = replace(dataset, values=values, cov=cov, limits=dataset.limits * kept, raw=None)
    forms: list[ErrorForm] = list(
        raw.forms if raw else [NormalError(e, e) for e in dataset.errors.T]
    )
    for j, law in laws.items():
        forms[j] = law.form(table.errors[:, j], values[:, j])
    x_scatter, samples = (raw.x_scatter, raw.samples) if raw else (None, None)
    return with_error_forms(table, forms, dataset.log, x_scatter, samples=samples)


def computed_errors(dataset: Dataset, curved: bool, as_matrix: bool) -> Iterator[str]:
    """Give one message for all such variables, since their effects add up."""
    plain = (j for j in range(len(dataset.names)) if _is_plain(dataset, j))
    laws = {j: law for j in plain if (law := _law_of(dataset, j))}
    if not laws:
        return
    few = dataset.rows(evenly(dataset.n, _MOST_ROWS))
    shift = largest_shift(_read_with(few, {}), _read_with(few, laws), dataset.n, curved)
    if not shift.at_least > _NOTABLE_SHIFT:
        return
    arguments, remedies = [], []
    for j, law in laws.items():
        argument, columns = ("x_err", dataset.p) if j < dataset.p else ("y_err", dataset.m)
        arguments.append(argument)
        entry = f"{law} as the entry of {argument} for {dataset.names[j]!r}"
        remedies.append(entry if columns > 1 else f"{argument}={law}")
    names = " and ".join(repr(dataset.names[j]) for j in laws)
    sided = any(not np.array_equal(*dataset.error_bars(j)) for j in laws)
    err = "the mean of the two sides" if sided else "the errors as they are now"
    if as_matrix:
        arguments, err = ["cov, precision"], "the square root of that variable's variance"
    yield (
        f"{', '.join(dict.fromkeys(arguments))}: the errors of {names} follow the measured values "
        "closely, as if computed from them. Read as fixed, they give too much weight to points "
        f"that fell low. To take them at the true values would move {shift.result} by roughly "
        f"{shift.sigmas:.1f} sigma. Pass {' and '.join(remedies)}, where err is {err}."
        + " Give x_err, y_err and corr in place of the matrix."
        * as_matrix
    )
