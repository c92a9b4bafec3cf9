"""What lies outside a mask. Much tissue there means that the mask is only a part of the brain."""

import logging
from dataclasses import dataclass

import numpy as np

from narm_cli.model.sampling import sample_of
from narm_cli.model.scan import Scan, sample_signals
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.messages import advice

log = logging.getLogger("narm")

# Tissue has at least this share of the mask's median b=0 signal, of its weighted signal, and of
# their ratio. Fluid, bone, muscle and noise each fall short in one.
_LIKE_TISSUE = 0.5
# A part has tissue along most of its border, and leaves out this much beside its own volume.
_OF_BORDER, _OF_VOLUME = 0.6, 0.5
_SAMPLED = 4000


@dataclass(frozen=True, eq=False)
class Outside:
    """A sample of the `voxels` outside a mask. Each stands for `counts` voxels, and is on the
    mask's `border` or not."""

    voxels: Voxels
    counts: np.ndarray
    border: np.ndarray

    @classmethod
    def of(cls, mask: Voxels) -> "Outside":
        from scipy import ndimage

        grown, counts = ndimage.binary_dilation(mask.mask), np.zeros(mask.shape, np.float32)
        for part in (grown & ~mask.mask, ~grown):
            if len(places := np.flatnonzero(part)):
                chosen = places[sample_of(len(places), _SAMPLED)]
                counts.flat[chosen] = len(places) / len(chosen)
        voxels = Voxels(counts > 0, mask.affine)
        return cls(voxels, voxels.take(counts), voxels.take(grown))

    def warn_if_part(self, signal: np.ndarray, scan: Scan, mask: str) -> None:
        """For the sample's `signal` (voxels, volumes), and the `scan` inside the named `mask`."""
        table, inside = scan.gradients, sample_signals(scan)
        inside = inside[np.isfinite(inside).all(axis=1)]
        if not (self.border.any() and len(inside)):
            return
        # By b, so that fluid counts for little even where there are low shells.
        means = np.c_[table.is_b0 / table.is_b0.sum(), table.b_values / table.b_values.sum()]
        with np.errstate(all="ignore"):
            b0, weighted = (signal @ means / np.median(inside @ means, axis=0)).T
            tissue = np.minimum(np.minimum(b0, weighted), weighted / b0) > _LIKE_TISSUE
        beyond = self.counts[tissue].sum() / len(scan.signal)
        if tissue[self.border].mean() > _OF_BORDER and beyond > _OF_VOLUME:
            log.warning(
                "%s looks like a part of the brain, or its white matter alone: it holds about "
                "%.2g%% of the tissue in %s. narm learns the noise, the responses and its priors "
                "from the mask, so the FODs can be several times too large or too small. %s",
                mask,
                100 / (1 + beyond),
                scan.name,
                advice(
                    "Give a whole brain's --mask, and this one as --region of `narm fit`.",
                    in_study="Put a whole brain's mask beside the scan.",
                ),
            )
