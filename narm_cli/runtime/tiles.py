"""Products of one small shared matrix with `lanes.WIDTH` columns."""

from typing import NamedTuple

import numpy as np

from narm_cli.runtime.jit import kernel
from narm_cli.runtime.lanes import WIDTH, broadcast, filled, load, store

# Enough running sums to hide a multiply-add's latency, and few enough for AVX2's registers.
ROWS = 6
_CACHE_LINE = 16


class Tiles(NamedTuple):
    """A block-diagonal matrix whose blocks are cut into strips of `ROWS` rows."""

    values: np.ndarray
    spans: np.ndarray
    """For each strip: its first row, its first column, and the column after its last."""


def tile(*blocks: np.ndarray) -> Tiles:
    """The block-diagonal matrix of `blocks`."""
    values, spans = [], []
    row, column = 0, 0
    for block in blocks:
        padded = np.pad(block, [(0, -len(block) % ROWS), (0, 0)])
        for start in range(0, len(block), ROWS):
            values.append(padded[start : start + ROWS].T.ravel())
            spans.append((row + start, column, column + block.shape[1]))
        row, column = row + block.shape[0], column + block.shape[1]
    return Tiles(np.concatenate(values, dtype=np.float32), np.array(spans))


def columns(rows: int) -> np.ndarray:
    """Zeroed, aligned space for `rows` rows, and for the extra rows that `multiply` overwrites."""
    size = (rows + ROWS) * WIDTH
    space = np.zeros(size + _CACHE_LINE, np.float32)
    start = -space.ctypes.data // 4 % _CACHE_LINE
    return space[start : start + size].reshape(-1, WIDTH)


@kernel
def multiply(matrix: Tiles, x: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ x, for an `out` from `columns`."""
    values, spans = matrix
    at = 0
    for strip in range(len(spans)):
        a = b = c = d = e = f = filled(0)
        for k in range(spans[strip, 1], spans[strip, 2]):
            column = load(x, k)
            a += broadcast(values, at) * column
            b += broadcast(values, at + 1) * column
            c += broadcast(values, at + 2) * column
            d += broadcast(values, at + 3) * column
            e += broadcast(values, at + 4) * column
            f += broadcast(values, at + 5) * column
            at += ROWS
        row = spans[strip, 0]
        store(out, row, a)
        store(out, row + 1, b)
        store(out, row + 2, c)
        store(out, row + 3, d)
        store(out, row + 4, e)
        store(out, row + 5, f)
