"""Running tasks on a Dask cluster, whose workers may die, retire or never come.

Dask blames a worker's death on every task that it held, though only one was running. So each task
notes on the scheduler where it starts, and is given up only for deaths that it was running in.
"""

import logging
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from narm_cli.errors import InputError, NarmError
from narm_cli.runtime.messages import counted, recorded_notes, recorded_warnings
from narm_cli.runtime.threads import thread_budget
from narm_cli.study.runners import Runner, RunnerLostError, Tasks, attempt
from narm_cli.study.worker_threads import threads_of

log = logging.getLogger("narm")

_CONNECT_SECONDS = 30
_POLL_SECONDS = 1.0
# One death may be chance, such as a node's failure.
_MOST_DEATHS = 2
# How often Dask may give up a task that has not been seen to kill a worker.
_MOST_SUBMISSIONS = 10
# A task spends the worker's whole thread budget, so a worker takes one at a time.
_ONE_AT_A_TIME = threading.Lock()

_OUT_OF_MEMORY = (
    "Its worker died each time that it ran, most likely for lack of memory. Give each worker "
    "more (`--memory-limit`, or the job's memory; Dask stops a worker at 95% of it), or give the "
    "scan a tighter mask. The workers' logs tell the cause."
)


@dataclass(frozen=True)
class _Ending:
    failure: str | None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    threads: int | None = None

    def tell(self, name: str) -> None:
        """Repeat here what the task said in its worker's log."""
        if self.threads:
            log.info("%s ran on %s", name, counted(self.threads, "thread"))
        for text in self.notes:
            log.info("%s", text)
        for text in self.warnings:
            log.warning("%s", text)


@contextmanager
def cluster_runner(scheduler: str, threads: int | None, wait_minutes: float) -> Iterator[Runner]:
    """Gives each task `threads`, or else its worker's share of the cores.

    It stops once there has been no worker for `wait_minutes`.
    """
    with _connect(scheduler) as client:
        yield _Cluster(client, threads, wait_minutes).run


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


@dataclass(frozen=True)
class _Cluster:
    client: Any
    threads: int | None
    wait_minutes: float

    def run(self, tasks: Tasks) -> Iterator[tuple[str, str | None]]:
        from distributed import KilledWorker

        ended: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        run, submissions, futures = uuid.uuid4().hex, Counter[str](), {}

        def submit(name: str) -> None:
            submissions[name] += 1
            arguments = tasks[name], self.threads, f"narm-{run}-{name}"
            futures[name] = self.client.submit(_on_worker, *arguments, pure=False)
            futures[name].add_done_callback(lambda future: ended.put((name, future)))

        for name in tasks:
            submit(name)
        handed = counted(len(tasks), "task")
        log.info("handed %s to the cluster; workers so far: %d", handed, self._workers())
        while futures:
            name, future = self._next_of(ended)
            del futures[name]
            try:
                ending = future.result()
            except KilledWorker:
                if submissions[name] < _MOST_SUBMISSIONS:
                    submit(name)
                    continue
                ending = _Ending(_OUT_OF_MEMORY)
            except Exception as error:
                self._workers()  # If the scheduler is gone, that is not this task's failure.
                ending = _Ending(f"The cluster lost it ({error!r}). See the workers' logs.")
            finally:
                # Or Dask would run the task again should its worker die later.
                future.release()
            ending.tell(name)
            yield name, ending.failure

    def _next_of(self, ended: queue.SimpleQueue[tuple[str, Any]]) -> tuple[str, Any]:
        """Wait for a task to end, for as long as there are workers or hope of some."""
        alone_since = None
        while True:
            try:
                return ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                pass
            if self._workers():
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                log.warning(
                    "The cluster has no workers. Waiting up to %g minutes for one (--worker-wait).",
                    self.wait_minutes,
                )
            elif time.monotonic() - alone_since >= 60 * self.wait_minutes:
                raise RunnerLostError(
                    f"The cluster has had no workers for {self.wait_minutes:g} minutes. "
                    "Start some, or raise --worker-wait."
                )

    def _workers(self) -> int:
        try:
            return len(self.client.nthreads())
        except Exception as error:
            raise RunnerLostError(
                "The Dask scheduler no longer answers. Start it again."
            ) from error


def _on_worker(task: Callable[[], None], threads: int | None, topic: str) -> _Ending:
    from distributed import get_client, get_worker

    with _ONE_AT_A_TIME:
        client = get_client()
        if sum(_died(client, worker) for _, worker in client.get_events(topic)) >= _MOST_DEATHS:
            return _Ending(_OUT_OF_MEMORY)
        client.log_event(topic, get_worker().address)
        threads = threads or threads_of(get_worker(), client)
        with thread_budget(threads), recorded_warnings() as warnings, recorded_notes() as notes:
            return _Ending(attempt(task), warnings, notes, threads)


def _died(client: Any, worker: str) -> bool:
    """Whether the worker is gone without having retired, as it does at the end of its lifetime."""
    return any(
        event.get("action") == "remove-worker" and not event.get("expected")
        for _, event in client.get_events(worker)
        if isinstance(event, dict)
    )
