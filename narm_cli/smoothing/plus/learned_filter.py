"""The best linear estimate of a voxel's signal from its neighbourhood, learned from the scan.

The neighbourhoods' covariance over the whole scan, less the noise's, is that of the anatomy. The
Wiener filter that follows finds by itself how far each coordinate carries in each direction, such
as that a lobe continues along its own axis. Opposite neighbours are summed, which halves the size.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from narm_cli.model.correlation import Correlation
from narm_cli.model.lattice import RING, RowFinder
from narm_cli.runtime.parallel import for_chunks, in_order
from narm_cli.smoothing.plus.shrinkage import optimal_gains

# One of each opposite pair of neighbours, at one step and at two.
_OFFSETS = np.vstack([RING, 2 * RING])
_BOTH_WAYS = np.vstack([_OFFSETS, -_OFFSETS])
_MOST_SAMPLES = 40_000
_CHUNK = 1024
# Zero-filled noise has no power at high frequencies. This much is assumed there, so it can divide.
_LEAST_NOISE = 0.01


class Patches:
    """Each voxel's neighbourhood as one vector whose noise is white.

    The first `wide` coordinates of a signal come from two steps around, and those up to `count`
    from one. `to_centre` takes such a vector back to the voxel's own coordinates.
    """

    def __init__(self, correlation: Correlation, wide: int, count: int) -> None:
        pairs = len(_OFFSETS)
        summing = block_diag(1, np.hstack([np.eye(pairs)] * 2))
        noise = summing @ correlation.among(np.vstack([[0, 0, 0], _BOTH_WAYS])) @ summing.T
        self._parts, centres = [], []
        for columns, size in [(slice(0, wide), 1 + pairs), (slice(wide, count), 1 + len(RING))]:
            values, vectors = np.linalg.eigh(noise[:size, :size])
            roots = np.sqrt(np.maximum(values, 0) + _LEAST_NOISE)
            self._parts.append((columns, ((vectors / roots) @ vectors.T).astype(np.float32)))
            centre = (vectors * roots) @ vectors[0]
            centres.append(np.kron(centre[:, None], np.eye(columns.stop - columns.start)))
        self.count, self.to_centre = count, block_diag(*centres)
        self.whitening = block_diag(
            *(np.kron(matrix, np.eye(own.stop - own.start)) for own, matrix in self._parts)
        )

    def gather(self, signals: np.ndarray, finder: RowFinder, rows: np.ndarray) -> np.ndarray:
        """The vectors of `rows`, before `whitening`.

        A neighbour outside the mask is replaced by its opposite, or else by the nearest other.
        """
        table = finder.at(rows, _BOTH_WAYS)
        table = np.where(table < 0, np.roll(table, len(_OFFSETS), axis=1), table)
        lost = np.flatnonzero((table < 0).any(axis=1))
        table[lost] = _with_stand_ins(table[lost], rows[lost])
        vectors = []
        for columns, whitening in self._parts:
            own, pairs = signals[:, columns], len(whitening) - 1
            sums = own[table[:, :pairs]] + own[table[:, len(_OFFSETS) :][:, :pairs]]
            vectors += [own[rows], sums.reshape(len(rows), -1)]
        return np.hstack(vectors)


@dataclass(frozen=True, eq=False)
class LearnedFilter:
    """`matrix` and `offset` take the vectors of `patches` to estimates."""

    patches: Patches
    matrix: np.ndarray
    offset: np.ndarray

    def apply(self, signals: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The estimates. Coordinates beyond the patches' are zero."""
        finder, estimates = RowFinder(coordinates, 2), np.zeros_like(signals)

        def work(chunk: slice) -> None:
            vectors = self.patches.gather(signals, finder, np.arange(chunk.start, chunk.stop))
            estimates[chunk, : self.patches.count] = vectors @ self.matrix + self.offset

        for_chunks(len(signals), _CHUNK, work, "filtering")
        return estimates


def learn_filter(
    signals: np.ndarray, coordinates: np.ndarray, importance: np.ndarray, patches: Patches
) -> LearnedFilter:
    """The filter for `signals` with unit noise, to which each row matters by its `importance`."""
    finder = RowFinder(coordinates, 2)
    rows = np.arange(0, len(signals), len(signals) // _MOST_SAMPLES + 1)
    weights = importance[rows] / importance[rows].sum()
    # Taken off first, since float32 sums of squares would lose the small variances.
    level = weights @ signals[rows]
    centred = signals[:, : patches.count] - level[: patches.count]

    def moments(number: int) -> np.ndarray:
        chunk = slice(number * _CHUNK, (number + 1) * _CHUNK)
        vectors = patches.gather(centred, finder, rows[chunk]) * np.sqrt(weights[chunk, None])
        vectors = vectors.astype(np.float64)
        return vectors.T @ vectors

    covariance = sum(in_order(-(-len(rows) // _CHUNK), moments, "learning the filter"))
    values, vectors = np.linalg.eigh(patches.whitening @ covariance @ patches.whitening)
    gains = optimal_gains(values, len(values) * np.sum(weights**2))
    whitened = (vectors * gains) @ (vectors.T @ patches.to_centre)
    matrix = (patches.whitening @ whitened).astype(np.float32)

    alone = RowFinder(np.zeros((1, 3), int), 2)
    uniform = patches.gather(level[None], alone, np.zeros(1, int))[0]
    return LearnedFilter(patches, matrix, level[: patches.count] - uniform @ matrix)


def _with_stand_ins(table: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Each -1 replaced by the row's nearest neighbour that exists, or else by its centre."""
    filled = table.copy()
    for column, offset in enumerate(_BOTH_WAYS):
        rows = np.flatnonzero(table[:, column] < 0)
        order = np.argsort(np.sum((_BOTH_WAYS - offset / 2) ** 2, axis=1), kind="stable")
        others = table[rows][:, order]
        nearest = others[np.arange(len(rows)), np.argmax(others >= 0, axis=1)]
        filled[rows, column] = np.where(nearest < 0, centres[rows], nearest)
    return filled
