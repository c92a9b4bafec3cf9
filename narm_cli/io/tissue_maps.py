"""A T1's tissues, from an image on any grid: five tissue types, FreeSurfer's labels, or a map of
white matter's probability."""

import itertools
from collections.abc import Iterator

import numpy as np
from nibabel.affines import apply_affine

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.reader import Image, open_image
from narm_cli.io.paths import PathLike
from narm_cli.model.tissue_map import TissueMap
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.messages import counted, note

# The volumes of a five-tissue-type image that are used, in `TissueMap`'s order.
_VOLUMES = (2, 1, 4)
# FreeSurfer's labels. White: cerebral, cerebellar, the brainstem, the ventral diencephalon, the
# chiasm, the corpus callosum, and the parcels of `wmparc`.
_CEREBRAL, _UNSEGMENTED = (2, 41), (5001, 5002)
_BRAINSTEM = (16, *range(170, 176))
_WHITE = (
    *_CEREBRAL, 7, 46, *_BRAINSTEM, 28, 60, 85, *range(155, 159), 192, *range(250, 256),
    *range(3000, 5003),
)  # fmt: skip
# The thalamus, caudate, putamen, pallidum and accumbens, as in `5ttgen`.
_SUBCORTICAL = (*range(9, 14), 26, *range(48, 53), 58)
# Lesions and hypointensities.
_PATHOLOGICAL = (25, 57, *range(77, 83), 99)
# Interpolation can take a probability this far beyond its range.
_OVERSHOOT = 0.3
_MOST_POINTS = 3

_KINDS = (
    "Give a five-tissue-type image from 5ttgen, FreeSurfer's labels, or a map of white matter's "
    "probability from 0 to 1. Labels must stay whole numbers, so resample them by nearest "
    "neighbour, or not at all."
)


def load_tissue_map(path: PathLike, voxels: Voxels) -> TissueMap:
    """The image's tissues, averaged over each of the `voxels`, with which it shares its space."""
    image = open_image(path)
    kind, volumes = _tissues(image)
    points = list(_points_in(voxels, image))
    shares = [_averaged(volume, points) for volume in volumes]
    shares += [np.zeros(len(voxels), np.float32)] * (4 - len(shares))
    ends = np.array(image.header.shape)[:, None] - 0.5
    beyond = (((some < -0.5) | (some > ends)).any(axis=0) for some in points)
    uncovered = np.array(list(beyond)).sum(axis=0, dtype=np.float32) / len(points)
    if not (shares[0] > 0).any():
        raise InputError(
            f"{image.path} has no white matter within the scan's mask. Register it to the scan, "
            "and check that it is the right image."
        )
    note("%s is read as %s, and takes the place of the learned tissue prior.", image.path, kind)
    white, subcortical, pathological, unlabelled = (share * (1 - uncovered) for share in shares)
    return TissueMap(white, subcortical, pathological, uncovered + unlabelled, str(image.path))


def _tissues(image: Image) -> tuple[str, Iterator[np.ndarray]]:
    """What kind of image it is, and its volumes of `TissueMap`'s shares, one at a time."""
    grid, count = image.everywhere(), image.header.volumes
    if count == 5:
        volumes = (_as_shares(image.volume(grid, number), image) for number in _VOLUMES)
        return "a five-tissue-type image", volumes
    if count != 1:
        raise InputError(f"{image.path} has {counted(count, 'volume')}. {_KINDS}")
    values = np.nan_to_num(image.first_volume(grid))
    labels = np.unique(values)
    # A T1 of whole numbers also holds 2 and 41, but with every number between.
    has_white = any(np.isin(pair, labels).all() for pair in (_CEREBRAL, _UNSEGMENTED))
    if has_white and not np.isin(range(32, 41), labels).all() and not (labels % 1).any():
        groups = [_WHITE, _SUBCORTICAL, _PATHOLOGICAL]
        # A ribbon leaves a part of the brain without a label.
        groups += [(0,)] * (not np.isin(_BRAINSTEM, labels).any())
        return "FreeSurfer's labels", (np.isin(values, g).view(np.uint8) for g in groups)
    return "the probability of white matter", iter([_as_shares(values, image)])


def _as_shares(values: np.ndarray, image: Image) -> np.ndarray:
    values = np.nan_to_num(values.astype(np.float32))
    if values.min() < -_OVERSHOOT or values.max() > 1 + _OVERSHOOT:
        raise InputError(
            f"{image.path} has values from {values.min():g} to {values.max():g}. {_KINDS}"
        )
    return values.clip(0, 1)


def _points_in(voxels: Voxels, image: Image) -> Iterator[np.ndarray]:
    """Evenly spread points (3, voxels) in each voxel, as indices into the image."""
    ratios = frames.voxel_size(voxels.affine) / frames.voxel_size(image.header.affine).min()
    counts = np.clip(np.ceil(ratios - 0.01), 1, _MOST_POINTS).astype(int)
    to_image = np.linalg.solve(image.header.affine, voxels.affine)
    index = np.transpose(voxels.index)
    for offset in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        yield apply_affine(to_image, index + offset).T.astype(np.float32)


def _averaged(volume: np.ndarray, points: list[np.ndarray]) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    values = (map_coordinates(volume, some, np.float32, order=1, mode="nearest") for some in points)
    return sum(values, np.zeros(points[0].shape[1], np.float32)) / len(points)
