"""What every scan goes through as it is read: blank volumes and the background are left out."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from narm_cli.calibration.brain_mask import brain_voxels
from narm_cli.calibration.selection import require_enough, usable_voxels
from narm_cli.calibration.surroundings import Outside, adjoining_tissue, tissue_voxels
from narm_cli.errors import InputError
from narm_cli.model.gradients import GradientTable
from narm_cli.model.scan import Scan, sample_signals
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.messages import advice, note

log = logging.getLogger("narm")

# So many voxels are not all zero in one volume by chance.
_ENOUGH_VOXELS = 50


def admitted(
    read: Callable[[Sequence[Voxels]], list[np.ndarray]],
    voxels: Voxels,
    gradients: GradientTable,
    name: str,
    mask: str | None,
    *,
    auto_mask: bool = False,
    whole_image: bool = False,
) -> Scan:
    """The scan in all the tissue that `voxels` belong to. `read` gives the signal of such sets.

    `mask` is the name of the mask that the voxels are from; without one, they are the whole grid.
    With `whole_image`, the scan's surroundings reach to the image's edges.
    """
    if not gradients.has_shells:
        log.info("%s has no shells, so its responses are smooth functions of b", name)
    is_part = False
    if mask:
        margin, outside = voxels.margin(), Outside.of(voxels)
        signal, around, sampled = read((voxels, margin, outside.voxels))
        part = Scan(signal, voxels, gradients, name).amid(around, margin.coordinates)
        usable_voxels(part, mask)
        if not ((is_part := outside.holds_tissue(sampled, part)) or whole_image):
            return _without_blank_volumes(part)
        del signal, around, part
    grid = voxels.everywhere()
    image = _without_blank_volumes(Scan(read([grid])[0], grid, gradients, name))
    rows = grid.take(voxels.mask) if mask else _found_in(image, auto_mask)
    if is_part and (rows := adjoining_tissue(image, image.select_voxels(rows))).sum() > len(voxels):
        note(
            "%s is a part of the tissue in %s. narm learns from all %s voxels of that tissue.",
            mask,
            name,
            f"{rows.sum():,}",
        )
    if whole_image:
        return image.select_voxels(rows).amid(image.signal[~rows], grid.coordinates[~rows])
    return image.masked(rows)


def _found_in(image: Scan, auto_mask: bool) -> np.ndarray:
    usable = usable_voxels(image, None)
    rows = brain_voxels(image) if auto_mask else tissue_voxels(image)
    if not (rows & usable).any():
        raise InputError(
            f"No voxel of {image.name} stands clear of the noise. "
            + advice("Give a --mask.", in_study="Put a brain mask beside it.")
        )
    log.info("no mask given: using one of %d voxels, made from the scan", rows.sum())
    return rows


def _without_blank_volumes(scan: Scan) -> Scan:
    """Leave out volumes that are zero or NaN throughout, as a failed reconstruction leaves them."""
    has_signal = np.abs(sample_signals(scan)) > 0
    if has_signal.any(axis=1).sum() < _ENOUGH_VOXELS:
        return scan
    blank = ~has_signal.any(axis=0)
    # The sample only names suspects: it may all lie in an edge slice that `eddy` has zeroed.
    blank[blank] = [not (np.abs(scan.signal[:, k]) > 0).any() for k in np.flatnonzero(blank)]
    if blank.any():
        log.warning(
            "%s: leaving out volume %s (counting from 0), which holds no signal.",
            scan.name,
            ", ".join(map(str, scan.gradients.volume_numbers[blank])),
        )
        require_enough(scan.gradients.select(~blank), scan.name)
    return scan.select_volumes(~blank)
