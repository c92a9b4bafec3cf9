"""The one thread budget."""

import os

_budget: int | None = None


def set_threads(count: int | None) -> None:
    """Use `count` threads from now on; None goes back to the default."""
    global _budget
    _budget = count


def thread_count() -> int:
    """How many threads long work may use."""
    return _budget or len(os.sched_getaffinity(0))
