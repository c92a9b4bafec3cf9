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
