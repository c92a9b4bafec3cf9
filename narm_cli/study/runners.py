"""Running independent tasks one after another here, or on a Dask cluster."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from narm_cli.errors import InputError, NarmError, explain
from narm_cli.runtime.messages import recorded_warnings
from narm_cli.runtime.threads import thread_budget

log = logging.getLogger("narm")

Tasks = Mapping[str, Callable[[], None]]
Runner = Callable[[Tasks], Iterator[tuple[str, str | None]]]
"""Runs named tasks, and yields each name as it ends, with the reason if it failed."""

_CONNECT_SECONDS = 30
# A task spends the worker's whole thread budget, so a worker takes one at a time.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class _Ending:
    failure: str | None
    warnings: list[str]


@contextmanager
def runner(scheduler: str | None, threads: int | None) -> Iterator[Runner]:
    """The local runner, or one that uses the Dask `scheduler` with `threads` for each task."""
    if scheduler is None:
        yield _run_here
        return
    with _connect(scheduler) as client:
        yield partial(_run_on_cluster, client, threads)


def _run_here(tasks: Tasks) -> Iterator[tuple[str, str | None]]:
    for name, task in tasks.items():
        yield name, _attempt(task)


def _attempt(task: Callable[[], None]) -> str | None:
    try:
        task()
    except Exception as error:
        log.debug("a task failed", exc_info=True)
        return explain(error)
    return None


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise NarmError(
            "--scheduler needs Dask. Install narm with its `dask` extra, or `pip install "
            "distributed`."
        ) from None
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that "
            "`dask scheduler` printed."
        ) from error


def _run_on_cluster(
    client: Any, threads: int | None, tasks: Tasks
) -> Iterator[tuple[str, str | None]]:
    """Dask itself gives the task of a worker that dies to another."""
    from distributed import as_completed

    names = {client.submit(_on_worker, task, threads, pure=False): n for n, task in tasks.items()}
    log.info(
        "handed %d tasks to the cluster; workers so far: %d", len(names), len(client.nthreads())
    )
    for future in as_completed(names, loop=client.loop):
        try:
            ending = future.result()
        except Exception as error:
            ending = _Ending(f"The cluster lost it ({error!r}). See the workers' logs.", [])
        for warning in ending.warnings:
            log.warning("%s", warning)
        name = names.pop(future)
        # Or Dask would run the task again should its worker die later.
        future.release()
        yield name, ending.failure


def _on_worker(task: Callable[[], None], threads: int | None) -> _Ending:
    with _ONE_AT_A_TIME, thread_budget(threads), recorded_warnings() as warnings:
        return _Ending(_attempt(task), warnings)
