"""Messages as plain lines on stderr, and the record of a job's warnings and notes.

A warning is for what could change a result, or needs the user's action. A note is for the rest of
what narm inferred or mended.
"""

import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("narm")

# Not a log handler, since notes are recorded also where the log's level hides them.
_open_records: ContextVar[tuple[list[str], ...]] = ContextVar("open_records", default=())
_is_in_study = ContextVar("is_in_study", default=False)


def note(message: str, *args: object) -> None:
    """Log `message % args` as information, and keep it for the sidecar and the report."""
    text = message % args if args else message
    log.info("%s", text)
    for notes in _open_records.get():
        if text not in notes:
            notes.append(text)


def counted(count: int, noun: str) -> str:
    """Such as "1 slice" or "2,500 slices", for a `noun` whose plural takes an s."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def advice(alone: str, *, in_study: str) -> str:
    """A remedy that the running command accepts: `narm batch` has no flags for one scan's files."""
    return in_study if _is_in_study.get() else alone


@contextmanager
def advising_a_study() -> Iterator[None]:
    token = _is_in_study.set(True)
    try:
        yield
    finally:
        _is_in_study.reset(token)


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


@contextmanager
def recorded_notes() -> Iterator[list[str]]:
    """A list that grows with the notes that this thread makes inside the block."""
    notes: list[str] = []
    token = _open_records.set((*_open_records.get(), notes))
    try:
        yield notes
    finally:
        _open_records.reset(token)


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
