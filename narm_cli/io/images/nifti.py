"""NIfTI-1 and NIfTI-2 headers, validated before anything is allocated for their data."""

import logging
import math
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from narm_cli.errors import InputError
from narm_cli.io import frames
from narm_cli.io.images import headers
from narm_cli.io.images.headers import AGAIN, Header, damaged
from narm_cli.io.paths import PAIR_ENDINGS, ending_of
from narm_cli.runtime.messages import note

log = logging.getLogger("narm")

HEADER_BYTES = 540

_INTACT_LINE_ENDS = (b"\r\n\x1a\n", bytes(4))


def is_header(block: bytes) -> bool:
    """Whether `block` starts a single-file image of either version."""
    return block[344:347] == b"n+1" or block[4:7] == b"n+2"


def parse_header(block: bytes, path: Path) -> Header:
    """The header in `block`, the first `HEADER_BYTES` of the file once unzipped."""
    raw = _raw_header(block, path)
    if isinstance(raw, nib.Nifti2Header) and bytes(raw["eol_check"]) not in _INTACT_LINE_ENDS:
        raise InputError(f"{path} was damaged by a transfer in text mode. {AGAIN}")
    shape, volumes = _dimensions(raw, path)
    slope, intercept = float(raw["scl_slope"]), float(raw["scl_inter"])
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    if not 0 <= raw["vox_offset"] < 2**31:
        raise damaged(path, "its data offset is impossible")
    is_paired = bool(raw["magic"] == raw.pair_magic)
    return Header(
        shape=shape,
        volumes=volumes,
        dtype=_dtype(raw, path),
        affine=_affine(raw, shape, path),
        offset=max(int(raw["vox_offset"]), 0 if is_paired else raw.single_vox_offset),
        slope=slope,
        intercept=intercept if math.isfinite(intercept) else 0.0,
        description=raw["descrip"].item().decode("ascii", errors="replace"),
        is_paired=is_paired,
    )


def header_bytes(
    shape: tuple[int, ...], affine: np.ndarray, dtype: np.dtype, description: str
) -> bytes:
    """All that comes before the values in a single-file NIfTI-1 image, with both forms set."""
    header = nib.Nifti1Header(endianness="<")
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    header["descrip"] = description
    return header.binaryblock + bytes(4)


def _raw_header(block: bytes, path: Path) -> nib.Nifti1Header:
    if not block:
        raise InputError(f"{path} is empty. {AGAIN}")
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        size = kind.sizeof_hdr
        order = {size.to_bytes(4, "little"): "<", size.to_bytes(4, "big"): ">"}.get(block[:4])
        if order and len(block) < size:
            raise InputError(f"{path} is truncated inside its header. {AGAIN}")
        if not order:
            continue
        raw = kind(block[:size], order, check=False)
        if raw["magic"] in (kind.single_magic, kind.pair_magic):
            return raw
        if ending_of(path) in PAIR_ENDINGS:
            raise InputError(
                f"{path} is an Analyze image, which does not record left and right. "
                "Convert it to NIfTI with the tool that wrote it, and check its orientation."
            )
    raise InputError(f"{path} is not a NIfTI or MRtrix3 image. {headers.conversion_advice(path)}")


def _dimensions(raw: nib.Nifti1Header, path: Path) -> tuple[tuple[int, ...], int]:
    rank, *sizes = map(int, raw["dim"])
    sizes[3:] = [size or 1 for size in sizes[3:]]  # Some writers leave an unused axis at 0.
    return headers.shape_and_volumes(sizes[:rank] if 1 <= rank <= 7 else [], path)


def _dtype(raw: nib.Nifti1Header, path: Path) -> np.dtype:
    try:
        dtype = raw.get_data_dtype()
    except (KeyError, HeaderDataError):
        raise damaged(path, "an unknown data type") from None
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise headers.not_real(path, raw.get_value_label("datatype"))
    return dtype


def _affine(raw: nib.Nifti1Header, shape: tuple[int, ...], path: Path) -> np.ndarray:
    """The sform if its code is set, else the qform, else FSL's and nibabel's assumption."""
    with np.errstate(all="ignore"):
        sides = np.abs(raw["pixdim"][1:4].astype(float))
        sides[sides == 0] = 1
        qform = _qform(raw, sides)
        if raw["sform_code"] > 0:
            affine = raw.get_sform()
        elif raw["qform_code"] > 0:
            affine = qform
        else:
            affine = nib.volumeutils.shape_zoom_affine(shape, sides)
    headers.require_usable(affine, path)
    if raw["sform_code"] <= 0 and raw["qform_code"] <= 0:
        log.warning(
            "%s has no orientation (its sform and qform codes are 0). Taking its axes as LAS, as "
            "FSL and nibabel do; MRtrix3 assumes the opposite x, so left and right may be swapped.",
            path,
        )
    elif raw["qform_code"] > 0 and not _agree(affine, qform):
        log.warning("%s: its sform and qform disagree. Using the sform.", path)
    if (unit := {1: "metres", 3: "microns"}.get(int(raw["xyzt_units"]) & 7)) is not None:
        note(
            "%s gives its lengths in %s. Like MRtrix3, narm keeps the numbers and calls them mm; "
            "directions are not affected.",
            path,
            unit,
        )
    return affine


def _qform(raw: nib.Nifti1Header, sides: np.ndarray) -> np.ndarray:
    """As the standard's reference code reads it, which forgives more than nibabel does."""
    vector = np.array([float(raw[f"quatern_{k}"]) for k in "bcd"])
    rest = 1 - vector @ vector
    rotation = nib.quaternions.quat2mat([np.sqrt(rest) if rest > 1e-7 else 0.0, *vector])
    handedness = -1 if raw["pixdim"][0] < 0 else 1
    origin = np.array([float(raw[f"qoffset_{k}"]) for k in "xyz"])
    return nib.affines.from_matvec(rotation * sides * [1, 1, handedness], origin)


def _agree(sform: np.ndarray, qform: np.ndarray) -> bool:
    # A qform cannot hold shear, and its quaternion is coarse near a half turn.
    return (
        frames.is_usable(qform)
        and np.allclose(frames.voxel_frame(sform), frames.voxel_frame(qform), atol=0.01)
        and np.allclose(frames.voxel_size(sform), frames.voxel_size(qform), rtol=0.01)
        and np.allclose(sform[:3, 3], qform[:3, 3], atol=0.1 * frames.voxel_size(sform).min())
    )
