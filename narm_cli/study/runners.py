"""What runs a study's independent tasks, and the runner that takes them one after another here."""

import logging
from collections.abc import Callable, Iterator, Mapping

from narm_cli.errors import BatchError, explain
from narm_cli.runtime.messages import advising_a_study

log = logging.getLogger("narm")

Tasks = Mapping[str, Callable[[], None]]
Runner = Callable[[Tasks], Iterator[tuple[str, str | None]]]
"""Runs named tasks, and yields each name as it ends, with the reason if it failed."""


class RunnerLostError(BatchError):
    """A runner has nothing left to run its tasks on."""


def run_here(tasks: Tasks) -> Iterator[tuple[str, str | None]]:
    for name, task in tasks.items():
        yield name, attempt(task)


def attempt(task: Callable[[], None]) -> str | None:
    """Run the task, and give the reason if it fails."""
    try:
        with advising_a_study():
            task()
    except Exception as error:
        log.debug("a task failed", exc_info=True)
        return explain(error)
    return None
