"""A scan's brain mask, from its files to the image."""

import logging
from pathlib import Path

from narm_cli.calibration.brain_mask import brain_voxels
from narm_cli.io.images.writer import save_image
from narm_cli.io.outputs import Outputs
from narm_cli.io.scans import ScanFiles

log = logging.getLogger("narm")


def write_mask(files: ScanFiles, path: Path, *, force: bool) -> None:
    outputs = Outputs(images=[path], inputs=files.paths(), force=force)
    outputs.check()
    scan = files.load_whole()
    brain = brain_voxels(scan)
    with outputs.writing():
        save_image(path, brain, scan.voxels, content="mask")
    log.info("wrote %s, with %d voxels", path, brain.sum())
