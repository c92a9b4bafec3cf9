"""The folder of FSL's `bedpostx`, as `probtrackx2` and XTRACT read it.

FSL reverses the first axis of a right-handed image as it reads it, and tracks along the axes that
it then has. So directions are in the frame of its bvecs.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.estimators.confidence import Confidence
from narm_cli.estimators.options import DEFAULT_SAMPLES, MOST_SAMPLES
from narm_cli.estimators.samples import FibreSamples, sample_fibres
from narm_cli.io import frames
from narm_cli.io.images.writer import save_image, save_volumes
from narm_cli.io.outputs import together
from narm_cli.io.paths import PathLike
from narm_cli.io.results.confidence import measured
from narm_cli.io.results.peaks import fsl_files, save_dyads
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.parallel import in_order

_FIBRES = 3
_MASK, _TOTAL = "nodif_brain_mask", "mean_fsumsamples"
_MERGED = ("merged_th{}samples", "merged_ph{}samples", "merged_f{}samples")
_SUMMARIES = ("mean_th{}samples", "mean_ph{}samples", "dyads{}_dispersion")
# probtrackx takes an angle of exactly zero for a voxel without data, and does not step there.
_LEAST_ANGLE = 1e-6


def bedpostx_files(folder: Path) -> list[Path]:
    numbered = [n.format(fibre + 1) for fibre in range(_FIBRES) for n in _MERGED + _SUMMARIES]
    own = [_file(folder, name) for name in (_MASK, _TOTAL, *numbered)]
    return own + fsl_files(folder, _FIBRES)


def save_bedpostx(
    folder: PathLike,
    confidence: Confidence | None,
    *,
    samples: int = DEFAULT_SAMPLES,
    seed: int = 0,
) -> None:
    """Write the folder of `narm fit --bedpostx`. Only a few samples are in memory at a time."""
    folder, confidence = Path(folder), measured(confidence, folder)
    if not 1 <= samples <= MOST_SAMPLES or seed < 0:
        raise InputError(
            f"{folder} cannot have {samples} samples with the seed {seed}. Ask for 1 to "
            f"{MOST_SAMPLES}, with a seed that is not negative."
        )
    voxels = confidence.peaks.voxels
    frame, total = frames.bvec_frame(voxels.affine).astype(np.float32), np.zeros(len(voxels))
    with together():
        save_image(_file(folder, _MASK), np.ones(len(voxels), bool), voxels, content="mask")
        for number, fibre in enumerate(sample_fibres(confidence, samples, seed), start=1):
            turned = replace(fibre, axes=fibre.axes @ frame, across=fibre.across @ frame)
            total += _save_fibre(folder, number, turned, voxels)
        save_image(_file(folder, _TOTAL), total, voxels, content=_TOTAL)


def _save_fibre(folder: Path, number: int, fibre: FibreSamples, voxels: Voxels) -> np.ndarray:
    """Write one fibre's images, and return its mean fraction."""
    makers = (
        lambda sample: _polar(fibre.directions(sample)),
        lambda sample: _azimuth(fibre.directions(sample)),
        fibre.fractions,
    )
    for pattern, make in zip(_MERGED, makers, strict=True):
        name = pattern.format(number)
        save_volumes(_file(folder, name), fibre.count, make, voxels, content=name)

    means, tensors = np.zeros((3, len(voxels))), np.zeros((len(voxels), 3, 3))
    for sample, axes in enumerate(in_order(fibre.count, fibre.directions, "averaging samples")):
        means += _polar(axes), _azimuth(axes), fibre.fractions(sample)
        tensors += axes[:, :, None] * axes[:, None, :]
    means /= fibre.count
    values, vectors = np.linalg.eigh(tensors / fibre.count)
    save_dyads(folder, number, vectors[:, :, -1], means[2], voxels)
    tables = (*means[:2], np.maximum(1 - values[:, -1], 0))
    for pattern, table in zip(_SUMMARIES, tables, strict=True):
        name = pattern.format(number)
        save_image(_file(folder, name), table, voxels, content=name)
    return means[2]


def _polar(axes: np.ndarray) -> np.ndarray:
    return np.maximum(np.arctan2(np.hypot(axes[:, 0], axes[:, 1]), axes[:, 2]), _LEAST_ANGLE)


def _azimuth(axes: np.ndarray) -> np.ndarray:
    return np.maximum(np.arctan2(-axes[:, 1], -axes[:, 0]) + np.float32(np.pi), _LEAST_ANGLE)


def _file(folder: Path, name: str) -> Path:
    return folder / f"{name}.nii.gz"
