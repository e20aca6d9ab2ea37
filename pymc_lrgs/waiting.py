"""What a user sees during a long wait, and how it is interrupted."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_log = logging.getLogger("pymc.lrgs")
_FIRST_REPORT, _LONGEST_SILENCE = 3.0, 60.0  # in seconds. Each silence is half as long as the wait
_stage: ContextVar[list[str] | None] = ContextVar("stage", default=None)


def note_progress(stage: str) -> None:
    """Set what the next report of the enclosing `reporting` says that it has come to."""
    if (latest := _stage.get()) is not None:
        latest[:] = [stage]


@contextmanager
def reporting(task: str) -> Iterator[None]:
    """Log now and then that a task is still going on, if it takes long. Also a decorator."""
    if _stage.get() is not None:  # the outermost task speaks for those within it
        yield
        return
    began, done, latest = time.monotonic(), threading.Event(), list[str]()

    def report() -> None:
        silence = _FIRST_REPORT
        while not done.wait(silence):
            seconds = time.monotonic() - began
            _log.info(f"{', '.join([task, *latest])}: {seconds:.0f} s so far.")
            silence = min(max(_FIRST_REPORT, seconds / 2), _LONGEST_SILENCE)

    token, thread = _stage.set(latest), threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        _stage.reset(token)
        thread.join()  # so that it is gone before PyMC forks


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the end. LLVM calls into Python, where it would be swallowed."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    caught: list[tuple] = []
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
