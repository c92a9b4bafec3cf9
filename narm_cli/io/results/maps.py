"""The folder of maps that tell how a fit went."""

from pathlib import Path

import numpy as np

from narm_cli.estimators.result import FitResult
from narm_cli.io.images.reader import Image, open_volume
from narm_cli.io.images.writer import save_image
from narm_cli.io.outputs import together
from narm_cli.model.fod import Peaks
from narm_cli.model.voxels import Voxels

_NAMES = ("peak_count", "noise", "neighbours", "status")


def map_files(folder: Path) -> dict[str, Path]:
    return {name: folder / f"{name}.nii.gz" for name in _NAMES}


def save_maps(folder: Path, result: FitResult, peaks: Peaks) -> None:
    """Write each map. The status counts from 1, which leaves 0 for voxels outside the mask."""
    tables = (peaks.counts, result.noise, result.neighbours, result.status + 1)
    with together():
        for (name, path), table in zip(map_files(folder).items(), tables, strict=True):
            save_image(path, table, result.fod.voxels, content=name)


def load_map(folder: Path, name: str, like: Image, voxels: Voxels) -> np.ndarray:
    """The values (voxels,) of one map, which must lie on the grid of `like`."""
    return open_volume(map_files(folder)[name], like, role="a map").read(voxels)[:, 0]
