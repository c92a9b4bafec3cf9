"""Real whole brains, each with its place in the atlas."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from benchmarks.data.atlas import hcp1065
from benchmarks.data.cases import Case
from benchmarks.data.hosts import masked_scan
from benchmarks.data.registration import Warp, registered

HELD_OUT = "sag20-ap, corrected"
BRAINS = (
    "prisma-repeats/ortho",
    "philips-brain32, corrected",
    "sherbrooke-1.2mm, corrected",
    HELD_OUT,
)
MOVED = "philips-brain32"
"""The second of the `BRAINS`, as acquired. narm corrects it by itself, and the peers do not."""

_JUDGED = 8000
# The atlas's probability of white matter where streamlines start, and where peaks are judged.
_WHITE, _DEEP = 0.5, 0.9
# In mm. Lower down, the scans are distorted and the registration is poor.
_LOWEST = -5


@dataclass(frozen=True, eq=False)
class Brain:
    """A scan in its brain mask.

    Attributes:
        warp: From the scan to the atlas.
        match: The correlation of the two images that were registered.
        seeds: The boolean rows of white matter.
        sample: Those in which peaks are judged.
        axes: The atlas's axes (sample, 3, 3) there, in the scan's space; NaN where absent.
    """

    name: str
    case: Case
    warp: Warp
    match: float
    seeds: np.ndarray
    sample: np.ndarray
    axes: np.ndarray


def steady_sample(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the boolean `rows`, and nearly the same ones if a few of those change.

    The registration differs a little between machines, and the peers' figures are kept.
    """
    order = np.random.default_rng(0).permutation(len(rows))
    return np.isin(np.arange(len(rows)), order[rows[order]][:count])


@cache
def brain(name: str) -> Brain:
    atlas, case = hcp1065(), replace(masked_scan(name), with_tournier=False)
    warp, match = registered(case, atlas)
    points = apply_affine(case.scan.voxels.affine, np.transpose(case.scan.voxels.index))
    places = warp(points)
    index = apply_affine(np.linalg.inv(atlas.voxels.affine), places)
    white = ndimage.map_coordinates(atlas.white, index.T, order=1)
    sample = steady_sample((white > _DEEP) & (places[:, 2] > _LOWEST), _JUDGED)
    axes = warp.turned_back(points[sample], atlas.axes[tuple(np.rint(index[sample]).astype(int).T)])
    axes[~axes.any(axis=2)] = np.nan
    return Brain(name, case, warp, match, white > _WHITE, sample, axes)
