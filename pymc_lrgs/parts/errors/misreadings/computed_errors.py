"""Find plain errors that were computed from the values, if reading them as fixed matters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_lrgs.inputs.error_form import ErrorForm
from pymc_lrgs.inputs.table import Table
from pymc_lrgs.parts.errors.description import Proportional
from pymc_lrgs.parts.errors.forms import GrowingSides, ProportionalError
from pymc_lrgs.parts.errors.misreadings.follows import LEAST_ROWS, AtFixedCovariates
from pymc_lrgs.parts.errors.misreadings.loose_laws import are_roots_of_counts, loose_power
from pymc_lrgs.parts.errors.misreadings.shift import NOTABLE_SHIFT, Shift, Trial, read_with
from pymc_lrgs.spec import Spec

_POWERS = np.arange(2, 16) / 10  # the first and the last two only catch what is out of range
_LEAST_POWER, _MOST_POWER = 0.3, 1.3
_LEAST_EXPLAINED = 0.5
# The spread of ln(error) about its law. Exposures of 1 to 4 give 0.2. Errors that follow
# luminosities through distance alone have that of the fluxes, which is about 0.65.
_MOST_SPREAD = 0.28
_MOST_LOPSIDED = 1.5
_SHIFT_IF_UNSURE = 3.0  # in sigma


class _Law(NamedTuple):
    """The arguments of ``Proportional`` that describe some errors."""

    power: float
    floor: float = 0.0
    sure: bool = True  # False if errors that are rightly plain could look the same

    def form(self, errors: np.ndarray, values: np.ndarray) -> ErrorForm:
        def read(part: np.ndarray | float, label: str) -> np.ndarray:
            return np.broadcast_to(part, errors.shape)[:, None]

        stated = Proportional(errors, self.power, self.floor)
        return ProportionalError.read(stated, read, values[:, None])[0]

    def __str__(self) -> str:
        floor = f", floor={self.floor:g}" if self.floor else ""
        return f"Proportional(err, power={self.power:g}{floor})"


def _is_plain(table: Table, j: int) -> bool:
    """Say whether variable j's errors are read as fixed, and one bar can stand for both sides."""
    if (raw := table.raw) is None:
        return True
    form, drawn = raw.forms[j], raw.samples is not None and raw.samples.covered[:, j].any()
    if drawn or isinstance(form, ProportionalError | GrowingSides):
        return False
    short, long = np.minimum(form.minus, form.plus), np.maximum(form.minus, form.plus)
    return bool((long > _MOST_LOPSIDED * short).mean() < 0.25)


def _law_of(spec: Spec, j: int) -> _Law | None:
    """Find the law by which variable j's errors were computed from its values, if they were."""
    all_errors, all_values = np.add(*spec.table.error_bars(j)) / 2, spec.table.stated_values[:, j]
    usable = spec.table.detected[:, j] & (all_errors > 0) & (all_values >= all_errors)
    if usable.sum() < LEAST_ROWS or np.ptp(all_errors[usable]) == 0:
        return None
    fixed = AtFixedCovariates(spec, j, usable)
    errors, logs = all_errors[fixed.rows], np.log(all_values[fixed.rows])
    least_error = all_errors[all_errors > 0].min()
    law = _close_law(fixed, errors, logs, least_error)
    if law is None and are_roots_of_counts(all_values[usable], all_errors[usable]):
        law = _Law(0.5)
    if law is None and not _follow_true_values(fixed, errors, logs, np.inf):
        power = loose_power(fixed, errors, logs)
        law = _Law(power, sure=False) if power else None
    if law is None:
        return None
    if spec.table.log[j] and not law.floor and (all_values < 0).any():
        # Only a floor lets a positive true value be measured below zero, however faint it is.
        law = law._replace(floor=float(f"{least_error:.2g}"))
    try:
        form = law.form(all_errors, all_values)
        form.check("", all_values)
        read_with(spec, {j: form})
    except ValueError:  # values far below zero, which Proportional cannot take
        return None
    return law


def _close_law(
    fixed: AtFixedCovariates, errors: np.ndarray, logs: np.ndarray, least_error: float
) -> _Law | None:
    """Fit error^2 = c (knee^(2 power) + value^(2 power)), where c may follow the covariates."""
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
    floor = min(floor, least_error)
    return _Law(min(float(_POWERS[i]), 1.0), float(f"{floor:.2g}"))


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


def computed_errors(spec: Spec, trial: Trial, as_matrix: bool) -> Iterator[str]:
    """Give one message for all such variables, since their effects add up."""
    plain = (j for j in range(len(spec.table.names)) if _is_plain(spec.table, j))
    found = {j: law for j in plain if (law := _law_of(spec, j))}
    if not found:
        return
    sure = {j: law for j, law in found.items() if law.sure}
    # Laws that are in doubt must matter more. If they do not, the others get their own turn.
    turns = [] if sure == found else [(found, _SHIFT_IF_UNSURE)]
    if sure:
        turns.append((sure, NOTABLE_SHIFT))
    few = trial.stated
    errors = np.sqrt(np.diagonal(few.table.stated_cov, axis1=1, axis2=2))
    for laws, least in turns:
        forms = {
            j: law.form(errors[:, j], few.table.stated_values[:, j]) for j, law in laws.items()
        }
        if (shift := trial.shift_to(read_with(few, forms))).at_least > least:
            yield _message(spec.table, laws, shift, as_matrix)
            return


def _message(table: Table, laws: dict[int, _Law], shift: Shift, as_matrix: bool) -> str:
    arguments, remedies = [], []
    for j, law in laws.items():
        argument, columns = ("x_err", table.p) if j < table.p else ("y_err", table.m)
        arguments.append(argument)
        entry = f"{law} as the entry of {argument} for {table.names[j]!r}"
        remedies.append(entry if columns > 1 else f"{argument}={law}")
    names = " and ".join(repr(table.names[j]) for j in laws)
    sided = any(not np.array_equal(*table.error_bars(j)) for j in laws)
    err = "the mean of the two sides" if sided else "the errors as they are now"
    if as_matrix:
        arguments, err = ["cov, precision"], "the square root of that variable's variance"
    doubtful = " and ".join(repr(table.names[j]) for j, law in laws.items() if not law.sure)
    message = (
        f"{', '.join(dict.fromkeys(arguments))}: the errors of {names} follow the measured values"
        f"{' on average' if doubtful else ''}, as if computed from them. Read as fixed, such "
        "errors give too much weight to points that fell low. To take them at the true values "
        f"would move {shift}. {'If they were so computed, pass' if doubtful else 'Pass'} "
        f"{' and '.join(remedies)}, where err is {err}."
    )
    if as_matrix:
        message += " Give x_err, y_err and corr in place of the matrix."
    if doubtful:
        message += (
            f" But if the errors of {doubtful} follow the values through something else, such as "
            "distance, they are right as they are. The table cannot settle that: see how the "
            "catalogue made them."
        )
    return message
