"""The tissue that a mask belongs to. narm learns from all of it, and writes only the mask."""

from dataclasses import dataclass

import numpy as np

from narm_cli.calibration.brain_mask import brain_voxels
from narm_cli.calibration.noise.measure import clear_of_noise
from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import Scan, sample_signals
from narm_cli.model.voxels import Voxels

# Tissue has at least this share of the mask's median weighted signal and of its ratio to b=0, and
# half that share of its b=0 signal. Fluid, bone, muscle and noise each fall short in one.
_LIKE_TISSUE = 0.5
# A mask is a part if it leaves out this much tissue, as a share of its own volume.
_LEFT_OUT, _RIM = 0.15, 0.3
# An image has no background if this share of it stands clear of the noise.
_FILLED = 0.9
_SAMPLED = 8000


@dataclass(frozen=True, eq=False)
class Outside:
    """A sample of the `voxels` outside a mask, of which there are `count` in all."""

    voxels: Voxels
    count: int

    @classmethod
    def of(cls, mask: Voxels) -> "Outside":
        places, chosen = np.argwhere(mask.to_ras(~mask.mask)), np.zeros(mask.shape, bool)
        mask.to_ras(chosen)[tuple(places[sample_of(len(places), _SAMPLED)].T)] = True
        return cls(Voxels(chosen, mask.affine), len(places))

    def holds_tissue(self, signal: np.ndarray, scan: Scan) -> bool:
        """For the sample's `signal` (voxels, volumes), and the `scan` inside the mask."""
        share = np.sum(like_tissue(signal, scan)) / max(len(signal), 1)
        return bool(share * self.count > _LEFT_OUT * len(scan.signal))


def like_tissue(signal: np.ndarray, scan: Scan) -> np.ndarray:
    """Which rows of `signal` are like the usual voxel of `scan`."""
    table, inside = scan.gradients, sample_signals(scan)
    inside = inside[np.isfinite(inside).all(axis=1)]
    if not len(inside):
        return np.zeros(len(signal), bool)
    # By b, so that fluid counts for little even where there are low shells.
    means = np.c_[table.is_b0 / table.is_b0.sum(), table.b_values / table.b_values.sum()]
    with np.errstate(all="ignore"):
        b0, weighted = (signal @ means.astype(np.float32) / np.median(inside @ means, axis=0)).T
        return np.minimum(np.minimum(2 * b0, weighted), weighted / b0) > _LIKE_TISSUE


def adjoining_tissue(image: Scan, part: Scan) -> np.ndarray:
    """The rows of a whole `image` that are in the `part`, or in the brain that it touches."""
    from scipy import ndimage

    grid, inside = image.voxels, image.voxels.take(part.voxels.mask)
    body = tissue_voxels(image)
    labels = grid.take(ndimage.label(grid.scatter(body | inside))[0])
    grown = np.isin(labels, np.unique(labels[inside]))
    added = grown & ~inside
    is_alike = like_tissue(image.signal, part)[added]
    # Any mask has a rim of partial tissue, which counts for less.
    is_rim = grid.take(ndimage.binary_dilation(part.voxels.mask))[added]
    gained = np.where(is_rim, _RIM, 1) @ is_alike
    return grown if gained > _LEFT_OUT * inside.sum() and is_alike.mean() > 0.5 else inside


def tissue_voxels(image: Scan) -> np.ndarray:
    """The rows of a whole `image` that hold its brain. A crop or a phantom may be all tissue,
    and then there is no scalp to take off."""
    clear = _clear(image)
    if clear.mean() > _FILLED or not clear.any():
        return clear
    brain = clear & brain_voxels(image)
    if not brain.any():
        return clear
    dropped = image.signal[clear & ~brain]
    is_tissue = like_tissue(dropped, image.select_voxels(brain))
    return clear if is_tissue.sum() > min(len(dropped) / 2, 2 * _LEFT_OUT * brain.sum()) else brain


def _clear(scan: Scan) -> np.ndarray:
    """The rows whose b=0 signal stands clear of the noise."""
    if not (clear := clear_of_noise(scan)).any():
        return clear
    # A voxel with a NaN may yet be repaired, and is judged by the b=0 values that it has.
    doubtful = np.flatnonzero(~scan.usable())
    doubtful = doubtful[np.isnan(scan.signal[doubtful]).any(axis=1)]
    b0 = np.fmax.reduce(scan.signal[np.ix_(doubtful, scan.gradients.is_b0)], axis=1)
    known = scan.b0()[clear]
    # Where the background is all noise, the faintest voxel that was kept lies far above it.
    clear[doubtful] = b0 >= min(known.min(), 0.5 * float(np.median(known)))
    return clear
