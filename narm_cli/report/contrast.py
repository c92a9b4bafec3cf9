"""How bright a voxel is drawn, and in which colour."""

import numpy as np

from narm_cli.model.fod import Fod, Peaks
from narm_cli.model.lattice import Lattice
from narm_cli.model.scan import Scan, typical_b0
from narm_cli.model.voxels import Voxels

WHITE_MATTER = 0.5
"""White matter is taken to be where `anisotropy` reaches this."""

# Order 2 gives a contrast like that of FA. Noise fills the higher SH orders.
_ORDER_TWO = slice(1, 6)
# Full brightness is this quantile of the voxels that correlate this well with their neighbours.
_BRIGHTEST = 0.95
_ALIKE = 0.9
# A voxel is dark below this share of the typical b=0 signal of tissue.
_DARK = 0.3


def anisotropy(fod: Fod, scan: Scan | None = None) -> np.ndarray:
    """The size of each FOD's terms of order 2, from 0 to 1 in the strongest white matter.

    Outside the brain, division by a small b=0 signal makes large FODs of noise. So voxels that
    are dark in the `scan` are dimmed, and the scale is set by those that resemble their neighbours.
    """
    terms = fod.coefficients[:, _ORDER_TWO]
    size = np.linalg.norm(terms, axis=1)
    alike = _correlation_with_neighbours(terms / np.maximum(size, 1e-30)[:, None], fod.voxels)
    if scan is not None and (usable := scan.usable()).any():
        b0 = scan.b0()[usable]
        size[usable] *= np.minimum(b0 / (_DARK * typical_b0(b0)), 1)
    for reference in (size[alike > _ALIKE], size[size > 0]):
        if len(reference):
            return np.minimum(size / np.quantile(reference, _BRIGHTEST), 1)
    return size


def direction_colours(peaks: Peaks, brightness: np.ndarray) -> np.ndarray:
    """RGB (voxels, 3), whose hue is that of the peaks' axes in scanner space."""
    hue = np.sqrt(np.nansum(peaks.vectors**2, axis=1))
    return hue / np.maximum(hue.max(axis=1, keepdims=True), 1e-30) * brightness[:, None]


def _correlation_with_neighbours(units: np.ndarray, voxels: Voxels) -> np.ndarray:
    around = np.zeros_like(units)
    for neighbours in Lattice(voxels).faces(slice(None)).T:
        around += units[neighbours] * (neighbours >= 0)[:, None]
    return np.einsum("ij,ij->i", units, around) / np.maximum(np.linalg.norm(around, axis=1), 1e-30)
