"""Two images read on the same voxels, for comparing.

The second may lie on another grid. Each voxel of the first then gets the second's nearest, turned
into the first's frame, so that nothing is blurred.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from narm_cli.errors import InputError
from narm_cli.io.images.contents import PEAKS, what_else
from narm_cli.io.images.reader import Image, load_mask, open_image
from narm_cli.io.results.fods import read_fod, support
from narm_cli.io.results.peaks import read_peaks
from narm_cli.io.tables.transforms import load_rigid, of_flirt
from narm_cli.model.fod import Fod, Peaks
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.messages import note
from narm_cli.sphere import harmonics
from narm_cli.sphere.rotations import sh_rotation

# Another reading of a transform is the right one if it halves the images' disagreement, and lowers
# it by at least this.
_CLEAR_GAIN = 0.1
_LPS = np.diag([-1.0, -1, 1, 1])


@dataclass(frozen=True)
class TransformFile:
    """The `path` of a matrix from registering the second image to the first."""

    path: Path
    is_flirt: bool


def load_pair(
    a: Path, b: Path, mask: Path | None, transform: TransformFile | None = None
) -> tuple[Fod, Fod | Peaks]:
    """The FOD `a` and the FOD or peaks `b`, inside `mask` or else wherever either has a value."""
    first, second = open_image(a), open_image(b)
    readings = _readings(transform, first, second) if transform else {"": np.eye(4)}
    matrix, grid = next(iter(readings.values())), first.everywhere()
    has_value = support(second, second.everywhere())
    if not (transform or second.is_on_grid_of(first)):
        note(
            "%s is on another grid, so each voxel of %s is matched with its nearest. That assumes "
            "that the head did not move; if it did, give --transform or --flirt.",
            b,
            a,
        )
    if mask:
        voxels = load_mask(mask, first)
    else:
        reached = grid.nearest_in(has_value, np.linalg.solve(second.header.affine, matrix))
        voxels = Voxels(support(first, grid) | reached, grid.affine)
        if not np.any(voxels.mask):
            raise InputError(f"{a} and {b} are both empty. Check how they were made.")
    fod, other = read_fod(first, voxels), _nearest(second, voxels, matrix)
    if other is None:
        raise InputError(
            f"{b} lies wholly outside the voxels of {a}. Register the two, and give --transform."
        )
    if transform and isinstance(other, Fod):
        _refuse_if_misread(fod, second, readings, transform.path)
    return fod, other


def _readings(transform: TransformFile, first: Image, second: Image) -> dict[str, np.ndarray]:
    """The transform as it was given, and then its likely mistakes, by their remedies."""
    stored, headers = load_rigid(transform.path), (first.header, second.header)
    mrtrix, flirt = stored, of_flirt(stored, *headers)
    swap = "Register the second image to the first, or swap the two here."
    if transform.is_flirt:
        back = np.linalg.inv(of_flirt(stored, *headers[::-1]))
        return {"": flirt, swap: back, "It seems to be MRtrix3's: give it as --transform.": mrtrix}
    back = np.linalg.inv(mrtrix)
    return {
        "": mrtrix,
        swap: back,
        "It seems to be FLIRT's: give it as --flirt.": flirt,
        "It seems to be in ITK's LPS axes: give ITK's or ANTs' own file.": _LPS @ stored @ _LPS,
    }


def _nearest(image: Image, voxels: Voxels, matrix: np.ndarray) -> Fod | Peaks | None:
    """The image at `voxels`, which `matrix` takes to its space; None if it reaches none of them."""
    to_index = np.linalg.solve(image.header.affine, matrix @ voxels.affine)
    index = np.floor(apply_affine(to_index, np.transpose(voxels.index)) + 0.5).astype(int)
    inside = ((index >= 0) & (index < image.header.shape)).all(axis=1)
    if not inside.any():
        return None
    needed = np.zeros(image.header.shape, bool)
    needed[tuple(index[inside].T)] = True
    own = Voxels(needed, image.header.affine)
    rows = own.scatter(np.arange(len(own)))[tuple(index[inside].T)]

    def gathered(table: np.ndarray, fill: float) -> np.ndarray:
        result = np.full((len(inside), *table.shape[1:]), fill, table.dtype)
        result[inside] = table[rows]
        return result

    found, turn = _fod_or_peaks(image, own), matrix[:3, :3]
    if isinstance(found, Peaks):
        vectors = (found.vectors @ turn).astype(np.float32)
        return Peaks(gathered(vectors, np.nan), gathered(found.counts, 0), voxels)
    table = found.coefficients
    if not np.array_equal(turn, np.eye(3)):
        table = table @ sh_rotation(turn, found.lmax).T
    return Fod(gathered(table, 0), voxels)


def _fod_or_peaks(image: Image, voxels: Voxels) -> Fod | Peaks:
    count = image.header.volumes
    # Some numbers of volumes, such as 15, suit both kinds. Then the values decide.
    if count % 3 == 0 and not harmonics.lmax_of(count):
        return read_peaks(image, voxels)
    table = image.read(voxels)
    if count % 3 == 0 and what_else(image, table) == PEAKS:
        return read_peaks(image, voxels)
    return read_fod(image, voxels, table=table)


def _refuse_if_misread(
    fod: Fod, second: Image, readings: dict[str, np.ndarray], path: Path
) -> None:
    """Judged by the correlation of the two images' SH order 2."""
    misfits, own = {}, fod.coefficients[:, 1:6].astype(np.float64)
    for remedy, matrix in readings.items():
        other = _nearest(second, fod.voxels, matrix)
        theirs = other.coefficients[:, 1:6] if isinstance(other, Fod) else 0 * own
        sizes = float(np.linalg.norm(own) * np.linalg.norm(theirs))
        misfits[remedy] = 1 - np.sum(own * theirs) / max(sizes, 1e-30)
    best = min(misfits, key=lambda remedy: misfits[remedy])
    if misfits[best] < min(misfits[""] / 2, misfits[""] - _CLEAR_GAIN):
        raise InputError(
            f"{path} aligns the images badly: they correlate by {1 - misfits['']:.2f}, against "
            f"{1 - misfits[best]:.2f} if it is read another way. {best}"
        )
