"""Local maxima of functions given by even spherical harmonics.

Maxima are found on a grid, for as many rows at once as there are SIMD lanes, and then refined.
"""

from functools import cache

import numpy as np

from narm_cli.runtime.jit import kernel
from narm_cli.runtime.lanes import WIDTH, filled, load, store, total
from narm_cli.runtime.parallel import for_chunks
from narm_cli.runtime.tiles import Tiles, columns, multiply, tile
from narm_cli.sphere import grids, harmonics
from narm_cli.sphere.climbing import climb, to_polynomial

DEFAULT_THRESHOLD = 0.25

# A function counts as flat when the norm of its anisotropic part is below this share of f_00.
_FLAT = 1e-3
# Maxima closer than 5° are one peak.
_SAME_PEAK = float(np.cos(np.radians(5.0)))
# A grid point lies at most 3° from its peak, so it shows well over this share of the height.
_GRID_SHARE = 0.8
_MOST_PEAKS = 64


def find_peaks(
    coefficients: np.ndarray, num: int = 3, threshold: float = DEFAULT_THRESHOLD
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks of each row of `coefficients` that reach `threshold` times its largest.

    Returns the `num` largest as vectors (rows, num, 3) whose length is the amplitude, NaN where
    absent, and how many peaks each row has, which may exceed `num`. Flat rows, and rows that
    are not finite, have none.
    """
    vectors = np.empty((len(coefficients), num, 3), np.float32)
    counts = np.empty(len(coefficients), np.uint8)

    def work(chunk: slice) -> None:
        # A few sharp rows must not make all the others be searched at their SH order.
        last = coefficients.shape[1] - np.argmax(coefficients[chunk, ::-1] != 0, axis=1)
        order = chunk.start + np.argsort(last, kind="stable")
        for rows in np.array_split(order, len(order) // 256 + 1):
            vectors[rows], counts[rows] = _block_peaks(coefficients[rows], num, threshold)

    for_chunks(len(coefficients), 4096, work, "finding peaks")
    return vectors, counts


def _block_peaks(
    coefficients: np.ndarray, num: int, threshold: float = DEFAULT_THRESHOLD
) -> tuple[np.ndarray, np.ndarray]:
    """`find_peaks` for a few hundred rows, on the calling thread."""
    vectors = np.full((len(coefficients), num, 3), np.nan, np.float32)
    counts = np.zeros(len(coefficients), np.uint8)
    # Broad lobes leave the higher SH orders zero, and a lower SH order is searched faster.
    lmax = harmonics.lmax_in_use(coefficients)
    if not lmax:
        return vectors, counts
    coefficients = coefficients[:, : harmonics.coefficient_count(lmax)]
    block = np.where(np.isfinite(coefficients).all(axis=1)[:, None], coefficients, np.float64(0))
    block[np.linalg.norm(block[:, 1:], axis=1) <= _FLAT * np.abs(block[:, 0])] = 0
    padded = np.pad(block.astype(np.float32), [(0, -len(block) % WIDTH), (0, 0)])
    groups = np.ascontiguousarray(padded.reshape(-1, WIDTH, block.shape[1]).mT)
    axes, neighbours = _grid()
    setup = (axes, neighbours, _to_grid(lmax), columns(len(axes)), lmax, float(threshold))
    _search(groups, block @ to_polynomial(lmax), setup, vectors, counts)
    return vectors, counts


@cache
def _grid() -> tuple[np.ndarray, np.ndarray]:
    """The axes, and the numbers of the six nearest to each."""
    axes = grids.icosphere(4).copy()
    nearness = np.abs(axes @ axes.T)
    np.fill_diagonal(nearness, 0)
    return axes, np.argpartition(nearness, -6, axis=1)[:, -6:].astype(np.int32)


@cache
def _to_grid(lmax: int) -> Tiles:
    return tile(harmonics.basis(_grid()[0], lmax))


@kernel
def _search(
    groups: np.ndarray,
    polynomials: np.ndarray,
    setup: tuple[np.ndarray, np.ndarray, Tiles, np.ndarray, int, float],
    vectors: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`groups` (count, coefficients, lanes) has those of row `WIDTH` · group + lane."""
    axes, neighbours, to_grid, value, lmax, threshold = setup
    found, powers = np.empty((WIDTH, _MOST_PEAKS + 1, 4)), np.empty((3, 3, lmax + 1))
    rivals, zero = np.empty(WIDTH, np.float32), filled(0)
    for group in range(len(groups)):
        multiply(to_grid, groups[group], value)
        first, highest = WIDTH * group, filled(0)
        for point in range(len(axes)):
            highest = max(highest, load(value, point))
        for point in range(len(axes)):
            rival = filled(_GRID_SHARE * threshold) * highest
            for k in range(neighbours.shape[1]):
                rival = max(rival, load(value, neighbours[point, k]))
            # A little is added, since a tie counts as a maximum.
            if total(max(filled(1.000001) * load(value, point) - rival, zero)) > 0:
                store(rivals, 0, rival)
                start = (axes[point, 0], axes[point, 1], axes[point, 2])
                for lane in range(WIDTH):
                    if value[point, lane] >= rivals[lane] and value[point, lane] > 0:
                        row = first + lane
                        peak = climb(polynomials[row], start, powers)
                        counts[row] = _insert(found[lane], np.intp(counts[row]), peak)
        for row in range(first, min(first + WIDTH, len(counts))):
            own = found[row - first]
            while counts[row] > 0 and own[counts[row] - 1, 3] < threshold * own[0, 3]:
                counts[row] -= 1
            for number in range(min(counts[row], vectors.shape[1])):
                for k in range(3):
                    vectors[row, number, k] = own[number, k] * own[number, 3]


@kernel
def _insert(found: np.ndarray, count: int, peak: tuple[float, float, float, float]) -> int:
    """Add (x, y, z, height) to the list sorted by falling height, unless it is there already."""
    for old in range(count):
        cosine = found[old, 0] * peak[0] + found[old, 1] * peak[1] + found[old, 2] * peak[2]
        if abs(cosine) > _SAME_PEAK:
            return count
    place = count
    while place > 0 and found[place - 1, 3] < peak[3]:
        for k in range(4):
            found[place, k] = found[place - 1, k]
        place -= 1
    for k in range(4):
        found[place, k] = peak[k]
    return min(count + 1, _MOST_PEAKS)
