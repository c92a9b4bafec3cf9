"""The scans that every method is given.

Phantoms are seeded and real scans are split by a fixed rule, so a case is the same on every run.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.support.workspace import WORK, real_scan
from narm_cli.evaluation.bundle_phantom import BundlePhantom
from narm_cli.evaluation.paper_phantom import ISOTROPIC_DIFFUSIVITY
from narm_cli.evaluation.phantom import Phantom, even_subset
from narm_cli.io.images.reader import load_mask, open_image
from narm_cli.io.tables.gradient_files import find_gradient_files
from narm_cli.io.tables.gradients import load_gradients
from narm_cli.model.gradients import GradientTable
from narm_cli.model.response import Responses, tensor_response
from narm_cli.model.scan import Scan
from narm_cli.model.voxels import Voxels

# The two slices of mdt-b1k-b2k are slices 24 and 38 of their brain.
_MDT_SLICE_GAP = 14


@dataclass(frozen=True, eq=False)
class Case:
    """One scan to fit.

    Attributes:
        name: Names its folder of cached files.
        image: The scan inside and outside its mask, since dwidenoise's patches reach outside.
        mask: Which rows of `image` to fit.
        judged: Which rows of `scan` a score looks at. Peers that fit voxel by voxel skip the rest.
        responses: The true responses, where the peers are given them.
        tells_narm: Whether narm is given them too.
        patch: dwidenoise's `-extent`, where its default does not suit the grid.
        erosion: How many voxels `dwi2response dhollander` takes off the mask. Most masks here
            are thin or have no rim.
        denoised: The `image`'s signal for the peers, if dwidenoise belongs earlier in its pipeline.
        with_tournier: Whether the peers also try `dwi2response tournier` on a single shell.
        msmt_orders: The SH orders at which `msmt_csd` is run.
        csd_orders: Those of `csd`.
    """

    name: str
    image: Scan
    mask: np.ndarray
    judged: np.ndarray
    responses: Responses | None = None
    tells_narm: bool = True
    patch: str | None = None
    erosion: int = 0
    denoised: np.ndarray | None = None
    with_tournier: bool = True
    msmt_orders: tuple[int, ...] = (8, 12)
    csd_orders: tuple[int, ...] = (8,)

    @cached_property
    def scan(self) -> Scan:
        return self.image.masked(self.mask)

    @property
    def given_to_narm(self) -> Responses | None:
        """The true isotropic response serves only the peers' second tissue."""
        return Responses(self.responses.wm) if self.responses and self.tells_narm else None

    @cached_property
    def folder(self) -> Path:
        """Named by the content too, so that a changed case never meets old results."""
        table = self.image.gradients
        parts = [self.image.signal, table.directions, table.b_values, self.mask, self.judged]
        digest = hashlib.sha256(b"".join(part.tobytes() for part in parts))
        return WORK / f"{self.name}-{digest.hexdigest()[:8]}"


def of_paper_phantom(name: str, phantom: Phantom) -> Case:
    """Every method gets the true responses, and every voxel is judged."""
    shells = phantom.scan.gradients.shells
    isotropic = tensor_response((ISOTROPIC_DIFFUSIVITY,) * 2, phantom.responses.wm.s0, shells, 0)
    everywhere = np.ones(len(phantom.scan.voxels), bool)
    responses = replace(phantom.responses, csf=isotropic)
    return Case(name, phantom.scan, everywhere, everywhere, responses)


def of_bundle_phantom(name: str, phantom: BundlePhantom) -> Case:
    """Every method estimates its responses. Of the voxels without fibres, a tenth are judged."""
    judged = (phantom.anatomy.wm > 0) | sample(len(phantom.scan.voxels), 0.1)
    return Case(name, phantom.scan, np.ones(len(judged), bool), judged)


def of_real_scan(name: str) -> Case:
    """A real scan in its mask, less the voxels that no method could fit."""
    folder = real_scan(name)
    file = open_image(folder / "dwi.nii.gz")
    gradients, volumes = load_gradients(find_gradient_files(file.path), file)
    grid = file.everywhere()
    image = Scan(file.read(grid, volumes), grid, gradients, name)
    mask = image.usable()
    if (folder / "mask.nii.gz").exists():
        mask &= grid.take(load_mask(folder / "mask.nii.gz", file).mask)
    case = Case(name, image, mask, np.ones(mask.sum(), bool))
    return _with_slices_apart(case) if name == "mdt-b1k-b2k" else case


def halves(case: Case) -> tuple[Case, Case]:
    """Two scans that share no volume. Each has half of the b=0 volumes and of each shell."""
    first = first_half(case.image.gradients)
    one, other = (
        replace(case, name=f"{case.name}-half{number}", image=case.image.select_volumes(volumes))
        for number, volumes in enumerate([first, ~first], start=1)
    )
    return one, other


def first_half(table: GradientTable) -> np.ndarray:
    """Every other b=0 volume, and from each shell a half that is as evenly spread as the rest."""
    chosen = np.zeros(len(table), bool)
    chosen[np.flatnonzero(table.is_b0)[::2]] = True
    for shell in range(1, len(table.shells)):
        volumes = np.flatnonzero(table.shell_of == shell)
        chosen[volumes] = even_subset(table.directions[volumes], len(volumes) // 2)
    return chosen


def sample(count: int, share: float) -> np.ndarray:
    """A seeded choice of about that `share` of `count` rows."""
    return np.random.default_rng(0).random(count) < share


def at_most(rows: np.ndarray, count: int) -> np.ndarray:
    """A seeded choice of `count` of the boolean `rows`, or all if there are fewer."""
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(rows))[:count]
    return np.isin(np.arange(len(rows)), chosen)


def _with_slices_apart(case: Case) -> Case:
    """Put two slices back at their distance, and keep dwidenoise's patches within a slice."""
    old = case.image.voxels
    mask = np.zeros((*old.shape[:2], _MDT_SLICE_GAP + 1), bool)
    mask[:, :, ::_MDT_SLICE_GAP] = True
    image = replace(case.image, voxels=Voxels(mask, old.affine))
    return replace(case, image=image, patch="9,9,1")
