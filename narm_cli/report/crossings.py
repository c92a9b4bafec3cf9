"""Choosing the region whose FODs a report draws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from narm_cli.model.fod import Fod, Peaks
from narm_cli.model.lattice import Lattice
from narm_cli.report.planes import Plane

_SIDE = 10
# In mm: how far around a voxel is looked at, to tell whether it lies deep in white matter.
_DEPTH = 4.0
# A voxel with one fibre counts this much, so that a scan without crossings still shows fibres.
_SINGLE_FIBRE_WORTH = 0.02


@dataclass(frozen=True, eq=False)
class Region:
    """A `window` of a `whole` slice, whose lower left `corner` is given in voxels."""

    whole: Plane
    window: Plane
    corner: np.ndarray


def crossing_region(fod: Fod, peaks: Peaks, strength: np.ndarray) -> Region:
    """The window, in any of the three planes, that shows the most crossings lying in its plane.

    A crossing counts by its second peak's relative height and its voxel's `strength`. It counts
    less where the neighbours do not share it, at the mask's rim, and away from deep white matter,
    where it is likely noise or an artefact.
    """
    voxels = peaks.voxels
    places = voxels.coordinates - voxels.coordinates.min(axis=0)
    shape = places.max(axis=0) + 1
    vectors = np.nan_to_num(peaks.vectors[:, :2])
    heights = np.linalg.norm(vectors, axis=2)
    axes = vectors / np.maximum(heights[..., None], 1e-30)
    crossing = heights[:, 1] / np.maximum(heights[:, 0], 1e-30) * _shared(peaks, axes)
    worth = (crossing + _SINGLE_FIBRE_WORTH) * strength * _centrality(places @ voxels.steps.T)
    worth *= _depth(fod)

    candidates = []
    for normal in range(3):
        across = voxels.steps[:, normal] / np.linalg.norm(voxels.steps[:, normal])
        volume = np.zeros(shape, np.float32)
        # The floor keeps the window inside the mask when there is no peak at all.
        volume[tuple(places.T)] = worth * np.prod(1 - (axes @ across) ** 2, axis=1) + 1e-4
        size = np.where(np.arange(3) == normal, 1, np.minimum(shape, _SIDE))
        sums = ndimage.uniform_filter(volume, size, mode="constant") * size.prod()
        middle = np.array(np.unravel_index(sums.argmax(), shape))
        candidates.append((sums.max(), normal, np.clip(middle - size // 2, 0, shape - size)))
    _, normal, corner = max(candidates, key=lambda candidate: candidate[:2])

    whole = Plane.at(voxels, normal, corner[normal] + voxels.coordinates[:, normal].min())
    left, bottom = corner = np.delete(corner, normal)
    window = replace(whole, rows=whole.rows[left : left + _SIDE, bottom : bottom + _SIDE])
    return Region(whole, window, corner)


def _shared(peaks: Peaks, axes: np.ndarray) -> np.ndarray:
    """From 0 to 1, how closely the face neighbours have a peak along each voxel's second."""
    total, rows = np.zeros(len(axes)), np.flatnonzero(peaks.counts > 1)
    for neighbours in Lattice(peaks.voxels).faces(rows).T:
        cosines = np.abs(np.einsum("vj,vpj->vp", axes[rows, 1], axes[neighbours])).max(axis=1)
        total[rows] += (neighbours >= 0) * cosines**32
    return total / 6


def _depth(fod: Fod) -> np.ndarray:
    """From 0 to 1, and low unless all the voxels around have much fibre.

    Motion and pulsation make false crossings beside the ventricles, as in the corpus callosum.
    """
    voxels, mass = fod.voxels, fod.coefficients[:, 0]
    full = np.clip(mass / max(np.quantile(mass, 0.9), 1e-30), 0, 1)
    sigma = _DEPTH / np.linalg.norm(voxels.affine[:3, :3], axis=0)
    sums, counts = (
        voxels.take(ndimage.gaussian_filter(voxels.scatter(values), sigma))
        for values in (full, np.ones_like(full))
    )
    return (sums / counts) ** 8


def _centrality(positions: np.ndarray) -> np.ndarray:
    squares = np.sum((positions - positions.mean(axis=0)) ** 2, axis=1)
    return np.exp(-squares / max(squares.mean(), 1e-9))
