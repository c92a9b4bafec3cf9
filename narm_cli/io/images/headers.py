"""NIfTI-1 and NIfTI-2 headers, validated before anything is allocated for their data."""

import logging
import math
import shlex
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from narm_cli.errors import InputError
from narm_cli.io import frames

log = logging.getLogger("narm")

HEADER_BYTES = 540
LONGEST_AXIS = 4096
MOST_VOXELS = 2**28
MOST_VOLUMES = 4096

_CONVERTIBLE = (".mif", ".mif.gz", ".mih", ".mgz", ".mgh", ".img", ".hdr", ".dcm")
_INTACT_LINE_ENDS = (b"\r\n\x1a\n", bytes(4))
_AGAIN = "Copy or convert the image again."


@dataclass(frozen=True, eq=False)
class Header:
    """What narm needs of a header. Stored values start at `offset`, with x running fastest."""

    shape: tuple[int, ...]
    volumes: int
    affine: np.ndarray
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float
    description: str

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def parse_header(block: bytes, path: Path) -> Header:
    """The header in `block`, the first `HEADER_BYTES` of the file once unzipped."""
    raw = _raw_header(block, path)
    if isinstance(raw, nib.Nifti2Header) and bytes(raw["eol_check"]) not in _INTACT_LINE_ENDS:
        raise InputError(f"{path} was damaged by a transfer in text mode. {_AGAIN}")
    shape, volumes = _dimensions(raw, path)
    slope, intercept = float(raw["scl_slope"]), float(raw["scl_inter"])
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    if not 0 <= raw["vox_offset"] < 2**31:
        raise InputError(f"{path} has a damaged header: its data offset is impossible. {_AGAIN}")
    return Header(
        shape=shape,
        volumes=volumes,
        dtype=_dtype(raw, path),
        affine=_affine(raw, shape, path),
        offset=max(int(raw["vox_offset"]), raw.single_vox_offset),
        slope=slope,
        intercept=intercept if math.isfinite(intercept) else 0.0,
        description=raw["descrip"].item().decode("ascii", errors="replace"),
    )


def _raw_header(block: bytes, path: Path) -> nib.Nifti1Header:
    if not block:
        raise InputError(f"{path} is empty. {_AGAIN}")
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        size = kind.sizeof_hdr
        order = {size.to_bytes(4, "little"): "<", size.to_bytes(4, "big"): ">"}.get(block[:4])
        if order and len(block) < size:
            raise InputError(f"{path} is truncated inside its header. {_AGAIN}")
        if order and (raw := kind(block[:size], order, check=False))["magic"] == kind.single_magic:
            return raw
    raise InputError(f"{path} is not a single-file NIfTI image. {_remedy(block, path)}")


def _remedy(block: bytes, path: Path) -> str:
    ending = next((e for e in _CONVERTIBLE if path.name.lower().endswith(e)), None)
    if not ending and not block.startswith(b"mrtrix image"):
        return "Check the path, or convert the image to .nii or .nii.gz."
    stem = str(path)[: -len(ending)] if ending else f"{path}.converted"
    source = path.with_suffix(".img") if ending == ".hdr" else path
    command = shlex.join(["mrconvert", str(source), f"{stem}.nii.gz"])
    export = shlex.join(["-export_grad_fsl", f"{stem}.bvec", f"{stem}.bval"])
    if b"dw_scheme" in block:
        return f"Convert it with: {command} {export}"
    return f"Convert it with: {command} (for a diffusion scan, add {export})"


def _dimensions(raw: nib.Nifti1Header, path: Path) -> tuple[tuple[int, ...], int]:
    rank, *sizes = map(int, raw["dim"])
    sizes[3:] = [size or 1 for size in sizes[3:]]  # Some writers leave an unused axis at 0.
    if not 1 <= rank <= 7 or min(sizes[:rank]) < 1:
        raise InputError(f"{path} has a damaged header: its dimensions are impossible. {_AGAIN}")
    sizes = sizes[:rank] + [1] * (3 - rank)
    shape, volumes = tuple(sizes[:3]), math.prod(sizes[3:])
    size = "x".join(map(str, sizes))
    if max(shape) > LONGEST_AXIS or math.prod(shape) > MOST_VOXELS or volumes > MOST_VOLUMES:
        raise InputError(
            f"{path} is {size}, beyond the limits of {LONGEST_AXIS} voxels along an axis, "
            f"{MOST_VOXELS:,} in a volume and {MOST_VOLUMES} volumes. "
            "Crop it, or convert it again if its header is damaged."
        )
    # ITK and ANTs keep a voxel's values on the fifth axis, behind a fourth of length one.
    if volumes != max(sizes[3:], default=1):
        raise InputError(f"{path} is {size}, but narm reads up to four dimensions. Split it.")
    return shape, volumes


def _dtype(raw: nib.Nifti1Header, path: Path) -> np.dtype:
    try:
        dtype = raw.get_data_dtype()
    except (KeyError, HeaderDataError):
        raise InputError(f"{path} has a damaged header: an unknown data type. {_AGAIN}") from None
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise InputError(
            f"{path} holds values of type {raw.get_value_label('datatype')}. "
            "Convert it to integers or floats; of complex data, take the magnitude."
        )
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
    if not frames.is_usable(affine):
        raise InputError(
            f"{path} has a damaged header: its voxel-to-scanner transform is singular or not "
            f"finite. {_AGAIN}"
        )
    if raw["sform_code"] <= 0 and raw["qform_code"] <= 0:
        log.warning(
            "%s has no orientation (its sform and qform codes are 0). Taking its axes as LAS, as "
            "FSL and nibabel do; MRtrix3 assumes the opposite x, so left and right may be swapped.",
            path,
        )
    elif raw["qform_code"] > 0 and not _agree(affine, qform):
        log.warning("%s: its sform and qform disagree. Using the sform.", path)
    if (unit := {1: "metres", 3: "microns"}.get(int(raw["xyzt_units"]) & 7)) is not None:
        log.warning(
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
