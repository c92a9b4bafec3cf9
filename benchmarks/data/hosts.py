"""Real brains as cases: the hosts of implants, and the scans that are tracked."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.data import cases
from benchmarks.data.cases import Case
from benchmarks.peers import mrtrix as peers
from benchmarks.support.workspace import mrtrix, real_scan
from narm_cli.io.images.reader import open_image
from narm_cli.io.scans import save_scan


def masked_scan(name: str) -> Case:
    """The real scan, in `dwi2mask`'s mask if it has none of its own."""
    case = cases.of_real_scan(name)
    case = replace(case, name=name.replace("/", "-"), erosion=0 if case.patch else 3)
    if (real_scan(name) / "mask.nii.gz").exists():
        return case
    case.folder.mkdir(parents=True, exist_ok=True)
    save_scan(case.folder / "dwi.nii", case.image)
    arguments = ("dwi2mask", "dwi.nii", "brain.nii", "-fslgrad", "dwi.bvec", "dwi.bval")
    peers.once(case.folder / "brain", partial(mrtrix, *arguments, folder=case.folder))
    mask = case.mask & (open_image(case.folder / "brain.nii").read(case.image.voxels)[:, 0] > 0)
    return replace(case, mask=mask, judged=np.ones(mask.sum(), bool))
