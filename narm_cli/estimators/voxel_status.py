"""Telling of the voxels that got no sound fit: a note for a few, a warning for many."""

import logging

import numpy as np

from narm_cli.estimators.result import Status
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.messages import counted, note

log = logging.getLogger("narm")

MOST_FAULTY_SHARE = 0.01
# A generous mask loses voxels at its rim, this many deep. Holes further in cut through tracts.
_RIM = 2
_MOST_HOLES_SHARE = 0.001

# What became of them, and what to do if they are many.
_FAULTS = {
    Status.SKIPPED: (
        "skipped, since the signal is missing, is absurd, or has no b=0",
        "Check the mask and the preprocessing.",
    ),
    Status.UNCONVERGED: ("short of the solver's tolerance", "Check the response and the noise."),
    Status.FAILED: ("left empty, since the solver failed", "Check the scan's values."),
}


def report_voxel_status(name: str, voxels: Voxels, status: np.ndarray) -> None:
    """Log each kind of failure among the `status` of the scan with this `name`."""
    for kind, (fate, remedy) in _FAULTS.items():
        if not (count := int(np.sum(status == kind))):
            continue
        total = len(status)
        text = f"{name}: {count:,} of {total:,} voxels {'was' if count == 1 else 'were'} {fate}."
        holes = 0 if kind == Status.UNCONVERGED else int(np.sum(status[_deep(voxels)] == kind))
        if has_holes := holes > _MOST_HOLES_SHARE * total:
            text += f" Deep inside the mask: {counted(holes, 'voxel')}."
        if has_holes or count > MOST_FAULTY_SHARE * total:
            log.warning("%s %s", text, remedy)
        else:
            note(text)


def _deep(voxels: Voxels) -> np.ndarray:
    """Which rows lie further in than the mask's rim."""
    from scipy import ndimage

    return voxels.take(ndimage.binary_erosion(voxels.mask, iterations=_RIM))
