"""Reading images one volume at a time, straight into tables with one row per voxel."""

import gzip
import itertools
import math
import shlex
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images.headers import HEADER_BYTES, Header, parse_header
from narm_cli.io.paths import PathLike, beside, open_input
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.memory import available_memory
from narm_cli.runtime.progress import Progress

# Two grids are one if no voxel centre is further than this, in voxels, from its counterpart.
_SAME_PLACE = 0.05
_BEST_GZIP_RATIO = 1032
# What the masks and indices of a `Voxels` take, for each voxel of the grid and for each row.
_GRID_BYTES, _ROW_BYTES = 16, 64
# Volumes are gathered this many at a time, to fill whole cache lines of the table.
_BATCH = 16


@dataclass(frozen=True, eq=False)
class Image:
    """An image on disk with a valid header. `open_image` makes one."""

    path: Path
    header: Header

    def everywhere(self) -> Voxels:
        """Every voxel of the image's grid."""
        return Voxels(np.ones(self.header.shape, bool), self.header.affine)

    def read(self, voxels: Voxels, volumes: np.ndarray | None = None) -> np.ndarray:
        """The float32 table (voxels, volumes) of all volumes, or those that a boolean picks.

        `voxels` may describe the image's grid in another storage order.
        """
        wanted = np.ones(self.header.volumes, bool) if volumes is None else volumes
        rows, count = int(voxels.mask.sum()), int(wanted.sum())
        self.require_memory(rows * (_ROW_BYTES + 4 * (count + min(count, _BATCH))))
        offset, strides = self._layout(voxels)
        places = offset + sum(s * index for s, index in zip(strides, voxels.index, strict=True))
        table = np.empty((rows, count), np.float32)
        batch = np.empty((min(count, _BATCH), rows), np.float32)
        column = 0
        for volume, is_wanted in zip(self._volumes(), wanted, strict=True):
            if not is_wanted:
                continue
            with np.errstate(all="ignore"):
                batch[column % _BATCH] = self._scaled(volume[places])
            column += 1
            if column % _BATCH == 0 or column == count:
                start = (column - 1) // _BATCH * _BATCH
                table[:, start:column] = batch[: column - start].T
        return table

    def first_volume(self, grid: Voxels) -> np.ndarray:
        """The first volume (X, Y, Z), in the storage order of `grid`."""
        # Asking for two reads a lone volume to its end, where gzip keeps the checksum.
        volume, *_ = itertools.islice(self._volumes(), 2)
        offset, strides = self._layout(grid)
        with np.errstate(all="ignore"):
            volume = self._scaled(volume)
        steps = [stride * volume.itemsize for stride in strides]
        return np.ndarray(grid.shape, volume.dtype, volume, offset * volume.itemsize, steps)

    def require_grid_of(self, other: "Image", *, interpolation: str) -> None:
        """Raise InputError, with the command that would resample, unless the grids are one."""
        if _axis_map(other.header.shape, other.header.affine, self.header) is not None:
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
        needed = table_bytes + 2 * self.header.volume_bytes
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

    def _volumes(self) -> Iterator[np.ndarray]:
        header = self.header
        progress = Progress(f"reading {self.path.name}", header.volumes)
        with _unzipped(self.path) as stream:
            stream.seek(header.offset)
            for _ in range(header.volumes):
                data = stream.read(header.volume_bytes)
                if len(data) < header.volume_bytes:
                    raise _truncated(self.path)
                yield np.frombuffer(data, header.dtype)
                progress.advance()
            while stream.read(2**20):  # Only at its end does gzip test the checksum.
                pass


def open_image(path: PathLike) -> Image:
    """Read and check the header of a NIfTI-1 or NIfTI-2 file, gzipped or not."""
    path = Path(path)
    with _unzipped(path) as stream:
        header = parse_header(stream.read(HEADER_BYTES), path)
        ratio = _BEST_GZIP_RATIO if isinstance(stream, gzip.GzipFile) else 1
    if path.stat().st_size * ratio < header.offset + header.volumes * header.volume_bytes:
        raise _truncated(path)
    image = Image(path, header)
    image.require_memory()
    return image


def open_volume(path: PathLike, like: Image, *, role: str) -> Image:
    """Open a 3-D image that must lie on the grid of `like`; `role` says what it is for."""
    image = open_image(path)
    if image.header.volumes != 1:
        raise InputError(
            f"{image.path} has {image.header.volumes} volumes, but {role} has one. "
            "Check that it is the right file."
        )
    image.require_grid_of(like, interpolation="nearest")
    return image


def load_mask(path: PathLike, like: Image) -> Voxels:
    """The voxels of `like` where the mask is neither zero nor NaN."""
    values = open_volume(path, like, role="a mask").first_volume(like.everywhere())
    mask = np.ascontiguousarray((values != 0) & ~np.isnan(values))
    if not mask.any():
        raise InputError(f"The mask {path} is empty. Give one with non-zero voxels.")
    return Voxels(mask, like.header.affine)


@contextmanager
def _unzipped(path: Path) -> Iterator[IO[bytes] | gzip.GzipFile]:
    """The file's bytes. Its first two tell whether it is gzipped, since names can lie."""
    with open_input(path) as stream:
        if not stream.seekable():
            raise InputError(f"{path} is a pipe. Save the image to a file first.")
        try:
            is_zipped = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if is_zipped else stream
        except EOFError:
            raise _truncated(path) from None
        except (OSError, zlib.error) as error:
            raise InputError(f"{path} is damaged ({error}). Copy or convert it again.") from error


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


def _truncated(path: Path) -> InputError:
    return InputError(f"{path} is truncated: it ends before its data do. Copy or convert it again.")
