"""Real brains as cases: the hosts of implants, and the scans that are tracked."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
from nibabel.affines import from_matvec

from benchmarks.data import cases
from benchmarks.data.cases import Case
from benchmarks.peers import mrtrix as peers
from benchmarks.support.workspace import mrtrix, real_scan
from narm_cli.io.images.reader import open_image
from narm_cli.io.scans import save_scan
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels


def masked_scan(name: str) -> Case:
    """The real scan, in `dwi2mask`'s mask if it has none of its own. A name such as
    "mdt-b1k-b2k, b=1000" keeps one shell."""
    label, (name, _, shell) = re.sub(r"[/, =]+", "-", name), name.partition(", b=")
    case = cases.of_real_scan(name)
    is_thin = case.patch or min(case.image.voxels.shape) < 10
    case = replace(case, name=label, erosion=0 if is_thin else 3)
    if shell:
        table = case.image.gradients
        volumes = table.is_b0 | (np.abs(table.b_values - float(shell)) < 100)
        case = replace(case, image=case.image.select_volumes(volumes))
    if (real_scan(name) / "mask.nii.gz").exists():
        return case
    case.folder.mkdir(parents=True, exist_ok=True)
    save_scan(case.folder / "dwi.nii", case.image)
    arguments = ("dwi2mask", "dwi.nii", "brain.nii", "-fslgrad", "dwi.bvec", "dwi.bval")
    peers.once(case.folder / "brain", partial(mrtrix, *arguments, folder=case.folder))
    mask = case.mask & (open_image(case.folder / "brain.nii").read(case.image.voxels)[:, 0] > 0)
    return replace(case, mask=mask, judged=np.ones(mask.sum(), bool))


def coarser(case: Case) -> Case:
    """The scan with voxels of twice the side, each the mean of eight."""
    fine = case.image.voxels
    shape = np.array(fine.shape) // 2

    def averaged(table: np.ndarray) -> np.ndarray:
        image = fine.scatter(table)[: 2 * shape[0], : 2 * shape[1], : 2 * shape[2]]
        blocks = image.reshape(shape[0], 2, shape[1], 2, shape[2], 2, -1)
        return grid.take(blocks.mean(axis=(1, 3, 5), dtype=np.float32))

    grid = Voxels(np.ones(shape, bool), fine.affine @ from_matvec(2 * np.eye(3), np.full(3, 0.5)))
    image, mask = Scan(averaged(case.image.signal), grid, case.image.gradients), averaged(case.mask)
    return replace(case, image=image, mask=mask[:, 0] == 1, judged=np.ones(np.sum(mask == 1), bool))
