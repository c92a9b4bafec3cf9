"""Spreading work over threads.

Chunks have a fixed size and BLAS runs single-threaded inside each, so results do not depend on
the number of threads.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from narm_cli.runtime.progress import Progress
from narm_cli.runtime.threads import thread_count

T = TypeVar("T")

# The one thread that takes the results cannot keep up with more, and each waiting one is memory.
_MOST_MAKERS = 8


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. On matrices as small as narm's, more only wait for each other."""
    with _libraries(len(sys.modules)).limit(limits=1):
        yield


def for_chunks(total: int, size: int, work: Callable[[slice], None], label: str) -> None:
    """Call `work` on consecutive slices of `range(total)`, each of at most `size` rows."""
    chunks = [slice(start, min(start + size, total)) for start in range(0, total, size)]
    progress = Progress(label, len(chunks))
    with serial_blas():
        pool = ThreadPoolExecutor(thread_count())
        try:
            for _ in pool.map(work, chunks):
                progress.advance()
        finally:
            pool.shutdown(cancel_futures=True)


def in_order(count: int, make: Callable[[int], T], label: str) -> Iterator[T]:
    """`make(0)`, `make(1)` and so on, made on several threads but only a few ahead of their use."""
    threads = min(thread_count(), _MOST_MAKERS)
    # Enough to keep every thread at work while the caller is busy with a result.
    ahead = 2 * threads - 1
    progress = Progress(label, count)
    pool = ThreadPoolExecutor(threads)
    try:
        waiting = deque(pool.submit(make, number) for number in range(min(ahead, count)))
        for number in range(ahead, ahead + count):
            yield waiting.popleft().result()
            progress.advance()
            if number < count:
                waiting.append(pool.submit(make, number))
    finally:
        pool.shutdown(cancel_futures=True)


@lru_cache(maxsize=1)
def _libraries(_modules_loaded: int) -> ThreadpoolController:
    """Finding the threaded libraries is slow, and only an import can add one."""
    return ThreadpoolController()
