"""A simulated scan and its truth, as a folder of files."""

from pathlib import Path
from typing import Protocol

import numpy as np

from narm_cli.io.images.writer import save_image
from narm_cli.io.outputs import together
from narm_cli.io.paths import PathLike
from narm_cli.io.results.peaks import save_peaks
from narm_cli.io.scans import save_scan
from narm_cli.io.tables.responses import save_response
from narm_cli.model.fod import Peaks
from narm_cli.model.response import Responses
from narm_cli.model.scan import Scan

FILES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz", "response.txt", "truth.nii.gz")
TISSUE_FILES = ("response_gm.txt", "response_csf.txt")


class _Phantom(Protocol):
    @property
    def scan(self) -> Scan: ...
    @property
    def truth(self) -> Peaks: ...
    @property
    def responses(self) -> Responses: ...


def save_phantom(folder: PathLike, phantom: _Phantom) -> None:
    """Write `FILES`, and `TISSUE_FILES` where there are such tissues."""
    folder, voxels, responses = Path(folder), phantom.scan.voxels, phantom.responses
    with together():
        save_scan(folder / "dwi.nii.gz", phantom.scan)
        save_image(folder / "mask.nii.gz", np.ones(len(voxels), bool), voxels, content="mask")
        save_peaks(folder / "truth.nii.gz", phantom.truth)
        for suffix, response in (
            ("", responses.wm),
            ("_gm", responses.gm),
            ("_csf", responses.csf),
        ):
            if response:
                save_response(folder / f"response{suffix}.txt", response)
