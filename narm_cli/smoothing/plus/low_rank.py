"""A first, denoised look at the signals, by principal components in small patches."""

from functools import partial

import numpy as np

from narm_cli.model import blocks
from narm_cli.runtime.parallel import for_chunks
from narm_cli.smoothing.plus.shrinkage import optimal_gains

_EDGE = 6
_FEWEST_VOXELS = 100
# Tilings, in halves of a patch. Every voxel lies well inside a patch in one of them.
_SHIFTS = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
# Patches are shrunk this many at once, since threads would queue for the GIL between small calls.
_STACK = 16


def low_rank(signals: np.ndarray, coordinates: np.ndarray, redundancy: float) -> np.ndarray:
    """The `signals` (voxels, n), whose noise has unit variance, with most of it removed.

    Where neighbours share their noise, `redundancy` voxels count as one.
    The estimates from several tilings are averaged, each weighted against the noise that it keeps.
    """
    sums, weights = np.zeros_like(signals, np.float32), np.zeros(len(signals), np.float32)

    def work(patches: list[np.ndarray], chunk: slice) -> None:
        sizes = np.array([len(rows) for rows in patches[chunk]])
        rows, present = np.concatenate(patches[chunk]), np.arange(sizes.max()) < sizes[:, None]
        stack = np.zeros((*present.shape, signals.shape[1]))
        stack[present] = signals[rows]
        estimates, noise_kept = _shrunk(stack, present, redundancy)
        trust = np.repeat(1 / noise_kept, sizes)
        sums[rows] += estimates[present] * trust[:, None]
        weights[rows] += trust

    extent = np.ptp(coordinates, axis=0) + 1
    edge = blocks.cube_edge(extent, _EDGE, _FEWEST_VOXELS)
    places = coordinates - coordinates.min(axis=0)
    for shift in np.unique(_SHIFTS * (extent > edge) * (edge // 2), axis=0):
        patches = [rows for rows in blocks.members((places + shift) // edge) if len(rows)]
        patches.sort(key=len)  # So that a stack needs little padding.
        for_chunks(len(patches), _STACK, partial(work, patches), "denoising")
    sums /= weights[:, None]
    return sums


def _shrunk(
    stack: np.ndarray, present: np.ndarray, redundancy: float
) -> tuple[np.ndarray, np.ndarray]:
    """Patches with unit noise, their singular values shrunk optimally for the squared error.

    The `stack` (patches, rows, n) is zero in the rows that are not `present`. Also returns
    the share of the noise variance that is left in each patch.
    """
    size, counts = stack.shape[2], present.sum(axis=1, keepdims=True)
    means = (stack.sum(axis=1) / counts)[:, None]
    centred = stack - means
    centred[~present] = 0
    values, vectors = np.linalg.eigh(centred.mT @ centred)
    samples = np.maximum((counts - 1) / redundancy, 1)
    gains = optimal_gains(values / np.maximum(counts - 1, 1), size / samples)
    gains[values < 1e-12 * values[:, -1:]] = 0
    noise_kept = 1 / counts + np.sum(gains**2, axis=1, keepdims=True) * (1 / counts + 1 / size)
    used = gains.any(axis=0)
    vectors, gains = vectors[:, :, used], gains[:, None, used]
    return means + (centred @ vectors * gains) @ vectors.mT, np.minimum(noise_kept[:, 0], 1)
