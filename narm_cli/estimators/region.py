"""The part of a scan whose FODs are wanted."""

import numpy as np
from numpy.typing import ArrayLike

from narm_cli.errors import InputError
from narm_cli.model.scan import Scan
from narm_cli.runtime.messages import counted, note


def widened(
    scan: Scan, region: ArrayLike | None, name: str = "region"
) -> tuple[Scan, np.ndarray | None]:
    """The scan to learn from, and its rows in the mask and any `region`; None if those are all."""
    whole, rows = scan.widened()
    if region is not None:
        rows[rows.copy()] = _rows_of(region, scan, name)
    return whole, None if rows.all() else rows


def _rows_of(region: ArrayLike, scan: Scan, name: str) -> np.ndarray:
    """Which of the scan's rows lie in the image `region` (X, Y, Z), which messages call `name`."""
    image = np.nan_to_num(np.asarray(region)) != 0
    if image.shape != scan.voxels.shape:
        raise InputError(
            f"{name} has the shape {image.shape}. Give an image of the scan's, {scan.voxels.shape}."
        )
    rows = scan.voxels.take(image)
    if not (rows & scan.usable()).any():
        raise InputError(
            f"{name} has no voxel in the mask of {scan.name} that can be fitted. Give a region of "
            "this scan, and a mask that covers it."
        )
    if outside := int(image.sum() - rows.sum()):
        note("%s has %s outside the mask, where no FOD is fitted.", name, counted(outside, "voxel"))
    return rows
