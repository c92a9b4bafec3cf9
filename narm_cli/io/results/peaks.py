"""Peaks in the layouts of MRtrix3's `sh2peaks` and FSL's `bedpostx`."""

from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.contents import SCAN, what_else
from narm_cli.io.images.reader import Image, load_mask, open_image
from narm_cli.io.images.writer import save_image
from narm_cli.io.outputs import together
from narm_cli.io.paths import PathLike
from narm_cli.model.fod import Peaks
from narm_cli.model.gradients import FEWEST_DIRECTIONS
from narm_cli.model.voxels import Voxels

# How BIDS's draft for diffusion describes such an image. Its optional FillValue is a number, and
# JSON has none for NaN, so that is left out.
PEAKS_ENCODING = {"Type": "3vector", "EncodingAxis": 3, "Reference": "xyz"}

_LEAST_FRACTION = 0.05


def load_peaks(path: PathLike, mask: PathLike | None = None) -> Peaks:
    """Read scanner-space peaks in `sh2peaks`' layout, inside `mask` or else in every voxel."""
    image = open_image(path)
    return read_peaks(image, load_mask(mask, image) if mask else image.everywhere())


def save_peaks(path: PathLike, peaks: Peaks) -> None:
    """Write x, y and z of each peak in turn, with NaN where there is none."""
    table = peaks.vectors.reshape(len(peaks.vectors), 3 * peaks.vectors.shape[1])
    save_image(path, table, peaks.voxels, fill=np.nan, content="peaks")


def read_peaks(image: Image, voxels: Voxels) -> Peaks:
    """The peaks of `voxels`, largest first. Some tools write zeros for an absent peak."""
    count, table = image.header.volumes, image.read(voxels)
    if count % 3 or (count > FEWEST_DIRECTIONS and what_else(image, table) == SCAN):
        raise InputError(
            f"{image.path} holds no peaks: its {count} volumes are not the x, y and z of vectors. "
            "Give the output of `narm peaks` or `sh2peaks`."
        )
    vectors = table.reshape(-1, count // 3, 3)
    lengths = np.nan_to_num(np.linalg.norm(vectors, axis=2), posinf=0)
    vectors[lengths == 0] = np.nan
    order = np.argsort(-lengths, axis=1, kind="stable")
    counts = np.minimum(np.count_nonzero(lengths, axis=1), 255).astype(np.uint8)
    return Peaks(np.take_along_axis(vectors, order[..., None], axis=1), counts, voxels)


def fsl_files(folder: Path, num: int) -> list[Path]:
    """The files of `save_dyads` for `num` fibres."""
    return [path for number in range(1, num + 1) for path in _fibre_files(folder, number)]


def save_fsl_peaks(folder: Path, peaks: Peaks) -> None:
    """Write unit vectors in the frame of FSL's bvecs, and each peak's share of the amplitudes."""
    vectors = np.nan_to_num(peaks.vectors) @ frames.bvec_frame(peaks.voxels.affine)
    amplitudes = np.linalg.norm(vectors, axis=2)
    tiny = np.finfo(float).tiny
    dyads = vectors / np.maximum(amplitudes, tiny)[..., None]
    shares = amplitudes / np.maximum(amplitudes.sum(axis=1, keepdims=True), tiny)
    with together():
        for peak in range(vectors.shape[1]):
            save_dyads(folder, peak + 1, dyads[:, peak], shares[:, peak], peaks.voxels)


def save_dyads(
    folder: Path, number: int, dyads: np.ndarray, fractions: np.ndarray, voxels: Voxels
) -> None:
    """Write one fibre's axes and fractions under bedpostx's names.

    As there, every fibre but the first also gets its axes with zeros where its fraction is slight.
    TractSeg reads those.
    """
    dyad_file, fraction_file, *masked = _fibre_files(folder, number)
    save_image(dyad_file, dyads, voxels, content="dyads")
    save_image(fraction_file, fractions, voxels, content="fraction")
    for path in masked:
        is_clear = fractions.astype(np.float32) >= np.float32(_LEAST_FRACTION)
        save_image(path, dyads * is_clear[:, None], voxels, content="dyads")


def _fibre_files(folder: Path, number: int) -> list[Path]:
    names = [f"dyads{number}", f"mean_f{number}samples"]
    names += [f"dyads{number}_thr{_LEAST_FRACTION}"] * (number > 1)
    return [folder / f"{name}.nii.gz" for name in names]
