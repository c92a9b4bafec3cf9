"""The test for flipped gradients, as `check`, `fit` and `report` run it."""

import logging

from narm_cli.io.frames import bvec_frame
from narm_cli.io.scans import ScanFiles
from narm_cli.model.coherence import GradientCheck, check_gradients
from narm_cli.model.scan import Scan

log = logging.getLogger("narm")


def checked_gradients(scan: Scan, files: ScanFiles, *, quick: bool) -> GradientCheck:
    """Run the test in the axes of the file that the user would edit, and warn if it fails."""
    frame = None if files.by_role()["grad"] else bvec_frame(scan.voxels.affine)
    check = check_gradients(scan, quick=quick, frame=frame)
    if check.verdict == "suspect":
        log.warning("%s", check.message)
    return check
