"""The anatomy phantom with what narm's model lacks: flat, wide fans and weak third fibres."""

import zlib
from functools import cache

import numpy as np
from scipy import sparse

from benchmarks.data.anatomy import TRUTH_AXES, Anatomy, anatomy
from benchmarks.data.fanning import uniform_field

# The spread across a fan, in radians, and that through it as a share of the first. narm's widest
# lobe is round, with a spread of 21°.
_WIDE, _NARROW = np.radians([10, 35]), (0.25, 0.7)
_THIRD_SHARES, _THIRD_SPREAD = (0.1, 0.2), np.radians(11)
# In voxels: a fan's plane and a third bundle's course change slowly.
_COURSE = 4


@cache
def flat_fans(brain: str) -> tuple[Anatomy, np.ndarray]:
    """The phantom, and the axis (voxels, 3) of the bundle that was added to each voxel's fibres."""
    sharp, rng = anatomy(brain), np.random.default_rng(zlib.crc32(f"flat {brain}".encode()))
    wide, narrow, share = (
        uniform_field(sharp.voxels, limits, rng) for limits in (_WIDE, _NARROW, _THIRD_SHARES)
    )
    planes, thirds = (
        _unit(np.column_stack([uniform_field(sharp.voxels, (-1, 1), rng, _COURSE) for _ in "xyz"]))
        for _ in range(2)
    )
    fibres = np.zeros(sharp.fibres.shape, np.float32)
    for row in np.flatnonzero(sharp.wm):
        entries = slice(*sharp.fibres.indptr[row : row + 2])
        axes, fractions = TRUTH_AXES[sharp.fibres.indices[entries]], sharp.fibres.data[entries]
        fans = fractions @ bingham(axes, planes[row], wide[row], wide[row] * narrow[row])
        third = bingham(thirds[[row]], planes[row], _THIRD_SPREAD, _THIRD_SPREAD)[0]
        fibres[row] = (1 - share[row]) * fans + share[row] * fractions.sum() * third
    return Anatomy(sharp.voxels, sparse.csr_array(fibres * (fibres > 1e-6)), sharp.csf), thirds


def bingham(axes: np.ndarray, towards: np.ndarray, wide: float, narrow: float) -> np.ndarray:
    """A Bingham distribution on `TRUTH_AXES` about each of `axes`, which fans out `towards` a
    direction. `wide` and `narrow` are the spreads of the two sines."""
    through = _unit(np.cross(axes, towards))
    sines = np.float32([np.cross(through, axes) / wide, through / narrow])
    shares = np.exp(-np.sum((sines @ TRUTH_AXES.T.astype(np.float32)) ** 2, axis=0) / 2)
    return shares / shares.sum(axis=1, keepdims=True)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
