"""A first, denoised look at the signals, by principal components in small patches."""

from functools import partial

import numpy as np

from narm_cli.model import blocks
from narm_cli.runtime.parallel import for_chunks

_EDGE = 6
_FEWEST_VOXELS = 100
# Tilings, in halves of a patch. Every voxel lies well inside a patch in one of them.
_SHIFTS = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]])


def low_rank(signals: np.ndarray, sigma: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The `signals` (voxels, n), whose noise is white with level `sigma`, with most of it removed.

    The estimates from several tilings are averaged, each weighted against the noise that it keeps.
    """
    sums, weights = np.zeros_like(signals, np.float32), np.zeros(len(signals), np.float32)

    def work(patches: list[np.ndarray], chunk: slice) -> None:
        for rows in patches[chunk]:
            estimate, noise_kept = _shrunk(signals[rows] / sigma[rows, None].astype(np.float64))
            sums[rows] += estimate / noise_kept
            weights[rows] += 1 / noise_kept

    extent = np.ptp(coordinates, axis=0) + 1
    edge = blocks.cube_edge(extent, _EDGE, _FEWEST_VOXELS)
    places = coordinates - coordinates.min(axis=0)
    for shift in np.unique(_SHIFTS * (extent > edge) * (edge // 2), axis=0):
        patches = [rows for rows in blocks.members((places + shift) // edge) if len(rows)]
        for_chunks(len(patches), 32, partial(work, patches), "denoising")
    sums *= (sigma / weights)[:, None]
    return sums


def _shrunk(patch: np.ndarray) -> tuple[np.ndarray, float]:
    """A patch with unit noise, its singular values shrunk optimally for the squared error.

    The shrinker is Gavish and Donoho's. Also returns the share of the noise variance that is left.
    """
    count, size = patch.shape
    mean = patch.mean(axis=0)
    centred = patch - mean
    values, vectors = np.linalg.eigh(centred.T @ centred)
    long = max(count - 1, size)
    aspect = min(count - 1, size) / long
    kept = values / long > max((1 + np.sqrt(aspect)) ** 2, 1e-12 * values[-1])
    values, vectors = values[kept] / long, vectors[:, kept]
    gains = np.sqrt((values - aspect - 1) ** 2 - 4 * aspect) / values
    noise_kept = 1 / count + np.sum(gains**2) * (1 / count + 1 / size)
    return mean + (centred @ vectors * gains) @ vectors.T, min(noise_kept, 1.0)
