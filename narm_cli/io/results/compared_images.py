"""Two images read on the same voxels, for comparing."""

from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io.images.contents import PEAKS, what_else
from narm_cli.io.images.reader import load_mask, open_image
from narm_cli.io.results.fods import read_fod, support
from narm_cli.io.results.peaks import read_peaks
from narm_cli.model.fod import Fod, Peaks
from narm_cli.model.voxels import Voxels
from narm_cli.sphere import harmonics


def load_pair(a: Path, b: Path, mask: Path | None) -> tuple[Fod, Fod | Peaks]:
    """The FOD `a` and the FOD or peaks `b`, inside `mask` or else wherever either has a value."""
    first, second = open_image(a), open_image(b)
    second.require_grid_of(first, interpolation="nearest")
    if mask:
        voxels = load_mask(mask, first)
    else:
        grid = first.everywhere()
        voxels = Voxels(support(first, grid) | support(second, grid), grid.affine)
        if not np.any(voxels.mask):
            raise InputError(f"{a} and {b} are both empty. Check how they were made.")
    fod = read_fod(first, voxels)
    count = second.header.volumes
    # Some numbers of volumes, such as 15, suit both kinds. Then the values decide.
    if count % 3 == 0 and not harmonics.lmax_of(count):
        return fod, read_peaks(second, voxels)
    table = second.read(voxels)
    if count % 3 == 0 and what_else(second, table) == PEAKS:
        return fod, read_peaks(second, voxels)
    return fod, read_fod(second, voxels, table=table)
