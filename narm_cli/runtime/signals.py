"""Stopping on Ctrl-C, SIGTERM or SIGHUP without leaving anything half-written.

The handler cleans up and then lets the signal end the process. An exception would wait for
running kernels, could be swallowed inside the compiler, and would not stop a shell's loop.
"""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("narm")

_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_cleanups: list[Callable[[], None]] = []


@contextmanager
def stop_cleanly() -> Iterator[None]:
    """Answer a stop signal by running the registered cleanups, then dying of it."""
    with _handled_by(_stop):
        yield


@contextmanager
def on_stop(cleanup: Callable[[], None]) -> Iterator[None]:
    """Have `cleanup` run if the process is stopped inside this block."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold stop signals back until the end of a short block."""
    held: list[int] = []
    try:
        with _handled_by(lambda number, _: held.append(number)):
            yield
    finally:
        for number in held:
            signal.raise_signal(number)


@contextmanager
def _handled_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A signal that the caller chose to ignore, as `nohup` does, stays ignored.
    heeded = [s for s in _STOP_SIGNALS if signal.getsignal(s) not in (signal.SIG_IGN, None)]
    before = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, old_handler in before.items():
            signal.signal(number, old_handler)


def _stop(number: int, _frame: object) -> None:
    try:
        for cleanup in _cleanups:
            cleanup()
        log.error("stopped by %s", signal.Signals(number).name)
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    # The first process of a container is immune to signals that it does not handle.
    raise SystemExit(128 + number)
