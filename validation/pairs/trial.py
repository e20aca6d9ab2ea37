"""Fit one pair as a user would, and record all that the package said."""

import logging
import signal
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import pymc_lrgs as lrgs
from pymc_lrgs.graph.conjugacy import read_model

from .advice import arguments
from .deviations import deviations
from .features import survey_of
from .telescope import simulate

MOST_SIGMAS = 4.0
_LEAST_ESS = 20  # below this, a short chain's width means little
_SHORT = {"draws": 300, "tune": 200, "chains": 1}
_FULL = {"draws": 1000, "tune": 300, "chains": 4}  # the defaults of ``sample``
# How the remarks begin that are of the run, and say nothing of the model.
_OF_THE_RUN = ("R-hat", "Compiling", "PyTensor", "Numba")


@dataclass(frozen=True)
class Settings:
    points: int = 2000
    full: bool = False  # the default length of run, in place of one short chain
    seconds: float = 120.0  # of CPU, for each fit
    seed: int = 2016


@dataclass
class Outcome:
    name: str
    status: str = "fitted"  # or "refused", "out of time" or "raised"
    message: str = ""  # of the refusal or the exception
    sigmas: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failed_checks: list[str] = field(default_factory=list)
    least_ess: float = 0.0
    seconds: float = 0.0
    full: bool = False

    @property
    def worst(self) -> str:
        """The parameter that is furthest from its truth."""
        return max(self.sigmas, key=lambda label: abs(self.sigmas[label]))

    @property
    def verdict(self) -> str:
        if self.status != "fitted":
            return self.status
        told = self.warnings or self.failed_checks
        if not (self.full or self.least_ess >= _LEAST_ESS):
            return "not mixed"
        if all(abs(sigmas) <= MOST_SIGMAS for sigmas in self.sigmas.values()):
            return "right, with an alarm" if told else "right"
        return "off, with an alarm" if told else "off in silence"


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


def _sample(model: pm.Model, rng: np.random.Generator, full: bool) -> Any:
    options = (_FULL if full else _SHORT) | {"cores": 1, "random_seed": rng, "progressbar": False}
    if not read_model(model).refused:
        return lrgs.sample(model, **options)
    with model:
        return pm.sample(step=lrgs.LRGSGibbs(), compute_convergence_checks=False, **options)


def _fit(outcome: Outcome, settings: Settings) -> None:
    survey = survey_of(outcome.name)
    rng = np.random.default_rng([settings.seed, *outcome.name.encode()])
    catalogue = simulate(rng, survey, settings.points)
    given = arguments(survey, catalogue)
    try:
        model = lrgs.model(**given)
    except Exception as error:
        if not _is_refusal(error):
            raise
        outcome.status, outcome.message = "refused", str(error)
        return
    idata = _sample(model, rng, settings.full)
    outcome.sigmas, outcome.least_ess = deviations(idata, catalogue.truth)
    passed = lrgs.diagnose(idata)["passed"]
    # One short chain is never called converged, which says nothing of the pair.
    counted = passed if settings.full else passed.drop("convergence")
    outcome.failed_checks = list(counted.index[~counted])


def _try_once(name: str, settings: Settings) -> Outcome:
    outcome, began = Outcome(name, full=settings.full), time.process_time()
    try:
        with _listening(outcome.warnings), _time_limit(settings.seconds):
            _fit(outcome, settings)
    except _OutOfTime:
        outcome.status = "out of time"
    except Exception:
        outcome.status, outcome.message = "raised", traceback.format_exc()
    outcome.seconds = round(time.process_time() - began, 1)
    return outcome


def try_pair(name: str, settings: Settings) -> Outcome:
    """Simulate and fit the catalogue that has the features in this name.

    A short chain that is off, or has not mixed, gives way to a full run if there is time for one.
    """
    short = _try_once(name, settings)
    if settings.full or not short.verdict.startswith(("off", "not mixed")):
        return short
    full = _try_once(name, replace(settings, full=True))
    return short if full.status == "out of time" else full
