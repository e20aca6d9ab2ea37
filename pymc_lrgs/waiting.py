"""What a user sees during a long wait, and how it is interrupted."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_log = logging.getLogger("pymc.lrgs")
# In seconds. After a report at time t, the next comes t / 2 later, clipped to these two bounds.
_FIRST_REPORT = 3.0  # a shorter wait needs no explaining
_LONGEST_SILENCE = 60.0  # after a longer one, the task would seem to have hung
# The latest stage of the task, in a list of at most one, which the reporting thread shares.
_stage: ContextVar[list[str] | None] = ContextVar("stage", default=None)


def note_progress(stage: str) -> None:
    """Name the task's current stage, for the enclosing `reporting` to put in its next report."""
    latest = _stage.get()
    if latest is not None:
        latest[:] = [stage]


@contextmanager
def reporting(task: str) -> Iterator[None]:
    """Log now and then that a task is still going on, if it takes long. Also a decorator."""
    if _stage.get() is not None:  # when tasks are nested, only the outermost reports
        yield
        return
    began = time.monotonic()
    done = threading.Event()
    latest: list[str] = []

    def report() -> None:
        silence = _FIRST_REPORT
        while not done.wait(silence):
            seconds = time.monotonic() - began
            _log.info(f"{', '.join([task, *latest])}: {seconds:.0f} s so far.")
            silence = min(max(_FIRST_REPORT, seconds / 2), _LONGEST_SILENCE)

    token = _stage.set(latest)
    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        _stage.reset(token)
        thread.join()  # so that it is gone before PyMC forks


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the end of the block, and then pass it to the usual handler.

    While compiling, LLVM calls back into Python, and a KeyboardInterrupt raised there would be
    lost. This does nothing outside the main thread, or if Python has no handler for the signal.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    caught: list[tuple[int, FrameType | None]] = []
    signal.signal(signal.SIGINT, lambda number, frame: caught.append((number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            number, frame = caught[0]
            handler(number, frame)
