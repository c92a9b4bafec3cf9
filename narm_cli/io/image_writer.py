"""Writing tables with one row per voxel as NIfTI-1 images, one volume at a time."""

import struct
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
import numpy as np

from narm_cli.io.outputs import check_image_name, new_file
from narm_cli.io.paths import PathLike
from narm_cli.model.voxels import Voxels
from narm_cli.runtime.progress import Progress
from narm_cli.runtime.threads import thread_count
from narm_cli.version import VERSION

# Deflate, with no name and no time, so that the same image gives the same bytes.
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
_LAST_BLOCK = b"\x03\x00"
# Compression outruns the one thread that builds volumes well before this.
_MOST_THREADS = 8


def save_image(
    path: PathLike, table: np.ndarray, voxels: Voxels, *, fill: float = 0, content: str = ""
) -> None:
    """Write `table` (voxels,) or (voxels, volumes), with `fill` outside the mask.

    Bytes and booleans are stored as bytes, anything else as float32. `content` goes into the
    header's description, after narm's version.
    """
    path = Path(path)
    check_image_name(path)
    if len(table) != len(voxels):
        raise ValueError(f"the table has {len(table)} rows for {len(voxels)} voxels")
    dtype = np.dtype(np.uint8 if table.dtype in (np.uint8, np.bool_) else "<f4")
    header = nib.Nifti1Header(endianness="<")
    header.set_data_dtype(dtype)
    header.set_data_shape(voxels.shape + table.shape[1:])
    header.set_qform(voxels.affine, "scanner")
    header.set_sform(voxels.affine, "scanner")
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    header["descrip"] = f"narm {VERSION} {content}".strip()

    def pieces() -> Iterator[bytes]:
        yield header.binaryblock + bytes(4)
        places = np.ravel_multi_index(voxels.index, voxels.shape, order="F")
        volume = np.full(voxels.mask.size, fill, dtype)
        columns = table.T if table.ndim == 2 else [table]
        progress = Progress(f"writing {path.name}", len(columns))
        for column in columns:
            volume[places] = column
            yield volume.tobytes()
            progress.advance()

    with new_file(path) as stream:
        if path.suffix.lower() == ".gz":
            _write_gzip(stream, pieces())
        else:
            stream.writelines(pieces())


def _write_gzip(stream: BinaryIO, pieces: Iterable[bytes]) -> None:
    """One ordinary gzip member, whose pieces are compressed apart and so in parallel."""
    threads = min(thread_count(), _MOST_THREADS)
    waiting: deque[Future[bytes]] = deque()
    checksum = size = 0
    stream.write(_GZIP_HEADER)
    with ThreadPoolExecutor(threads) as pool:
        for piece in pieces:
            checksum, size = zlib.crc32(piece, checksum), size + len(piece)
            waiting.append(pool.submit(_deflate, piece))
            if len(waiting) >= threads:
                stream.write(waiting.popleft().result())
        stream.writelines(future.result() for future in waiting)
    stream.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))


def _deflate(piece: bytes) -> bytes:
    compressor = zlib.compressobj(level=1, wbits=-zlib.MAX_WBITS)
    return compressor.compress(piece) + compressor.flush(zlib.Z_SYNC_FLUSH)
