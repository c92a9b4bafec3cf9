"""The text header of MRtrix3's .mif images.

Its `layout` ranks the axes by stride and gives each a direction. narm takes the axes in that order
and direction, as `mrconvert` does for a NIfTI image, so that bvecs mean the same in both formats.
"""

import codecs
import io
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images import headers
from narm_cli.io.images.headers import AGAIN, Header, damaged
from narm_cli.runtime.messages import advice

log = logging.getLogger("narm")

GRADIENTS = "dw_scheme"
LONGEST_HEADER = 2**24

_MAGIC = b"mrtrix image"
_MOST_AXES = 16
# Enough for many tables with a row for each volume.
_MOST_LINES = 100_000
_TYPE = re.compile(r"(u?int(?:8|16|32|64)|float(?:16|32|64))(le|be)?")

Fields = dict[str, list[str]]
"""The values of each key, in lower case; a key may have several lines."""


def is_header(block: bytes) -> bool:
    return block.removeprefix(codecs.BOM_UTF8).startswith(_MAGIC)


def read_fields(stream: IO[bytes] | io.BufferedIOBase, path: Path) -> Fields:
    """The lines up to END. Under "end" is the number of bytes that they take."""
    fields: Fields = {}
    length = lines = 0
    while line := stream.readline(LONGEST_HEADER - length):
        length, lines = length + len(line), lines + 1
        if lines > _MOST_LINES:
            raise damaged(path, f"there is no END within the limit of {_MOST_LINES:,} lines")
        text = line.decode(errors="replace").partition("#")[0].strip()
        if text == "END":
            break
        key, _, value = text.partition(":")
        if value:
            fields.setdefault(key.strip().lower(), []).append(value.strip())
    if any(place.split()[:1] != ["."] for place in fields.get("file", [])):
        advice = headers.conversion_advice(path)
        raise InputError(f"{path} keeps its values in another file. {advice}")
    if line:
        return fields | {"end": [str(length)]}
    if length < LONGEST_HEADER:
        raise InputError(f"{path} is truncated inside its header, which has no END. {AGAIN}")
    raise damaged(path, f"there is no END within the limit of {LONGEST_HEADER // 2**20} MiB")


def parse_header(fields: Fields, path: Path) -> Header:
    sizes = [int(word) for word in _words(fields, "dim", r"\+?[0-9]{1,18}", path)]
    shape, volumes = headers.shape_and_volumes(sizes, path)
    layout = _words(fields, "layout", r"[+-]?[0-9]{1,2}", path)
    ranks = [abs(int(word)) for word in layout]
    if len(ranks) != len(sizes) or len(set(ranks)) != len(ranks):
        raise damaged(path, "its layout does not give each axis a place of its own")
    # Missing axes have one voxel, and come last.
    ranks += range(100, 104)
    backwards = [word.startswith("-") for word in layout] + [False] * 4
    series = max(range(3, len(sizes)), key=sizes.__getitem__, default=3)
    axes = sorted(range(3), key=ranks.__getitem__)
    intercept, slope = _scaling(fields, path)
    return Header(
        shape=tuple(shape[axis] for axis in axes),
        volumes=volumes,
        dtype=_dtype(_last(fields, "datatype", path), path),
        offset=_offset(fields, path),
        affine=_as_stored(_affine(fields, shape, path), shape, axes, backwards),
        slope=slope,
        intercept=intercept,
        description=fields.get("comments", [""])[0],
        volume_axis=sum(rank < ranks[series] for rank in ranks[:3]) if volumes > 1 else 3,
        volumes_reversed=backwards[series],
        gradient_lines=tuple(fields.get(GRADIENTS, ())),
        is_rewritten="mrtrix_version" in fields,
    )


def gradient_rows(header: Header, path: Path) -> np.ndarray:
    """The header's table (rows, 4) of `x y z b`. MRtrix3 allows further columns."""
    rows = [_numbers(line, GRADIENTS, path)[:4] for line in header.gradient_lines]
    if min(map(len, rows), default=0) < 4:
        raise InputError(
            f"{path} has no {GRADIENTS} of four numbers, `x,y,z,b`, for each volume. "
            + advice("Give --bval and --bvec, or --grad.", in_study="Convert it again.")
        )
    return np.array(rows)


def header_bytes(
    shape: tuple[int, ...],
    affine: np.ndarray,
    dtype: np.dtype,
    description: str,
    keys: Sequence[str] = (),
) -> bytes:
    """All that comes before values of uint8 or little-endian float32, with x running fastest."""
    sides = frames.voxel_size(affine)
    lines = [
        _MAGIC.decode(),
        f"dim: {_listed(shape)}",
        f"vox: {_listed([*sides.tolist(), 1][: len(shape)])}",
        f"layout: {','.join(f'+{axis}' for axis in range(len(shape)))}",
        f"datatype: {'UInt8' if dtype == np.uint8 else 'Float32LE'}",
        *(f"transform: {_listed(row)}" for row in (affine[:3] / [*sides, 1] + 0.0).tolist()),
        f"comments: {description}",
        *keys,
    ]
    text = "".join(f"{line}\n" for line in lines)
    # Room for the last two lines, and values that are aligned when the file is mapped.
    offset = (len(text) // 16 + 3) * 16
    return f"{text}file: . {offset}\nEND\n".encode().ljust(offset, b"\0")


def _listed(values: tuple[int, ...] | list[float]) -> str:
    return ",".join(map(str, values))


def _last(fields: Fields, key: str, path: Path) -> str:
    if key not in fields:
        raise damaged(path, f"it has no '{key}'")
    return fields[key][-1]


def _words(fields: Fields, key: str, pattern: str, path: Path) -> list[str]:
    words = [word.strip() for word in _last(fields, key, path).split(",")]
    if len(words) > _MOST_AXES or not all(re.fullmatch(pattern, word) for word in words):
        raise damaged(path, f"its '{key}' is not a list of whole numbers, one for each axis")
    return words


def _numbers(text: str, key: str, path: Path) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise damaged(path, f"'{key}: {text[:40]}' is not a list of numbers") from None


def _dtype(name: str, path: Path) -> np.dtype:
    if name.lower() == "bit":
        return np.dtype(bool)
    if name.lower().startswith("cfloat"):
        raise headers.not_real(path, "complex")
    if not (match := _TYPE.fullmatch(name.lower())):
        raise damaged(path, "an unknown data type")
    return np.dtype(match[1]).newbyteorder(">" if match[2] == "be" else "<")


def _scaling(fields: Fields, path: Path) -> list[float]:
    scaling = _numbers(fields.get("scaling", ["0,1"])[-1], "scaling", path)
    if len(scaling) != 2 or not all(map(math.isfinite, scaling)):
        raise damaged(path, "its scaling is not an offset and a factor")
    return scaling


def _offset(fields: Fields, path: Path) -> int:
    offset = _last(fields, "file", path).removeprefix(".").strip()
    if not re.fullmatch("[0-9]{1,9}", offset) or int(offset) < int(fields["end"][0]):
        raise damaged(path, "its data offset is not past its end, as after editing it as text")
    return int(offset)


def _affine(fields: Fields, shape: tuple[int, ...], path: Path) -> np.ndarray:
    """From the header's own axes to scanner space. The transform leaves out the voxel size."""
    sides = _numbers(_last(fields, "vox", path), "vox", path)[:3]
    if any(size > 1 for size in shape[len(sides) :]) or not all(side > 0 for side in sides):
        raise damaged(path, "its voxel size is not three positive numbers")
    affine = np.diag([*sides, 1.0, 1.0, 1.0][:4])
    values = [n for line in fields.get("transform", []) for n in _numbers(line, "transform", path)]
    if values and len(values) not in (12, 16):
        raise damaged(path, "its transform is not three rows of four numbers")
    with np.errstate(all="ignore"):
        if values:
            affine[:3] = np.reshape(values[:12], (3, 4)) * affine.diagonal()
        else:
            affine[:3, 3] = affine.diagonal()[:3] * np.subtract(1, shape) / 2
    headers.require_usable(affine, path)
    if not values:
        log.warning("%s has no transform. Taking its axes as RAS, as MRtrix3 does.", path)
    return affine


def _as_stored(
    affine: np.ndarray, shape: tuple[int, ...], axes: list[int], backwards: list[bool]
) -> np.ndarray:
    """The affine of the grid whose `axes` run as they do in the file."""
    change = np.eye(4)
    for axis in range(3):
        if backwards[axis]:
            change[axis, axis], change[axis, 3] = -1, shape[axis] - 1
    return (affine @ change)[:, [*axes, 3]]
