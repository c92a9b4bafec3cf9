"""The header of FreeSurfer's .mgh and .mgz images."""

from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHError, MGHHeader
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from narm_cli.io.images.headers import Header, damaged, require_usable, shape_and_volumes

ENDINGS = (".mgz", ".mgh")


def parse_header(block: bytes, path: Path) -> Header:
    """From the first bytes of the unzipped file."""
    try:
        with np.errstate(all="ignore"):
            stored = MGHHeader(block[:DATA_OFFSET])
            dtype, affine = stored.get_data_dtype(), stored.get_affine().astype(np.float64)
    except (MGHError, HeaderDataError, WrapStructError, KeyError):
        raise damaged(path, "it is not that of FreeSurfer's format") from None
    shape, volumes = shape_and_volumes(stored["dims"].tolist(), path)
    require_usable(affine, path)
    return Header(shape, volumes, affine, dtype, DATA_OFFSET, 1.0, 0.0, "")
