"""Errors that a user can act on. Each message names the file, the cause and the remedy."""


class NarmError(Exception):
    """Base of every error that narm raises on purpose."""

    exit_code = 1


class InputError(NarmError):
    """An input is missing, unreadable, or does not suit the job."""

    exit_code = 3


class OutputError(NarmError):
    """An output exists already or cannot be written."""

    exit_code = 4


class BatchError(NarmError):
    """Some scans of a study failed; the others are finished."""

    exit_code = 5


def explain(error: Exception) -> str:
    """The message for any failure, foreseen or not."""
    if isinstance(error, NarmError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Give a tighter mask, fewer threads or more memory."
    return (
        f"Unexpected {type(error).__name__}: {error}. "
        "Run again with --debug, and report what it prints."
    )
