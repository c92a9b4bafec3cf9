"""Spreading rows over threads.

Chunks have a fixed size and BLAS runs single-threaded inside each, so results do not depend on
the number of threads.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

from threadpoolctl import ThreadpoolController

from narm_cli.runtime.progress import Progress
from narm_cli.runtime.threads import thread_count


def for_chunks(total: int, size: int, work: Callable[[slice], None], label: str) -> None:
    """Call `work` on consecutive slices of `range(total)`, each of at most `size` rows."""
    chunks = [slice(start, min(start + size, total)) for start in range(0, total, size)]
    progress = Progress(label, len(chunks))
    with _libraries(len(sys.modules)).limit(limits=1):
        pool = ThreadPoolExecutor(thread_count())
        try:
            for _ in pool.map(work, chunks):
                progress.advance()
        finally:
            pool.shutdown(cancel_futures=True)


@lru_cache(maxsize=1)
def _libraries(_modules_loaded: int) -> ThreadpoolController:
    """Finding the threaded libraries is slow, and only an import can add one."""
    return ThreadpoolController()
