"""Spreading a chosen set of rows over threads."""

from collections.abc import Callable

import numpy as np

from narm_cli.runtime.parallel import for_chunks


def for_rows(rows: np.ndarray, size: int, work: Callable[[np.ndarray], None], label: str) -> None:
    """Call `work` on consecutive pieces of the row numbers `rows`, each of at most `size`."""
    for_chunks(len(rows), size, lambda chunk: work(rows[chunk]), label)
