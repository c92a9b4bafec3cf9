"""Messages as plain lines on stderr, and the record of a job's warnings."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("narm")


def one_line(text: str) -> str:
    """`text` with line breaks, tabs, control codes and undecodable bytes written as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


@contextmanager
def messages_on_stderr(*, quiet: bool = False, debug: bool = False) -> Iterator[None]:
    """Show narm's messages. `quiet` keeps only warnings and errors; `debug` adds libraries'."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_LineFormatter())
    # Libraries' log records would reach stderr through logging's last resort.
    libraries = logging.StreamHandler(sys.stderr) if debug else logging.NullHandler()
    libraries.addFilter(lambda record: record.name != log.name)
    level = log.level
    log.setLevel(logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO)
    log.addHandler(handler)
    logging.root.addHandler(libraries)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_when_debugging
            yield
    finally:
        logging.root.removeHandler(libraries)
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list that grows with the warnings that this thread logs inside the block."""
    recorder = _Recorder()
    log.addHandler(recorder)
    try:
        yield recorder.messages
    finally:
        log.removeHandler(recorder)


def _show_when_debugging(message: Warning | str, *where: object, **_: object) -> None:
    log.debug("%s %s", message, where[:3])


class _LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        kind = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        line = f"narm: {kind}{one_line(record.getMessage())}"
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread and record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())
