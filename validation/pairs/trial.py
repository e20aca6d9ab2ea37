"""Fit one set of features as a user would, and record all that the package said."""

import logging
import signal
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model

from .advice import arguments
from .alarms import advised_code, first_cause, following
from .deviations import deviations
from .features import survey_of
from .outcome import FAILURES, Fit, Outcome
from .survey import Survey
from .telescope import simulate

LENGTHS = {
    "short": {"draws": 300, "tune": 200, "chains": 1},
    "longer": {"draws": 1200, "tune": 300, "chains": 1},
    "full": {"draws": 1000, "tune": 300, "chains": 4},  # the defaults of ``sample``
}
_MOST_REFITS = 2  # a user who has followed advice twice expects to be done
# A tree has a matrix of n by n. A curve or a cut has an integral at each point, in every move.
_SHARE_FOR_A_TREE = 0.1
_SHARE_FOR_A_CURVE = 0.125
_SHARE_FOR_A_CUT = 0.25
_SHARE_FOR_POOLED_GROUPS = 0.5  # each has several effects to draw
# How the remarks begin that are of the run, and say nothing of the model.
_OF_THE_RUN = ("R-hat", "Compiling", "PyTensor", "Numba")


@dataclass(frozen=True)
class Settings:
    points: int = 2000
    full: bool = False  # the default length of run, in place of one short chain
    seconds: float = 120.0  # of CPU, for each length of run
    seed: int = 2016
    # Give costly models fewer points. Diagnose only if a fit is off, or its errors follow x.
    thrifty: bool = False
    nuts: bool = True  # fit a model that needs NUTS, which takes minutes


class _OutOfTime(BaseException):
    """Not an ``Exception``, so that no library takes it for a fault of its own."""


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _OutOfTime

    before = signal.signal(signal.SIGPROF, stop)
    # It repeats, because Python drops an exception that is raised in a callback.
    signal.setitimer(signal.ITIMER_PROF, seconds, 5.0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


@contextmanager
def _listening(said: list[str]) -> Iterator[None]:
    """Add to ``said`` the package's warnings, and those in its log."""

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and not record.getMessage().startswith(_OF_THE_RUN):
            said.append(record.getMessage())
        return False

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if category is UserWarning and not str(message).startswith(_OF_THE_RUN):
            said.append(str(message))

    log = logging.getLogger("pymc.lrgs")
    level = log.level
    log.setLevel(logging.WARNING)
    log.addFilter(note)
    try:
        with warnings.catch_warnings(action="always"):
            warnings.showwarning = show
            yield
    finally:
        log.removeFilter(note)
        log.setLevel(level)


def _is_refusal(error: Exception) -> bool:
    """Say whether the package raised this on purpose."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(frame.filename).is_relative_to(Path(lrgs.__file__).parent)
    return ours and (frame.line or "").startswith(("raise ValueError", "raise TypeError"))


def _sample(model: pm.Model, rng: np.random.Generator, length: str) -> Any:
    options = LENGTHS[length] | {"cores": 1, "random_seed": rng, "progressbar": False}
    if not read_model(model).refused:
        return lrgs.sample(model, **options)
    with model:
        return pm.sample(step=lrgs.LRGSGibbs(), compute_convergence_checks=False, **options)


def _points(survey: Survey, settings: Settings) -> int:
    if survey.tree:
        return round(_SHARE_FOR_A_TREE * settings.points)
    if settings.thrifty and survey.curved:
        return round(_SHARE_FOR_A_CURVE * settings.points)
    if settings.thrifty and (survey.x_cut or survey.y_cut):
        return round(_SHARE_FOR_A_CUT * settings.points)
    if settings.thrifty and survey.pooled_groups:
        return round(_SHARE_FOR_POOLED_GROUPS * settings.points)
    return settings.points


def _failed_checks(idata: Any, length: str) -> dict[str, str]:
    """Give the advice of each check that fails."""
    table = lrgs.diagnose(idata).drop("influential points")  # it names no cause of a bias
    # One chain is never called converged, which says nothing of the features.
    counted = table if length == "full" else table.drop("convergence")
    return dict(counted["advice"][~counted["passed"]])


def _fit(outcome: Outcome, settings: Settings) -> None:
    """Fit the catalogue. While an alarm names a true cause, follow its advice and fit again."""
    survey = survey_of(outcome.name)
    rng = np.random.default_rng([settings.seed, *outcome.name.encode()])
    catalogue = simulate(rng, survey, _points(survey, settings))
    given = arguments(survey, catalogue)
    for refits in range(_MOST_REFITS + 1):
        fit = Fit()
        with _listening(fit.warnings):
            try:
                model = lrgs.model(**given)
            except Exception as error:
                if refits or not _is_refusal(error):  # advice must never lead to a refusal
                    raise
                outcome.status = "refused"
                outcome.message = str(error)
                return
            if not (settings.nuts or refits) and read_model(model).refused:
                outcome.status = "left to NUTS"
                return
            idata = _sample(model, rng, outcome.length)
            fit.sigmas, fit.least_ess = deviations(idata, catalogue.truth)
            outcome.fits.append(fit)
            if not outcome.has_mixed:
                return
            expects_alarm = survey.x_follows_errors and not refits
            if fit.is_off or expects_alarm or not settings.thrifty:
                fit.failed_checks = _failed_checks(idata, outcome.length)
        named = first_cause(survey, fit.alarms)
        if named is None or (refits and not fit.is_off):
            return
        fit.cause, alarm = named
        code = advised_code(alarm)
        if code is None:
            return
        given = following(code, given)


def _try_once(name: str, settings: Settings, length: str) -> Outcome:
    outcome = Outcome(name, length)
    try:
        with _time_limit(settings.seconds):
            _fit(outcome, settings)
    except _OutOfTime:
        outcome.status = "out of time"
    except Exception:
        outcome.status = "raised"
        outcome.message = traceback.format_exc()
    return outcome


def try_features(name: str, settings: Settings) -> Outcome:
    """Simulate and fit the catalogue that has the features in this name.

    A short chain that has not mixed gives way to a longer one. A failure is confirmed by a full
    run, since a user would have that.
    """
    began = time.process_time()
    outcome = _try_once(name, settings, "full" if settings.full else "short")
    while outcome.length != "full" and outcome.status == "fitted":
        if outcome.verdict == "not mixed" and outcome.length == "short":
            length = "longer"
        elif outcome.verdict in FAILURES:
            length = "full"
        else:
            break
        further = _try_once(name, settings, length)
        if further.status == "out of time":
            break
        outcome = further
    outcome.seconds = round(time.process_time() - began, 1)
    return outcome
