"""Reading images one volume or slice at a time, straight into tables with one row per voxel."""

import itertools
import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.files import read_header, stored_blocks
from narm_cli.io.images.headers import Header
from narm_cli.io.images.masks import inside_of
from narm_cli.io.paths import PathLike, beside
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.memory import available_memory
from narm_cli.runtime.messages import counted

# Two grids are one if no voxel centre is further than this, in voxels, from its counterpart.
_SAME_PLACE = 0.05
# What the masks and indices of a `Voxels` take, for each voxel of the grid and for each row.
_GRID_BYTES, _ROW_BYTES = 16, 64
# Volumes are gathered this many at a time, to fill whole cache lines of the table.
_BATCH = 16


@dataclass(frozen=True, eq=False)
class Image:
    """An image on disk with a valid header. `open_image` makes one."""

    path: Path
    header: Header
    data_file: Path

    def everywhere(self) -> Voxels:
        """Every voxel of the image's grid."""
        return Voxels(np.ones(self.header.shape, bool), self.header.affine)

    def read(self, voxels: Voxels, volumes: np.ndarray | None = None) -> np.ndarray:
        """The float32 table (voxels, volumes) of all volumes, or those that a boolean picks.

        `voxels` may describe the image's grid in another storage order.
        """
        return self.read_parts([voxels], volumes)[0]

    def read_parts(self, parts: Sequence[Voxels], volumes: np.ndarray | None) -> list[np.ndarray]:
        """The tables of several sets of one grid's voxels, in one pass over the file."""
        wanted = np.ones(self.header.volumes, bool) if volumes is None else volumes
        rows, count = sum(int(part.mask.sum()) for part in parts), int(wanted.sum())
        self.require_memory(rows * (_ROW_BYTES + 4 * (count + min(count, _BATCH))))
        offset, strides = self._layout(parts[0])
        places = offset + np.concatenate([np.dot(strides, part.index) for part in parts])
        table = np.empty((rows, count), np.float32)
        fill = self._fill_by_volume if self.header.volume_axis == 3 else self._fill_by_slice
        with np.errstate(all="ignore"):
            fill(table, places, wanted)
        return np.split(table, np.cumsum([len(part) for part in parts[:-1]], dtype=int))

    def first_volume(self, grid: Voxels) -> np.ndarray:
        return self.volume(grid, 0)

    def volume(self, grid: Voxels, number: int) -> np.ndarray:
        """One volume (X, Y, Z), in the storage order of `grid`."""
        if self.header.volume_axis == 3:
            # Asking for two reads the last volume to its end, where gzip keeps the checksum.
            place = self.header.volumes - 1 - number if self.header.volumes_reversed else number
            volume, *_ = map(np.copy, itertools.islice(self._blocks(), place, place + 2))
        else:
            volume = np.concatenate([values[:, number].copy() for values in self._slices()])
        offset, strides = self._layout(grid)
        with np.errstate(all="ignore"):
            volume = self._scaled(volume)
        steps = [stride * volume.itemsize for stride in strides]
        return np.ndarray(grid.shape, volume.dtype, volume, offset * volume.itemsize, steps)

    def is_on_grid_of(self, other: "Image") -> bool:
        """Whether the two have the same voxels, in any storage order."""
        return _axis_map(other.header.shape, other.header.affine, self.header) is not None

    def require_grid_of(self, other: "Image", *, interpolation: str) -> None:
        """Raise InputError, with the command that would resample, unless the grids are one."""
        if self.is_on_grid_of(other):
            return
        resampled = beside(self.path, "_resampled.nii.gz")
        command = ["mrgrid", self.path, "regrid", "-template", other.path]
        command += ["-interp", interpolation, resampled]
        raise InputError(
            f"{self.path} ({_describe(self.header)}) is not on the grid of {other.path} "
            f"({_describe(other.header)}). If they show the same subject in the same scanner "
            f"space, resample it with: {shlex.join(map(str, command))}"
        )

    def require_memory(self, table_bytes: int = 0) -> None:
        """Raise InputError unless there is room to read the image into a table of this size."""
        needed = table_bytes + 2 * self.header.block_size * self.header.dtype.itemsize
        needed += _GRID_BYTES * math.prod(self.header.shape)
        if needed > (available := available_memory()):
            raise InputError(
                f"{self.path} needs {needed / 2**30:.1f} GiB of memory to read, but only "
                f"{available / 2**30:.1f} GiB is available. Give a tighter mask or more memory."
            )

    def _layout(self, grid: Voxels) -> tuple[int, list[int]]:
        """Where the first voxel of `grid` lies in a stored volume, and the step along each axis."""
        mapping = _axis_map(grid.shape, grid.affine, self.header)
        if mapping is None:
            raise InputError(f"{self.path} is on another grid than the scan. Resample it.")
        x, y, _ = self.header.shape
        *strides, offset = (np.array([1, x, x * y]) @ mapping).tolist()
        return offset, strides

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        if (self.header.slope, self.header.intercept) == (1, 0):
            return values
        return values * np.float64(self.header.slope) + self.header.intercept

    def _fill_by_volume(self, table: np.ndarray, places: np.ndarray, wanted: np.ndarray) -> None:
        if self.header.volumes_reversed:
            table, wanted = table[:, ::-1], wanted[::-1]
        rows, count = table.shape
        batch = np.empty((min(count, _BATCH), rows), np.float32)
        column = 0
        for volume, is_wanted in zip(self._blocks(), wanted, strict=True):
            if not is_wanted:
                continue
            batch[column % _BATCH] = self._scaled(volume[places])
            column += 1
            if column % _BATCH == 0 or column == count:
                start = (column - 1) // _BATCH * _BATCH
                table[:, start:column] = batch[: column - start].T

    def _fill_by_slice(self, table: np.ndarray, places: np.ndarray, wanted: np.ndarray) -> None:
        x, y, z = self.header.shape
        order = np.argsort(places)
        rows_by_slice = np.split(order, np.searchsorted(places[order], x * y * np.arange(1, z)))
        for values, rows in zip(self._slices(), rows_by_slice, strict=True):
            table[rows] = self._scaled(values[places[rows] % (x * y)][:, wanted])

    def _slices(self) -> Iterator[np.ndarray]:
        """The table (voxels, volumes) of each slice of an image whose volumes are interleaved."""
        header = self.header
        run = math.prod(header.shape[: header.volume_axis])
        for block in self._blocks():
            values = block.reshape(-1, header.volumes, run).swapaxes(1, 2)
            yield values.reshape(-1, header.volumes)[:, :: -1 if header.volumes_reversed else 1]

    def _blocks(self) -> Iterator[np.ndarray]:
        return stored_blocks(self.data_file, self.header)


def open_image(path: PathLike) -> Image:
    """Read and check the header of a NIfTI, MRtrix3 or FreeSurfer image, gzipped or not."""
    image = Image(Path(path), *read_header(Path(path)))
    image.require_memory()
    return image


def open_volume(path: PathLike, like: Image | None, *, role: str, volumes: int = 1) -> Image:
    """Open an image that must have so many `volumes`, and lie on the grid of any `like`.

    `role` says what it is for.
    """
    image = open_image(path)
    if (found := image.header.volumes) != volumes:
        raise InputError(
            f"{image.path} has {counted(found, 'volume')}, but {role} has "
            f"{'one' if volumes == 1 else volumes}. Check that it is the right file."
        )
    if like:
        image.require_grid_of(like, interpolation="nearest" if volumes == 1 else "linear")
    return image


def load_mask(path: PathLike, like: Image) -> Voxels:
    """The voxels of `like` that the mask selects."""
    values = open_volume(path, like, role="a mask").first_volume(like.everywhere())
    mask = np.ascontiguousarray(inside_of(values, str(path)))
    if not mask.any():
        raise InputError(f"The mask {path} is empty. Give one with non-zero voxels.")
    return Voxels(mask, like.header.affine)


def _axis_map(shape: tuple[int, ...], affine: np.ndarray, header: Header) -> np.ndarray | None:
    """The integer matrix (3, 4) from a grid's indices to the header's; None if grids differ."""
    exact = np.linalg.solve(header.affine, affine)[:3]
    corners = np.array([(*c, 1) for c in itertools.product(*[(0, n - 1) for n in shape])]).T
    # An axis of one voxel leads nowhere, so a lone slice may have any thickness.
    mapping = np.round(exact) * [*(n > 1 for n in shape), 1]
    reached = mapping @ corners
    if (
        np.abs(exact @ corners - reached).max() <= _SAME_PLACE
        and np.abs(mapping[:, :3]).sum(axis=0).max() <= 1
        and sorted(shape) == sorted(header.shape)
        and (reached.min(axis=1) == 0).all()
        and (reached.max(axis=1) + 1 == header.shape).all()
    ):
        return mapping.astype(np.int64)
    return None


def _describe(header: Header) -> str:
    centre = header.affine[:3] @ [*((n - 1) / 2 for n in header.shape), 1]
    sides = "x".join(f"{side:.3g}" for side in frames.voxel_size(header.affine))
    place = ", ".join(f"{value:.1f}" for value in centre)
    return f"{'x'.join(map(str, header.shape))} voxels of {sides} mm, centred at {place}"
