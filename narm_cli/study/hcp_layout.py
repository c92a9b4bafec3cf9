"""The scans of an HCP tree."""

import re
from collections.abc import Mapping
from pathlib import Path

from narm_cli.io.deviations import deviations_beside
from narm_cli.io.paths import IMAGE_ENDINGS
from narm_cli.io.scans import ScanFiles
from narm_cli.study.inventory import Inventory, StudyScan, label_of

PATTERN = "*/[T1w/]Diffusion/[data/]data.nii.gz"
SUBJECTS_FOLDERS = {"T1w", "Diffusion", "Diffusion_7T"}

_SCAN = re.compile(r"([^/]+)/(?:T1w/)?Diffusion(?:_7T)?/(?:data/)?data\.[a-z.]+$")


def add_subject(found: Inventory, subject: Path) -> None:
    """Add what a folder holds, if it is a subject's."""
    first, own = len(found), found.entries(subject)
    aligned = found.entries(own["T1w"]) if "T1w" in own else {}
    if len(found) > first:
        return  # The scan in native space must not stand in for one that cannot be read.
    for name, extra in (("Diffusion", {}), ("Diffusion_7T", {"acq": "7T"})):
        # Where HCP's pipelines put a subject's scan, the preferred place first.
        before = len(found)
        places = [found.entries(aligned[name]) if name in aligned else {}]
        if len(found) > before:
            continue
        # Beside a preferred scan, it does not matter if the others cannot be read.
        native = Inventory(found.root) if _image(places[0], "data") else found
        places.append(native.entries(own[name]) if name in own else {})
        places.append(native.entries(places[1]["data"]) if "data" in places[1] else {})
        scans = [(dwi, place) for place in places if (dwi := _image(place, "data"))]
        if not scans:
            continue
        (dwi, place), label = scans[0], label_of(subject.name)
        if not label:
            found.fail(
                dwi,
                f"The name of {subject} has no ASCII letter or digit, of which a BIDS label is "
                "made. Rename the folder.",
            )
            continue
        mask, grad_dev = _image(place, "nodif_brain_mask"), deviations_beside(dwi)
        files = ScanFiles(dwi, mask=mask, grad_dev=grad_dev)
        found.scans.append(StudyScan(files, {"sub": label, **extra}))
        for other, _ in scans[1:]:
            found.leave_out(other, f"{dwi.relative_to(found.root)} is fitted in its place")
    if len(found) == first and own.keys() & SUBJECTS_FOLDERS:
        found.leave_out(subject, "it has no [T1w/]Diffusion/[data/]data.nii.gz")


def subject_of(dwi: str) -> str | None:
    """The name of the subject's folder in the path of an HCP scan."""
    return match[1] if (match := _SCAN.search(dwi)) else None


def _image(entries: Mapping[str, Path], stem: str) -> Path | None:
    return next(filter(None, (entries.get(stem + ending) for ending in IMAGE_ENDINGS)), None)
