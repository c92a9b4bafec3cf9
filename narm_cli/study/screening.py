"""Telling the images of a study that are named as diffusion scans, but cannot be any."""

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io.images.reader import open_image
from narm_cli.io.scans import ScanFiles
from narm_cli.io.tables.gradients import stored_columns
from narm_cli.model.gradients import FEWEST_DIRECTIONS, HIGHEST_LISTED_B0


def why_no_diffusion_scan(files: ScanFiles) -> str | None:
    """The reason to leave an image out, such as that it holds only reverse-phase b=0 volumes.

    None for any image in doubt, damaged ones too, so that its fit fails and tells the cause.
    """
    roles = files.by_role()
    table = roles["grad"] or roles["bval"]
    try:
        if table is None:
            is_alone = open_image(files.dwi).header.volumes == 1
            return "it is a single volume without gradients" if is_alone else None
        if not table.is_file():
            return None
        width = 4 if table == roles["grad"] else 1
        b_values = stored_columns(table, width, open_image(files.dwi))[:, -1]
        if len(b_values) > 1 and _is_weighted(b_values):
            return None
    except InputError:
        return None
    return "it is a single volume" if len(b_values) == 1 else "it has only b=0 volumes"


def _is_weighted(b_values: np.ndarray) -> bool:
    if not (np.abs(b_values) <= HIGHEST_LISTED_B0).all():
        return True
    # b-values in ms/µm² are small too, but many of them stand well above the least.
    return bool(np.sum(b_values > max(2 * b_values.min(), 0.25)) >= FEWEST_DIRECTIONS)
